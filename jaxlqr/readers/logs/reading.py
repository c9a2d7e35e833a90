"""`read_log`: the one reader of logs, behind Python, study files and the command line."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, naming, warn
from jaxlqr.readers.logs import channels, columns, iddata, responses
from jaxlqr.readers.logs.cells import as_numbers
from jaxlqr.readers.logs.columns import Asked
from jaxlqr.readers.logs.frames import File, as_table
from jaxlqr.readers.logs.runs import together
from jaxlqr.readers.logs.screening.wraps import unwrapped
from jaxlqr.readers.logs.series import Series, given_steps, joined, whole_steps
from jaxlqr.readers.logs.steps import (
    Log,
    OperatingPoint,
    check_enough,
    counted,
    keeping_outliers,
    of_outputs,
)
from jaxlqr.readers.logs.table import Table

_MOST_NAMED = 8  # damaged lines, in one message


def _run_of_rows(frame: pd.DataFrame, asked: Asked) -> np.ndarray | None:
    """Count the changes of the columns that tell the run. An empty cell continues the last."""
    labels = columns.run_columns(frame, asked)
    if not labels:
        return None
    codes = np.stack([pd.factorize(column.ffill())[0] for _, column in frame[labels].items()])
    return np.cumsum(np.diff(codes, prepend=codes[:, :1]).any(0))


@dataclasses.dataclass
class _Reader:
    asked: Asked
    dayfirst: bool | None
    sheet: str | None
    notes: list[str] = dataclasses.field(default_factory=list)
    damaged: int = 0

    def opened(self, source: Any) -> Table:
        table = as_table(source, self.asked.names, self.sheet)
        self.notes += table.notes
        if lines := table.damaged:
            listed = ", ".join(map(str, lines[:_MOST_NAMED])) + ", ..." * (len(lines) > _MOST_NAMED)
            self.damaged += len(lines)
            self.notes.append(
                f"Dropped {counted(len(lines), 'row')} with too few or too many cells, as a crash "
                f"leaves them: {table.source.describe(listed, several=len(lines) > 1)}."
            )
        return table

    def series(
        self, table: Table, labels: Sequence[Hashable], timed: Sequence[Hashable], letter: str
    ) -> Series:
        frame = table.frame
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
        if not timed and table.starts is not None:  # a clock tells for itself whether it ran on
            run = table.starts if run is None else run + table.starts
        name = " and ".join(map(str, timed))
        times = channels.times(table, timed, self.dayfirst) if timed else None
        return Series(values, tuple(names), times, name, run, table.source, frame.index.to_numpy())

    def table(self, source: Any) -> Log:
        """Read states and inputs from one table."""
        table, asked = iddata.named(self.opened(source), self.asked)
        if columns.names_outputs(table.frame, asked):
            asked = asked._replace(outputs=True)
        states, inputs, timed = columns.roles(table.frame, asked)
        x = self.series(table, states, timed, "y" if asked.outputs else "x")
        log = whole_steps(x, self.series(table, inputs, (), "u"))
        self.notes += channels.doubts(table.frame, asked, [*states, *inputs], x)
        return of_outputs(log) if asked.outputs else log

    def part(self, source: Any, role: str, *, has_clock: bool = True) -> Series:
        """Read the states alone, or the inputs alone."""
        table = self.opened(source)
        frame = table.frame
        given = getattr(self.asked, role)
        is_array = columns.is_nameless(frame) and not isinstance(source, File)
        asked = self.asked._replace(time=False) if is_array or not has_clock else self.asked
        timed = columns.clock_columns(frame, asked)
        count = asked.sizes and asked.sizes[role == "inputs"]
        picked = None if is_array else given  # an array's columns only take the names
        is_output = role == "states" and asked.outputs
        labels = columns.chosen(frame, "outputs" if is_output else role, picked)
        if not labels and picked is None:
            with naming(f"The log's {'outputs' if is_output else role}"):
                labels, timed = columns.by_place(frame, timed, count, asked)
        found = self.series(
            table, labels, timed, "y" if is_output else "x" if role == "states" else "u"
        )
        self.notes += channels.doubts(frame, asked, labels, found)
        is_renamed = is_array and len(columns.listed(given)) == len(labels)
        return found._replace(names=tuple(map(str, columns.listed(given)))) if is_renamed else found

    def parts(self, sources: Sequence[Any]) -> Log:
        """Read (x, u), or (x, u, next x)."""
        has_clock = len(sources) == 2
        x = self.part(sources[0], "states", has_clock=has_clock)
        u = self.part(sources[1], "inputs", has_clock=has_clock)
        if has_clock:
            return whole_steps(*joined(x, u))
        return given_steps(x, u, self.part(sources[2], "states", has_clock=False))

    def trace(self, x: pd.DataFrame, u: pd.DataFrame) -> Log:
        """Read one trace of a response of python-control."""
        log = self.parts((x, u))
        if self.asked.outputs:
            return log
        held, notes = responses.under_hold(x.to_numpy(), u.to_numpy())
        self.notes += notes
        if held is None:
            return log
        next_x = self.parts((pd.DataFrame(held, x.index, x.columns), u)).next_x
        return dataclasses.replace(log, next_x=next_x, continues=np.zeros(len(log), bool))

    def runs(self, source: Any) -> Iterator[Log]:
        """Read each run of a source."""
        if isinstance(source, Log):
            yield source
        elif all(hasattr(source, name) for name in ("t", "x", "u", "ntraces")):
            yield from (self.trace(x, u) for x, u in responses.traces(source, self.asked.outputs))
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


def read(source: Any, asked: Asked, dayfirst: bool | None = None, sheet: str | None = None) -> Log:
    """Read a log whose columns are asked for in this way."""
    reader = _Reader(asked, dayfirst, sheet)
    log = together(list(reader.runs(source)))
    notes = tuple(dict.fromkeys(reader.notes))
    for note in notes:
        warn(note)
    check_enough(log, 1, "any use")
    log = of_outputs(log) if asked.outputs else log
    return dataclasses.replace(log, damaged=log.damaged + reader.damaged, notes=log.notes + notes)


def _as_point(value: Any, log: Log) -> OperatingPoint:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError("operating_point must be a pair (x, u).")
    parts = []
    for given, names in zip(value, (log.states, log.inputs), strict=True):
        part = np.asarray(checks.array("operating_point", given))
        part = np.full(len(names), part) if part.ndim == 0 else part
        checks.check_shape(
            "operating_point", part, (len(names),), f"it is about {', '.join(names)}"
        )
        parts.append(part)
    return OperatingPoint(*parts)


def read_log(
    source: Any,
    states: Any = None,
    inputs: Any = None,
    time: Any = None,
    *,
    outputs: Any = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    operating_point: tuple[Any, Any] | None = None,
    wraps: Mapping[str, float] | None = None,
    keep_outliers: bool = False,
) -> Log:
    """Read recorded states or outputs, and inputs, as a set of whole steps.

    A gap in the clock, a missing cell, a damaged line or the start of another run loses only the
    steps that it touches. They are counted in the result.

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
        outputs: The outputs' columns, in place of `states`, if not the whole state is measured.
            True takes those called y, y1, y2 and so on, or else what would be the states. None,
            the default, does so only in a table that has such columns and no states.
        dayfirst: Whether 01/03/2024 is in March. It is needed only where it changes the steps.
        sheet: The sheet of a workbook that has several; None.
        operating_point: The (x, u) from which the plant's are measured. None, the default, has
            it fitted.
        wraps: The period of each state or output that wraps, by its name, as in {"heading": 360}.
            Its wraps are undone. None is the default.
        keep_outliers: Whether `identify` and `data=` keep the steps that the fitted plant could
            not have made. By default they name them, and leave them out.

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
    asked = Asked(states, inputs, None if time is True else time)
    if outputs is not None and outputs is not False:
        if states is not None:
            raise InputError("Give states= or outputs= (--states or --outputs), and not both.")
        asked = asked._replace(states=None if outputs is True else outputs, outputs=True)
    log = read(source, asked, dayfirst, sheet)
    if operating_point is not None:
        log = dataclasses.replace(log, operating_point=_as_point(operating_point, log))
    if wraps is not None:
        log = unwrapped(log, wraps)
    return keeping_outliers(log, keep_outliers)
