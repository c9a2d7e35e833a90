"""From columns of states and of inputs to the whole steps in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs import clock
from jaxlqr.readers.logs.origin import Source, of_rows
from jaxlqr.readers.logs.steps import Log, only

_ONE_RATE = 0.05  # how far the step lengths of two runs may differ, relatively


class Series(NamedTuple):
    """Some columns of one table."""

    values: np.ndarray
    names: tuple[str, ...]
    times: np.ndarray | None
    clock_name: str
    run: np.ndarray | None  # each row's run, if a column tells it
    source: Source
    rows: np.ndarray  # each one's number in the source


def _by_time(x: Series, u: Series, x_times: np.ndarray, u_times: np.ndarray) -> Series:
    """Return the input at each time of the states, or NaN where there is none."""
    ours = clock.timing(x.clock_name, x_times)
    theirs = clock.timing(u.clock_name, u_times)
    if ours.is_restart.any() or theirs.is_restart.any():
        raise InputError(
            "x and u have different clocks, and one of them starts again, so their rows cannot be "
            "matched. Give each run as its own pair, in a list."
        )
    check_one_rate([ours.dt, theirs.dt], "x and u")
    known = pd.Series(theirs.order, u_times[theirs.order])
    known = known[~known.index.duplicated(keep=False)]
    rows = known.reindex(
        np.nan_to_num(x_times), method="nearest", tolerance=clock.JITTER * (ours.dt or 0)
    )
    if rows.isna().all():
        raise InputError(
            "x and u have no time in common, within a quarter of a step. Check that their clocks "
            "have one origin and one unit."
        )
    found = rows.fillna(0).to_numpy(int)
    values = np.where(rows.isna().to_numpy()[:, None], np.nan, u.values[found])
    return u._replace(values=values, rows=u.rows[found])


def joined(x: Series, u: Series) -> tuple[Series, Series]:
    """Put each input in the row of its state: by time if both have a clock, and else by row."""
    rows = len(u.values)
    extra = len(x.values) - len(u.values)
    if x.times is not None and u.times is not None:
        if extra not in (0, 1) or not np.array_equal(x.times[:rows], u.times, equal_nan=True):
            return x, _by_time(x, u, x.times, u.times)
    elif extra not in (0, 1):
        raise InputError(
            f"The log's lengths do not match: x has {len(x.values)} rows and u has {rows}. x needs "
            "as many as u, or one more."
        )
    if x.times is None and u.times is not None:
        onward = 2 * u.times[-1:] - u.times[-2:-1]
        x = x._replace(times=np.r_[u.times, onward[:extra]], clock_name=u.clock_name)
    values = np.vstack([u.values, np.full((extra, len(u.names)), np.nan)])
    return x, u._replace(values=values, rows=np.pad(u.rows, (0, extra)))


def whole_steps(x: Series, u: Series) -> Log:
    """Return the steps of states and inputs whose rows match."""
    finite_x = np.isfinite(x.values)
    finite_u = np.isfinite(u.values)
    has_x = finite_x.all(1)
    has_u = finite_u.all(1)
    is_filled = finite_x.any(1) | finite_u.any(1)
    unplaced = 0
    if x.times is None:
        rows = len(np.trim_zeros(is_filled, "b"))  # a file may end in empty lines
        timing = clock.consecutive(rows)
    else:
        timing = clock.timing(x.clock_name, x.times, (x.values, u.values))
        unplaced = clock.unplaced(timing, x.times, is_filled)
    is_restart = timing.is_restart
    if x.run is not None:
        is_restart = is_restart | (np.diff(x.run[timing.order]) != 0)
    is_step = timing.is_step & ~is_restart
    # Most logs are in order, and then their steps are views of the columns.
    is_in_order = len(timing.order) == len(has_x) and (timing.order[1:] > timing.order[:-1]).all()
    order = slice(None) if is_in_order else timing.order
    has_x = has_x[order]
    is_whole = is_step & has_x[:-1] & has_u[order][:-1] & has_x[1:]
    states = x.values[order]
    x_rows = x.rows[order]
    u_rows = u.rows[order]
    neighbours = Log(
        x=states[:-1],
        u=u.values[order][:-1],
        next_x=states[1:],
        continues=np.ones_like(is_whole),
        states=x.names,
        inputs=u.names,
        dt=timing.dt,
        rows=len(timing.order),
        runs=int(is_restart.sum()) + 1,
        gaps=int(np.sum(~is_step & ~is_restart)),
        missing=int(np.sum(is_step & ~is_whole)) + unplaced,
        _origin=of_rows((x.source, x_rows[:-1]), (u.source, u_rows[:-1]), (x.source, x_rows[1:])),
    )
    return only(neighbours, is_whole)


def check_one_rate(lengths: Sequence[float | None], what: str) -> None:
    """Refuse steps of different lengths."""
    known = [dt for dt in lengths if dt is not None]
    if known and max(known) > (1 + _ONE_RATE) * min(known):
        raise InputError(
            f"{what} have two rates: their steps are {min(known):.4g} and {max(known):.4g} long. "
            "Resample them to one."
        )


def given_steps(x: Series, u: Series, after: Series) -> Log:
    """Return the steps of (x, u, next x), in which each row is one."""
    if not len(x.values) == len(u.values) or after.values.shape != x.values.shape:
        raise InputError(
            f"In (x, u, next x) each row is a step, but their shapes are {x.values.shape}, "
            f"{u.values.shape} and {after.values.shape}."
        )
    whole = np.isfinite(np.hstack([x.values, u.values, after.values])).all(1)
    before = x.values[whole]
    next_x = after.values[whole]
    return Log(
        x=before,
        u=u.values[whole],
        next_x=next_x,
        continues=np.r_[False, (before[1:] == next_x[:-1]).all(1)][: len(before)],
        states=x.names,
        inputs=u.names,
        dt=None,
        rows=len(whole),
        runs=1,
        gaps=0,
        missing=int(np.sum(~whole)),
        _origin=of_rows(*((part.source, part.rows[whole]) for part in (x, u, after))),
    )
