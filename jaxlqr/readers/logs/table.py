"""A log's table, with what its file told beside the cells."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlqr.readers.logs.origin import Source


class Table(NamedTuple):
    """The frame's index holds the number of each row in its source."""

    frame: pd.DataFrame
    source: Source = Source()
    damaged: tuple[int, ...] = ()  # the lines that were dropped
    starts: np.ndarray | None = None  # for each row, how often the logger has started again
    roles: Mapping[str, list[str]] | None = None  # the states and inputs, if the format tells them
    notes: tuple[str, ...] = ()


def twin(label: Hashable, number: int) -> str:
    """Return the label of a later column that has the same name as this one."""
    return f"{label} #{number}"


def told_apart(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table in which no two columns have one label."""
    if frame.columns.is_unique:
        return frame
    names = list(frame.columns)
    counts = (names[: k + 1].count(name) for k, name in enumerate(names))
    labels = [name if k == 1 else twin(name, k) for name, k in zip(names, counts, strict=True)]
    return frame.set_axis(labels, axis=1)
