"""A log's clock: which rows are one step apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlqr._base.errors import InputError

JITTER = 0.25  # of a step: how far from its time a sample may lie
_MOST_STRAYS = 0.05  # the share of intervals that may be no whole number of steps
_STREAK = 10  # like intervals in a row, which are another rate and no accident


class Timing(NamedTuple):
    """The rows in order of time, and what lies between each and the next."""

    order: np.ndarray  # of the rows that have a time
    is_step: np.ndarray
    is_restart: np.ndarray  # whether the clock goes back
    dt: float | None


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


def _interleaved(is_short: np.ndarray) -> np.ndarray:
    """Say which intervals lie among two series that were sorted into one, or lead to them.

    When summer time ends, the times of one hour come twice. Sorted, every other interval is short,
    and those between look like steps but lead from one hour into the other.
    """
    between = np.zeros(len(is_short), bool)
    between[1:-1] = is_short[:-2] & ~is_short[1:-1] & is_short[2:]
    return np.convolve(between, np.ones(5), "full")[2:-2] > 0 if between.any() else between


def timing(name: str, times: np.ndarray, readings: Sequence[np.ndarray] = ()) -> Timing:
    """Put rows in order, and find the whole steps between them. A clock may start again.

    The `readings` tell a row that was written twice from another row of the same time.
    """
    intervals = np.diff(times)
    if len(intervals) and 0 < intervals.max() < (1 + JITTER) * intervals.min():  # a faultless clock
        return consecutive(len(times))._replace(dt=float(intervals.mean()))
    order = np.flatnonzero(np.isfinite(times))
    intervals = np.diff(times[order])
    if len(intervals) == 0:
        return consecutive(len(order))._replace(order=order)
    is_same = intervals == 0
    if is_same.any():  # one repeated hour may be much of a short log
        start, length = _longest_streak(_interleaved(is_same))
        if len(intervals) - length >= max(_STREAK, length / _STREAK):
            is_same = np.delete(is_same, slice(start, start + length))
    if is_same.mean() > JITTER:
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
    is_short = (intervals >= 0) & (intervals < dt / 2) & ~is_step
    if is_short.any():
        short = np.flatnonzero(is_short)
        differ = [(part[order[short]] != part[order[short + 1]]).any(1) for part in readings]
        is_short[short] = np.any(differ, axis=0) if differ else True
        is_step &= ~_interleaved(is_short)
    return Timing(order, is_step, intervals < 0, dt)


def unplaced(found: Timing, times: np.ndarray, is_filled: np.ndarray) -> int:
    """Count the rows with readings and no time whose loss shows as no gap, such as the first."""
    rows = np.flatnonzero(is_filled & ~np.isfinite(times))
    if not len(rows) or len(found.order) < 2:
        return len(rows)
    timed = np.sort(found.order)
    onward = 1 if found.order[0] < found.order[-1] else -1
    intervals = np.r_[-1, onward * np.diff(times[timed]), -1]
    return int(np.sum(intervals[np.searchsorted(timed, rows)] < 0))


def consecutive(rows: int) -> Timing:
    """Return the timing of rows with no clock."""
    is_step = np.ones(max(rows - 1, 0), bool)
    return Timing(np.arange(rows), is_step, ~is_step, None)
