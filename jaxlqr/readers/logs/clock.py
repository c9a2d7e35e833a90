"""A log's clock: which rows are one step apart."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs.cells import as_numbers

JITTER = 0.25  # of a step: how far from its time a sample may lie
_MOST_STRAYS = 0.05  # the share of intervals that may be no whole number of steps
_STREAK = 10  # like intervals in a row, which are another rate and no accident
_MOSTLY = 0.5  # of the cells that hold something, which must be times
_DAY = 86_400.0  # seconds
_CLOCK = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?")
_OFFSET = r"\d\s?[+-]\d\d:?\d\d\s*$"
_DAY_AND_MONTH = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}")


class Timing(NamedTuple):
    """The rows in order of time, and what lies between each and the next."""

    order: np.ndarray  # of the rows that have a time
    is_step: np.ndarray
    restarts: int
    gaps: int
    dt: float | None


def _elapsed(moments: pd.Series) -> np.ndarray:
    """Return seconds. Dates count from 1970, so that those of two files agree."""
    if isinstance(moments.dtype, pd.DatetimeTZDtype):
        moments = moments.dt.tz_convert(None)  # to UTC
    values = moments.to_numpy()
    elapsed = values if values.dtype.kind == "m" else values - np.datetime64(0, "s")
    return elapsed / np.timedelta64(1, "s")


def _of_day(text: pd.Series) -> np.ndarray:
    """Read h:mm:ss, or m:ss. A clock that goes back by most of a day has passed midnight."""
    parts = (
        text.str.replace(",", ".").str.split(":", expand=True).apply(pd.to_numeric, errors="coerce")
    )
    seconds = parts.to_numpy(float) @ 60.0 ** np.arange(parts.shape[1])[::-1]
    known = np.flatnonzero(np.isfinite(seconds))
    seconds[known[1:]] += _DAY * np.cumsum(np.diff(seconds[known]) < -0.9 * _DAY)
    return seconds


def _of_dates(text: pd.Series, first: str, *, dayfirst: bool) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on each guess
        is_iso = re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(?!.*[aApP,])|$)", first)
        form = "ISO8601" if is_iso else guess_datetime_format(first, dayfirst=dayfirst) or "mixed"
        options = {"errors": "coerce", "utc": True, "dayfirst": dayfirst, "cache": False}
        # pandas 2 gives an ISO time with no offset that of the one before it, so they go apart.
        has_offset = text.str.contains(_OFFSET, na=False) if is_iso else None
        if has_offset is not None and has_offset.any():
            with_offset = pd.to_datetime(text.where(has_offset), format=form, **options)
            without = pd.to_datetime(text.mask(has_offset), format=form, **options)
            moments = with_offset.where(has_offset, without)
        else:
            moments = pd.to_datetime(text, format=form, **options)
        # One column may hold whole seconds with no fraction, and the rest with one.
        odd = moments.isna() & text.notna() if moments.hasnans else None
        if odd is not None and odd.any():
            others = pd.to_datetime(text[odd], format="mixed", **options)
            return np.where(odd, _elapsed(others.reindex(text.index)), _elapsed(moments))
    return _elapsed(moments)


def _either_order(name: str, text: pd.Series, first: str, dayfirst: bool | None) -> np.ndarray:
    """Read dates such as 01/03/2024, whose order need be known only if it changes the steps."""
    if dayfirst is not None:
        return _of_dates(text, first, dayfirst=dayfirst)
    fields = text.str.extract(r"^(\d+)[./-](\d+)[./-]").apply(pd.to_numeric).max()
    if fields.max() > 12:
        return _of_dates(text, first, dayfirst=bool(fields[0] > 12))
    readings = [_of_dates(text, first, dayfirst=order) for order in (True, False)]
    steps = []
    for reading in readings:
        try:
            found = timing(name, reading)
            steps.append((found.order[:-1][found.is_step].tolist(), round(found.dt or 0, 6)))
        except InputError:
            steps.append(([], 0))
    if steps[0] != steps[1]:
        raise InputError(
            f"The dates in {name}, such as {first!r}, may have the day or the month first, and the "
            "two give different steps. Say which, with dayfirst=True or False (--dayfirst, "
            "--monthfirst)."
        )
    return readings[0]


def as_times(name: str, column: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Return a column's times as numbers, with NaN where a cell holds none."""
    if column.dtype.kind in "mM":
        return _elapsed(column)
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan)
    text = column if pd.api.types.is_string_dtype(column) else column.map(str, na_action="ignore")
    filled = text.dropna()
    first = str(filled.iloc[len(filled) // 2]).strip() if len(filled) else ""
    if _CLOCK.fullmatch(first):
        times = _of_day(text.str.strip())
    elif _DAY_AND_MONTH.match(first):
        times = _either_order(name, text.str.strip(), first, dayfirst)
    elif re.fullmatch(r"[+\-−]?[\d.,' ]+([eE][+-]?\d+)?", first):
        times = as_numbers(name, column)
    else:
        times = _of_dates(text, first, dayfirst=bool(dayfirst))
    if np.isfinite(times).sum() <= _MOSTLY * len(filled):
        raise InputError(
            f"The column {name} holds no times: one of its cells is {first[:40]!r}. Name another "
            "with time=, or give time=False to take the rows as consecutive steps."
        )
    return times


def _longest_streak(flags: np.ndarray) -> tuple[int, int]:
    """Return where the longest run of true flags starts, and its length."""
    edges = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    if not len(edges):
        return 0, 0
    longest = np.argmax(edges[1::2] - edges[::2])
    return int(edges[2 * longest]), int(edges[2 * longest + 1] - edges[2 * longest])


def _is_rounding(intervals: np.ndarray, dt: float) -> bool:
    """Say whether intervals of two sizes are an even clock, written with too few digits."""
    low = intervals.min()
    high = intervals.max()
    tick = high - low
    if tick == 0:
        return False
    are_two = (np.minimum(intervals - low, high - intervals) < 0.01 * tick).all()
    count = len(intervals) // _STREAK * _STREAK
    spans = intervals[:count].reshape(-1, _STREAK).sum(1)
    return bool(are_two and count and np.median(np.abs(spans - _STREAK * dt)) <= 1.01 * tick)


def _step_length(name: str, intervals: np.ndarray) -> tuple[float, float]:
    """Return the step, and how far from it an interval may lie, as a share of it."""
    forward = intervals[intervals > 0]
    usual = float(np.quantile(forward, 0.5, method="lower"))
    near = forward[(forward > 0.49 * usual) & (forward < 1.51 * usual)]
    dt = float(near.mean())
    leeway = 0.5 if _is_rounding(near, dt) else JITTER
    ratios = intervals / dt
    is_other = (intervals > 0) & (np.abs(ratios - 1) > leeway)
    start, length = _longest_streak(is_other)
    streak = intervals[start : start + length]
    if length >= _STREAK and np.ptp(streak) <= 2 * JITTER * streak.mean():
        raise InputError(
            f"The log has two rates: most rows are {dt:.4g} apart in {name}, but {length:,} from "
            f"row {start + 1:,} on are {streak.mean():.4g} apart. Split it, or resample it to one "
            "rate."
        )
    strays = is_other & (np.abs(ratios - np.maximum(np.round(ratios), 1)) > leeway) & (ratios < 3)
    if strays.sum() > max(_MOST_STRAYS * len(forward), 1):
        low, high = np.quantile(forward, [0.05, 0.95])
        raise InputError(
            f"The log is sampled unevenly: its rows are from {low:.3g} to {high:.3g} apart in "
            f"{name}, and a plant in discrete time needs one step length. Resample it first."
        )
    return float(intervals[np.abs(ratios - 1) <= leeway].mean()), leeway


def timing(name: str, times: np.ndarray) -> Timing:
    """Put rows in order, and find the whole steps between them. A clock may start again."""
    order = np.flatnonzero(np.isfinite(times))
    intervals = np.diff(times[order])
    if len(intervals) == 0:
        return Timing(order, np.zeros(0, bool), 0, 0, None)
    if np.mean(intervals == 0) > JITTER:
        raise InputError(
            f"Many rows have the same time in {name}, so its clock is too coarse to tell steps "
            f"from gaps. If no row is missing, give time=False to take them as consecutive steps."
        )
    backward = np.mean(intervals < 0)
    if JITTER < backward < 1 - JITTER and len(np.unique(times[order])) == len(order):
        order = order[np.argsort(times[order])]  # the rows are in no order at all
    elif backward > 0.5:
        order = order[::-1]  # the newest row is first
    intervals = np.diff(times[order])
    dt, leeway = _step_length(name, intervals)
    is_step = np.abs(intervals / dt - 1) <= leeway
    restarts = int(np.sum(intervals < 0))
    return Timing(order, is_step, restarts, int(np.sum(~is_step)) - restarts, dt)


def parted(found: Timing, run: np.ndarray, times: np.ndarray | None) -> Timing:
    """Return a timing in which no step leads from one run to the next, given each row's run."""
    begins = np.diff(run[found.order]) != 0
    if times is not None:
        begins |= np.diff(times[found.order]) < 0
    is_step = found.is_step & ~begins
    return found._replace(
        is_step=is_step, restarts=int(begins.sum()), gaps=int(np.sum(~is_step & ~begins))
    )


def consecutive(rows: int) -> Timing:
    """Return the timing of rows with no clock."""
    return Timing(np.arange(rows), np.ones(max(rows - 1, 0), bool), 0, 0, None)
