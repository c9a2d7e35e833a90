"""A log in a CSV file, or in other text."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxlqr.readers.delimited import SEPARATOR_LINE
from jaxlqr.readers.logs.damage import COMMENT, Section, sections
from jaxlqr.readers.logs.lines import LOST, Lines, cells, plain_bytes
from jaxlqr.readers.logs.origin import Source
from jaxlqr.readers.logs.table import (
    HEAD_ROWS,
    Table,
    filled_width,
    find_header,
    is_data,
    told_apart,
    with_names,
)
from jaxlqr.readers.variables import inflate

_TIDIED_BYTES = 2**22  # in a larger file, odd spaces and signs are left to the reading of cells
_HEAD_BYTES = 2**20  # in which the header's lines are looked for
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?")
_MONTH = re.compile(r"[A-Za-z]{3}")
_LABVIEW = re.compile(r"LabVIEW Measurement(?P<mark>[\t,])")


def _separator(lines: list[str]) -> str:
    """Return the first separator that cuts the rows into two or more cells, mostly numbers."""
    for line in lines[:3]:
        declared = SEPARATOR_LINE.fullmatch(line) or _LABVIEW.match(line)
        if declared:
            return declared["mark"]
    for separator in ";|\t, ":
        rows = [cells(line, separator) for line in lines]
        data = [row for row in rows if filled_width(row) > 1 and is_data(row)]
        has_blanks = separator == "," and any(
            re.search(r"\d\s+[+-]?\d+$", c) and not _MONTH.search(c) for r in data[-1:] for c in r
        )
        if (
            2 * len(data) >= sum(bool(re.search(r"\d", line)) for line in lines) - 8
            and data
            and not has_blanks
        ):
            return separator
    return ";"  # there is one column


def _iso_columns(rows: list[list[str]]) -> list[int]:
    """Return the columns of plain ISO times. pandas reads those fastest if it is told of them."""
    columns = zip(*filter(None, rows), strict=False)
    return [k for k, column in enumerate(columns) if all(map(_ISO_TIME.fullmatch, column))]


def _frame(text: Lines, section: Section, *, is_long: bool) -> pd.DataFrame:
    """Return a section's rows, each under the number of its line."""
    lines = section.lines
    rows = [cells(text[k], text.separator) for k in lines[:HEAD_ROWS] if k not in section.changes]
    commas = text.separator != "," and any(
        re.fullmatch(r"[+-]?\d+,\d+([eE].*)?", cell) for row in rows for cell in row
    )
    if not any(section.changes.get(k, text[k]).strip() for k in lines):
        return pd.DataFrame()
    data = functools.partial(text.stream, lines, section.changes)
    # Passing over blanks makes pandas a third slower, and only quotes need it to be read rightly.
    is_padded = not is_long or any(text.separator + " " in text[k] for k in lines[:HEAD_ROWS])
    read = functools.partial(
        pd.read_csv,
        sep=text.separator,
        header=None,
        names=range(section.width),
        index_col=False,
        skip_blank_lines=False,
        skipinitialspace=is_padded or b'"' in text.data,
        decimal="," if commas else ".",
        encoding=text.encoding,
        encoding_errors="replace",
    )
    dated = _iso_columns(rows) if is_long else []
    frame = read(data(), parse_dates=dated, date_format="ISO8601")
    if any(frame[k].dtype.kind != "M" for k in dated):
        frame = read(data())  # a later cell is of another form, so the column stays text
    frame.index += lines.start + 1
    if section.skipped:
        frame = frame.drop(np.add(section.skipped, 1), errors="ignore")
    return told_apart(with_names(frame, section.names))


def read_text_table(path: Path, wanted: Sequence[str]) -> Table:
    """Return the table in a text file. The `wanted` names help to find its header."""
    data = path.read_bytes()
    data = inflate("it", data) if data.startswith(b"\x1f\x8b") else data
    is_long = len(data) > _TIDIED_BYTES
    data, encoding = plain_bytes(data, is_tidied=not is_long)
    head = data[:_HEAD_BYTES].decode(encoding, "replace").replace(LOST, "")
    lines = head.split("\n", HEAD_ROWS)[:HEAD_ROWS]
    bare = [COMMENT.sub("", line) for line in lines]
    separator = _separator(bare)
    rows = [cells(line, separator) for line in bare]
    for k, line in enumerate(lines):
        if COMMENT.match(line) and is_data(rows[k]):
            rows[k] = []
    first_row, names = find_header(rows, ["X_Value", *wanted] if _LABVIEW.match(head) else wanted)

    text = Lines(data, encoding, separator)
    parts = list(sections(text, first_row, names))
    frames = [_frame(text, part, is_long=is_long) for part in parts]
    frame = frames[0] if len(frames) == 1 else pd.concat([f for f in frames if len(f)])
    starts = sorted(k for part in parts for k in part.starts)
    notes = (
        f"The header at line {part.lines.start} of {path.name} has no column {name}, so the rows "
        "below it are not used. Give that column one name in every header."
        for part in parts[1:]
        for name in wanted
        if name in (names or ()) and name not in (part.names or ())
    )
    return Table(
        frame,
        Source(str(path), "line", is_from_zero=False),
        damaged=tuple(sorted(k + 1 for part in parts for k in part.damaged)),
        starts=np.searchsorted(starts, frame.index) if starts else None,
        notes=tuple(notes),
    )
