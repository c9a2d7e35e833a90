"""A log in a CSV file, or in other text."""

import collections
import csv
import functools
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxlqr.readers.delimited import SEPARATOR_LINE
from jaxlqr.readers.logs.header import HEAD_ROWS, filled_width, find_header, is_data, with_names
from jaxlqr.readers.text import decode, encoding_of
from jaxlqr.readers.variables import inflate

_HEAD_BYTES = 2**16  # of a large file, in which the header and the separator are looked for
_TIDIED_BYTES = 2**22  # a smaller file is cleaned up line by line, and a larger is left to pandas
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?")
_COMMENT = re.compile(r"\s*(#|%|//)\s*")


def _cells(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines
    ]


def _separator(lines: list[str]) -> str:
    """Return the first separator that cuts the rows into two or more cells, mostly numbers."""
    for line in lines[:3]:
        declared = SEPARATOR_LINE.fullmatch(line)
        if declared:
            return declared["mark"]
    for separator in ";|\t, ":
        rows = _cells(lines, separator)
        data = [row for row in rows if filled_width(row) > 1 and is_data(row)]
        has_blanks = separator == "," and any(
            re.search(r"\d\s+[+-]?\d+$", c) for r in data[-1:] for c in r
        )
        if (
            2 * len(data) >= sum(bool(re.search(r"\d", line)) for line in lines) - 8
            and data
            and not has_blanks
        ):
            return separator
    return ";"  # there is one column


def _without_ragged(lines: list[str], separator: str) -> list[str]:
    """Blank each line with a cell too few, since nothing tells which one it lacks."""
    counts = [len(row) for row in _cells(lines, separator)]
    usual = collections.Counter(count for count in counts if count).most_common(1)[0][0]
    last = max(k for k, count in enumerate(counts) if count)  # it may well have no input
    is_ragged = [
        count < usual - line.rstrip().endswith(separator)
        for count, line in zip(counts, lines, strict=True)
    ]
    return [line if k == last or not is_ragged[k] else "" for k, line in enumerate(lines)]


def _iso_columns(rows: list[list[str]]) -> list[int]:
    """Return the columns of plain ISO times. pandas reads those fastest if it is told of them."""
    columns = zip(*filter(None, rows), strict=False)
    return [k for k, cells in enumerate(columns) if all(map(_ISO_TIME.fullmatch, cells))]


def read_text_table(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    """Return the table in a text file. The `wanted` names help to find its header."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    is_packed = head.startswith(b"\x1f\x8b")
    whole = None
    if is_packed or path.stat().st_size <= _TIDIED_BYTES:
        whole = decode(inflate("it", path.read_bytes()) if is_packed else path.read_bytes())
        lines = whole.split("\n")
    else:
        lines = head.decode(encoding_of(head), "replace").splitlines()[:-1]
    bare = [
        _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line
        for line in lines[:HEAD_ROWS]
    ]
    separator = _separator(bare)
    rows = _cells(bare, separator)
    for k, line in enumerate(lines[:HEAD_ROWS]):
        if _COMMENT.match(line) and is_data(rows[k]):
            rows[k] = []
    header = find_header(rows, wanted)
    data = rows[header.first_row :]
    width = max(max(map(len, data)), len(header.names or ()))
    source: Any = path
    if whole is not None:
        body = [line for line in lines[header.first_row :] if not re.match(r"\s*(#\s|%|//)", line)]
        source = io.StringIO("\n".join(_without_ragged(body, separator)))
    commas = separator != "," and any(
        re.fullmatch(r"[+-]?\d+,\d+([eE].*)?", c) for r in data for c in r
    )
    read = functools.partial(
        pd.read_csv,
        source,
        sep=r"\s+" if separator == " " else separator,
        header=None,
        names=range(width),
        index_col=False,
        skiprows=0 if whole is not None else header.first_row,
        skip_blank_lines=False,
        skipinitialspace=True,
        decimal="," if commas else ".",
        encoding=encoding_of(head),
        encoding_errors="replace",
    )
    dated = [] if whole is not None else _iso_columns(data)
    frame = read(parse_dates=dated, date_format="ISO8601")
    if any(frame[k].dtype.kind != "M" for k in dated):
        frame = read()  # some later cell is of another form, so the column is left as text
    return with_names(frame, header.names)
