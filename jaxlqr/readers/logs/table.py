"""A log's table: where its numbers begin, and what its columns are called."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs.origin import Source

HEAD_ROWS = 200  # in which the header is looked for
_NUMBER = re.compile(r"\s*['\"]?[+\-−]?[.,]?\d[\d.,:/ TZeEdD+\-]*(\s?[AP]M)?['\"]?\s*", re.I)


class Table(NamedTuple):
    """The frame's index holds the number of each row in its source."""

    frame: pd.DataFrame
    source: Source = Source()
    damaged: tuple[int, ...] = ()  # the lines that were dropped
    starts: np.ndarray | None = None  # for each row, how often the logger has started again
    roles: Mapping[str, list[str]] | None = None  # the states and inputs, if the format tells them
    notes: tuple[str, ...] = ()


def is_number(cell: str) -> bool:
    """Say whether a cell holds a number or a time."""
    return bool(_NUMBER.fullmatch(cell))


def is_data(cells: Sequence[str]) -> bool:
    """Say whether a row holds mostly numbers or times."""
    filled = [cell for cell in cells if cell.strip()]
    numbers = sum(map(is_number, filled))
    return numbers > 0 and 2 * numbers >= len(filled)


def filled_width(cells: Sequence[str]) -> int:
    """Return a row's length, without the empty cells at its end."""
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def find_header(rows: list[list[str]], wanted: Sequence[str]) -> tuple[int, list[str] | None]:
    """Return the first row of numbers, below any titles and notes, and the columns' names.

    Of several lines of text, the names come before the units.
    """
    widths = collections.Counter(filled_width(row) for row in rows if is_data(row))
    if not widths:
        raise InputError("it holds no rows of numbers.")
    width = widths.most_common(1)[0][0]
    asked = {name.strip().lower() for name in wanted}
    named = [k for k, row in enumerate(rows) if asked & {cell.strip().lower() for cell in row}]
    named = [k for k in named if filled_width(rows[k]) >= width - 1 and not is_data(rows[k])]

    def is_full(row: list[str]) -> bool:
        return is_data(row) and (
            filled_width(row) >= width or (len(row) >= width and is_number(row[0]))
        )

    start = next(k for k, row in enumerate(rows) if is_full(row) and k > min(named, default=-1))
    texts = [
        k
        for k in range(start)
        if sum(map(bool, map(str.strip, rows[k]))) >= max(width - 1, min(width, 2))
    ]
    texts = [k for k in texts if not is_data(rows[k])]
    if not (named or texts):
        return start, None
    top = texts[-1] if texts else 0
    while top - 1 in texts:
        top -= 1
    names = [" ".join(cell.split()) for cell in rows[named[0] if named else top]]
    return start, [""] * (width - len(names)) + names


def with_names(frame: pd.DataFrame, names: list[str] | None) -> pd.DataFrame:
    """Return a table with these names, and without its empty, unnamed columns."""
    if names is None:
        frame = frame.dropna(axis=1, how="all")
        return frame.set_axis(range(frame.shape[1]), axis=1)
    names = (names + [""] * frame.shape[1])[: frame.shape[1]]
    kept = [k for k, name in enumerate(names) if name or frame[k].notna().any()]
    return frame[kept].set_axis([names[k] or f"Unnamed: {k}" for k in kept], axis=1)


def told_apart(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table in which no two columns have one label. A later one gets " #2", and so on."""
    if frame.columns.is_unique:
        return frame
    names = list(frame.columns)
    counts = (names[: k + 1].count(name) for k, name in enumerate(names))
    labels = [name if k == 1 else f"{name} #{k}" for name, k in zip(names, counts, strict=True)]
    return frame.set_axis(labels, axis=1)
