"""`read_log`: the one reader of logs, behind Python, study files and the command line."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, naming
from jaxlqr.readers.logs import clock, columns
from jaxlqr.readers.logs.cells import as_numbers
from jaxlqr.readers.logs.columns import Asked
from jaxlqr.readers.logs.frames import File, as_frame
from jaxlqr.readers.logs.steps import Log, OperatingPoint, check_enough

_ONE_RATE = 0.05  # how far the step lengths of two runs may differ, relatively


class _Series(NamedTuple):
    """Some columns of one table."""

    values: np.ndarray
    names: tuple[str, ...]
    times: np.ndarray | None
    clock_name: str
    run: np.ndarray | None  # each row's run, if a column tells it


def _run_of_rows(frame: pd.DataFrame, asked: Asked) -> np.ndarray | None:
    """Count the changes of the columns that tell the run. An empty cell continues the last."""
    labels = columns.run_columns(frame, asked)
    if not labels:
        return None
    codes = np.stack([pd.factorize(column.ffill())[0] for _, column in frame[labels].items()])
    return np.cumsum(np.diff(codes, prepend=codes[:, :1]).any(0))


class _Reader(NamedTuple):
    asked: Asked
    dayfirst: bool | None
    sheet: str | None

    def frame(self, source: Any) -> pd.DataFrame:
        return as_frame(source, self.asked.names, self.sheet)

    def series(
        self,
        frame: pd.DataFrame,
        labels: Sequence[Hashable],
        timed: Sequence[Hashable],
        letter: str,
    ) -> _Series:
        if len(labels) > checks.MAX_DIMENSION:
            raise InputError(
                f"The log's {letter} has {len(labels):,} columns, and needs a row for each step. "
                f"Is it transposed?"
            )
        values = np.empty((len(frame), len(labels)), order="F")
        for k, label in enumerate(labels):
            values[:, k] = as_numbers(str(label), frame[label])
        names = [str(k) if isinstance(k, str) else f"{letter}{i}" for i, k in enumerate(labels, 1)]
        run = _run_of_rows(frame, self.asked)
        if not timed:
            return _Series(values, tuple(names), None, "", run)
        name = " and ".join(map(str, timed))
        column = frame[timed[0]]
        if len(timed) > 1:
            day = column.astype(str).str.removesuffix(" 00:00:00")
            column = (day + " " + frame[timed[1]].astype(str)).where(column.notna())
        return _Series(values, tuple(names), clock.as_times(name, column, self.dayfirst), name, run)

    def table(self, source: Any) -> Log:
        """Read states and inputs from one table."""
        frame = self.frame(source)
        found = columns.roles(frame, self.asked)
        x = self.series(frame, found.states, found.clock, "x")
        return _whole_steps(x, self.series(frame, found.inputs, (), "u"))

    def part(self, source: Any, role: str, *, has_clock: bool = True) -> _Series:
        """Read the states alone, or the inputs alone."""
        frame = self.frame(source)
        given = getattr(self.asked, role)
        is_array = columns.is_nameless(frame) and not isinstance(source, File)
        asked = self.asked._replace(time=False) if is_array or not has_clock else self.asked
        timed = columns.clock_columns(frame, asked)
        count = asked.sizes and asked.sizes[role == "inputs"]
        if given is not None and not is_array:
            labels = [label for one in columns.listed(given) for label in columns.find(frame, one)]
        elif not (labels := columns.usual(frame, role)):
            with naming(f"The log's {role}"):
                labels, timed = columns.by_place(frame, timed, count, asked)
        found = self.series(frame, labels, timed, "x" if role == "states" else "u")
        is_renamed = is_array and len(columns.listed(given)) == len(labels)
        return found._replace(names=tuple(map(str, columns.listed(given)))) if is_renamed else found

    def parts(self, sources: Sequence[Any]) -> Log:
        """Read (x, u), or (x, u, next x)."""
        has_clock = len(sources) == 2
        x = self.part(sources[0], "states", has_clock=has_clock)
        u = self.part(sources[1], "inputs", has_clock=has_clock)
        if has_clock:
            return _whole_steps(*_joined(x, u))
        after = self.part(sources[2], "states", has_clock=False).values
        if not len(x.values) == len(u.values) == len(after) or after.shape != x.values.shape:
            raise InputError(
                f"In (x, u, next x) each row is a step, but their shapes are {x.values.shape}, "
                f"{u.values.shape} and {after.shape}."
            )
        whole = np.isfinite(np.hstack([x.values, u.values, after])).all(1)
        before = x.values[whole]
        after = after[whole]
        continues = np.r_[False, (before[1:] == after[:-1]).all(1)][: len(before)]
        return Log(
            x=before,
            u=u.values[whole],
            next_x=after,
            continues=continues,
            states=x.names,
            inputs=u.names,
            dt=None,
            rows=len(whole),
            runs=1,
            gaps=0,
            missing=int(np.sum(~whole)),
        )

    def runs(self, source: Any) -> Iterator[Log]:
        """Read each run of a source."""
        if isinstance(source, Log):
            yield source
        elif all(hasattr(source, name) for name in ("t", "x", "u", "ntraces")):
            yield from map(self.parts, _traces(source))
        elif isinstance(source, Iterator) and not isinstance(source, File):
            yield from self.runs(list(source))
        elif not isinstance(source, list | tuple):
            yield self.table(source)
        elif not source:
            raise InputError("The list of logs is empty.")
        elif _are_parts(source, self.asked):
            yield self.parts(source)
        elif not any(map(_is_source, source)):
            yield self.table(source)  # rows of numbers
        else:
            for member in source:
                yield from self.runs(member)


def _is_source(value: Any) -> bool:
    """Say whether a member of a list is a log, or a part of one, and no mere row of numbers."""
    if isinstance(value, list | tuple):
        return any(
            np.ndim(part) > 0 if not isinstance(part, list | tuple | str) else True
            for part in value
        )
    return isinstance(value, File | dict | Log) or hasattr(value, "ntraces") or np.ndim(value) > 1


def _is_series(value: Any) -> bool:
    """Say whether a value is numbers by step: an array, or a list of numbers or of rows."""
    if isinstance(value, tuple) and len(value) in (2, 3) and np.ndim(value[0]) > 0:
        return False  # it is a pair (x, u) itself
    if isinstance(value, list | tuple):
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            return False
        is_pair = (
            len(value) in (2, 3)
            and isinstance(value[0], np.ndarray)
            and array.shape[-1] > checks.MAX_DIMENSION
        )
        return array.ndim <= 2 and not is_pair
    return hasattr(value, "shape") and not isinstance(value, pd.DataFrame)


def _are_parts(sources: Sequence[Any], asked: Asked) -> bool:
    """Tell (x, u) from a list of two runs."""
    if len(sources) not in (2, 3):
        return False
    picks_places = any(not isinstance(k, str) for k in columns.listed(asked.states))
    if all(map(_is_series, sources)):
        return isinstance(sources, tuple) or not picks_places
    are_tables = all(_is_series(s) or isinstance(s, File | pd.DataFrame) for s in sources)
    return isinstance(sources, tuple) and are_tables


def _traces(response: Any) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Yield the states and inputs of each trace of a python-control response."""
    if response.x is None or response.u is None:
        raise InputError(
            "The response holds no states or no inputs. Use forced_response or "
            "input_output_response of a state-space system."
        )
    time = pd.Index(np.asarray(response.t, float), name="time")
    x, u = (np.reshape(a, (len(a), -1, len(time))) for a in (response.x, np.atleast_2d(response.u)))
    for trace in range(x.shape[1]):
        yield (
            pd.DataFrame(x[:, trace].T, time, response.state_labels),
            pd.DataFrame(u[:, trace].T, time, response.input_labels),
        )


def _by_time(x: _Series, u: _Series, x_times: np.ndarray, u_times: np.ndarray) -> np.ndarray:
    """Return the input at each time of the states, or NaN where there is none."""
    ours = clock.timing(x.clock_name, x_times)
    theirs = clock.timing(u.clock_name, u_times)
    if ours.restarts or theirs.restarts:
        raise InputError(
            "x and u have different clocks, and one of them starts again, so their rows cannot be "
            "matched. Give each run as its own pair, in a list."
        )
    _check_one_rate([ours.dt, theirs.dt], "x and u")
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
    return np.where(rows.isna().to_numpy()[:, None], np.nan, u.values[rows.fillna(0).astype(int)])


def _joined(x: _Series, u: _Series) -> tuple[_Series, _Series]:
    """Put each input in the row of its state: by time if both have a clock, and else by row."""
    rows = len(u.values)
    extra = len(x.values) - len(u.values)
    if x.times is not None and u.times is not None:
        if extra not in (0, 1) or not np.array_equal(x.times[:rows], u.times, equal_nan=True):
            return x, u._replace(values=_by_time(x, u, x.times, u.times))
    elif extra not in (0, 1):
        raise InputError(
            f"The log's lengths do not match: x has {len(x.values)} rows and u has {rows}. x needs "
            "as many as u, or one more."
        )
    if x.times is None and u.times is not None:
        onward = 2 * u.times[-1:] - u.times[-2:-1]
        x = x._replace(times=np.r_[u.times, onward[:extra]], clock_name=u.clock_name)
    return x, u._replace(values=np.vstack([u.values, np.full((extra, len(u.names)), np.nan)]))


def _rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return some rows. Each column stays together in memory, which makes a long fit quicker."""
    if len(rows) and (np.diff(rows) == 1).all():
        return values[rows[0] : rows[-1] + 1]
    return np.take(values.T, rows, axis=1).T


def _whole_steps(x: _Series, u: _Series) -> Log:
    has_x = np.isfinite(x.values).all(1)
    has_u = np.isfinite(u.values).all(1)
    if x.times is None:
        is_filled = np.isfinite(x.values).any(1) | np.isfinite(u.values).any(1)
        rows = int(np.flatnonzero(is_filled).max(initial=-1)) + 1  # a file may end in empty lines
        timing = clock.consecutive(rows)
    else:
        timing = clock.timing(x.clock_name, x.times)
    if x.run is not None:
        timing = clock.parted(timing, x.run, x.times)
    now = timing.order[:-1]
    then = timing.order[1:]
    is_whole = timing.is_step & has_x[now] & has_u[now] & has_x[then]
    now = now[is_whole]
    then = then[is_whole]
    return Log(
        x=_rows(x.values, now),
        u=_rows(u.values, now),
        next_x=_rows(x.values, then),
        continues=np.r_[False, is_whole[:-1]][: len(is_whole)][is_whole],
        states=x.names,
        inputs=u.names,
        dt=timing.dt,
        rows=len(timing.order),
        runs=timing.restarts + 1,
        gaps=timing.gaps,
        missing=int(np.sum(timing.is_step & ~is_whole)),
    )


def _check_one_rate(lengths: Sequence[float | None], what: str) -> None:
    known = [dt for dt in lengths if dt is not None]
    if known and max(known) > (1 + _ONE_RATE) * min(known):
        raise InputError(
            f"{what} have two rates: their steps are {min(known):.4g} and {max(known):.4g} long. "
            "Resample them to one."
        )


def _check_same_columns(first: Log, other: Log) -> None:
    """Runs may call their columns something else altogether, but not mix up the same names."""
    for ours, theirs in (first.states, other.states), (first.inputs, other.inputs):
        if ours != theirs and set(ours) & set(theirs):
            raise InputError(
                f"One run has the columns {', '.join(ours)}, and another {', '.join(theirs)}. Give "
                "them the same names, and pick them with states= and inputs=."
            )
    points = (log.operating_point and np.concatenate(log.operating_point) for log in (first, other))
    if not np.array_equal(*points):  # type: ignore[arg-type]
        raise InputError("The logs were given different operating points. Give one for all.")


def _together(logs: list[Log]) -> Log:
    first, *others = logs
    if not others:
        return first
    if len({(len(log.states), len(log.inputs)) for log in logs}) > 1:
        raise InputError("The runs differ in their numbers of states or of inputs.")
    for other in others:
        _check_same_columns(first, other)
    _check_one_rate([log.dt for log in logs], "The runs")
    joined = {
        k: np.concatenate([getattr(log, k) for log in logs])
        for k in ("x", "u", "next_x", "continues")
    }
    counts = {k: sum(getattr(log, k) for log in logs) for k in ("rows", "runs", "gaps", "missing")}
    changes: dict[str, Any] = {**joined, **counts}
    return dataclasses.replace(first, **changes)


def read(source: Any, asked: Asked, dayfirst: bool | None = None, sheet: str | None = None) -> Log:
    """Read a log whose columns are asked for in this way."""
    log = _together(list(_Reader(asked, dayfirst, sheet).runs(source)))
    check_enough(log, 1, "any use")
    return log


def read_log(
    source: Any,
    states: Any = None,
    inputs: Any = None,
    time: Any = None,
    *,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    operating_point: tuple[Any, Any] | None = None,
) -> Log:
    """Read recorded states and inputs as a set of whole steps.

    A gap in the clock, a missing cell or the start of another run loses only the steps that it
    touches. They are counted in the result.

    Args:
        source: A CSV, Excel, .mat or .npz file, by its path or open; a DataFrame, a dict of
            series or an array; a response of python-control; a tuple (x, u) or (x, u, next x) of
            arrays, tables or files, which are joined by time if both have a clock; or a list or
            an iterator of these, or of logs, one a run.
        states: The states' columns, by name or by place. None, the default, takes those called
            x, x1, x2 and so on.
        inputs: The inputs' columns. None takes those called u, u1, u2 and so on.
        time: The clock's column, or two for a date and a time. It may hold numbers, dates or
            times of day. None looks for a usual name, and False takes the rows as consecutive.
        dayfirst: Whether 01/03/2024 is in March. It is needed only where it changes the steps.
        sheet: The sheet of a workbook that has several; None.
        operating_point: The (x, u) from which the plant's are measured. None, the default, has
            it fitted.

    Returns:
        A `Log`, for `identify` or for a learner's `data=`.

    Raises:
        InputError: If a column is not there, the sampling is uneven or has two rates, no step is
            whole, or the file has more than 512 MiB.

    Example:
        >>> table = {"Time": [0, 1, 2, 4, 5], "level": [1, 2, 3, 5, 4], "valve": [1, 1, 0, 0, 1]}
        >>> log = jaxlqr.read_log(table, states=["level"], inputs=["valve"], time="Time")
        >>> len(log), log.gaps
        (3, 1)
    """
    log = read(source, Asked(states, inputs, None if time is True else time), dayfirst, sheet)
    if operating_point is None:
        return log
    if not isinstance(operating_point, tuple | list) or len(operating_point) != 2:
        raise InputError("operating_point must be a pair (x, u).")
    parts = []
    for value, names in zip(operating_point, (log.states, log.inputs), strict=True):
        part = checks.array("operating_point", value)
        part = np.full(len(names), part) if part.ndim == 0 else part
        checks.check_shape(
            "operating_point", part, (len(names),), f"it is about {', '.join(names)}"
        )
        parts.append(part)
    return dataclasses.replace(log, operating_point=OperatingPoint(*parts))
