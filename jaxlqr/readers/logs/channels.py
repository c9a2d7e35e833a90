"""The clock of a table that has one for each channel, or a column that may be one."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs import clock, columns
from jaxlqr.readers.logs.columns import Asked
from jaxlqr.readers.logs.series import Series
from jaxlqr.readers.logs.table import Table
from jaxlqr.readers.logs.times import as_times

_MOST_APART = 0.05  # the share of rows in which two clocks may differ, as damaged rows do


def _step(times: np.ndarray) -> float:
    intervals = np.abs(np.diff(times[np.isfinite(times)]))
    return float(np.median(intervals)) if len(intervals) else 0.0


def times(table: Table, timed: Sequence[Hashable], dayfirst: bool | None) -> np.ndarray:
    """Return each row's time. A row in which clocks of the same name differ has none."""
    frame = table.frame
    name = " and ".join(map(str, timed))
    column = frame[timed[0]]
    if len(timed) > 1:
        day = column.astype(str).str.removesuffix(" 00:00:00")
        column = (day + " " + frame[timed[1]].astype(str)).where(column.notna())
        return as_times(name, column, dayfirst)
    found = as_times(name, column, dayfirst)
    for label in columns.twins(frame, timed[0]):
        other = as_times(name, frame[label], dayfirst)
        is_apart = np.abs(other - found) > clock.JITTER * _step(found)
        if is_apart.sum() > max(_MOST_APART * len(found), 1):
            row = np.argmax(is_apart)
            raise InputError(
                f"The log has several clocks called {name}, and they differ: "
                f"{table.source.describe(str(frame.index[row]))} has {column.iloc[row]} and "
                f"{frame[label].iloc[row]}. Give the states and the inputs as a pair of tables, "
                "each with its clock, and they are joined by time."
            )
        found = np.where(is_apart, np.nan, found)
    return found


def _is_even(name: str, column: pd.Series) -> bool:
    """Say whether taking a column for the clock would leave every step as it is."""
    try:
        found = clock.timing(name, as_times(name, column.dropna(), None))
    except InputError:
        return False
    return bool(found.is_step.all() and (np.diff(found.order) == 1).all())


def _is_offset(column: pd.Series, ours: np.ndarray) -> bool:
    """Say whether a column keeps the clock's pace, in its unit, but some steps apart from it."""
    if column.dtype.kind not in "fiu":
        return False
    theirs = column.to_numpy(float, na_value=np.nan)
    step = _step(ours)
    apart = np.abs(theirs - ours)
    is_near = (apart > clock.JITTER * step) & (apart < step * len(ours) / 2)
    return bool(abs(_step(theirs) - step) < _MOST_APART * step and is_near.mean() > _MOST_APART)


def doubts(
    frame: pd.DataFrame, asked: Asked, used: Sequence[Hashable], series: Series
) -> Iterator[str]:
    """Yield a sentence if the clock may be none, or a column that was passed over may be it."""
    if asked.time is not None:
        return
    name = series.clock_name
    if columns.is_guessed(frame, name) and not _is_even(name, frame[name]):
        yield (
            f"The column {name} is taken for the clock, and no step is used where it skips. If it "
            f"is one, give time={name!r} (--time {name}). If not, give time=False (--time none)."
        )
    others = columns.possible_clocks(frame, asked, [*used, series.clock_name])
    for label in others:
        if series.times is None and not _is_even(str(label), frame[label]):
            yield (
                f"No clock was found, so the rows are taken as consecutive steps. But the column "
                f"{label} looks like a clock that skips. If it is one, give time={label!r} "
                f"(--time {label}). If it is not, give time=False (--time none)."
            )
            return
        is_timed = series.times is not None and columns.hints_at_time(label)
        if is_timed and _is_offset(frame[label], np.asarray(series.times)):
            yield (
                f"The clock is taken from {series.clock_name}, but {label} looks like another, "
                "which differs. If channels were sampled at different times, give the states and "
                f"the inputs as a pair of tables. If not, give time={series.clock_name!r}."
            )
            return
