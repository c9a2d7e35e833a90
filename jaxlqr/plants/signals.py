"""Vectors that are given for every step: a load, or a target. A constant one is a plain array."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, naming, unknown
from jaxlqr._base.node import POSITIVE, Node, Range, real, static
from jaxlqr._base.types import Given, Matrix, Real, Vector, given
from jaxlqr._base.user_code import in_scope
from jaxlqr._kernels.lanes import namespace

_SPOT_CHECKS = 3  # steps at which a function that was traced is also called as it is


class Signal(Node):
    """A number or a vector for each step."""

    def rows(self, times: np.ndarray, horizon: int) -> Matrix:
        """Return a row for each of some consecutive steps.

        Past the horizon, a signal that has ended keeps its last value.
        """
        raise NotImplementedError


class Recording(Signal):
    """Row t − 1 of `values` belongs to step t."""

    values: Given[Matrix] = dataclasses.field(metadata={"bulky": True})
    repeat: bool = static(default=False)

    def rows(self, times: np.ndarray, horizon: int) -> Matrix:
        length = len(self.values)
        if self.repeat:
            return self.values[(times - 1) % length]
        needed = min(int(times[-1]), horizon)
        if length < needed:
            raise InputError(
                f"The recording has {length:,} rows, and the run needs one for each of {needed:,} "
                "steps. Shorten the horizon, or give repeat=True to play it again and again."
            )
        return self.values[np.minimum(times, length) - 1]


class Sine(Signal):
    """mean + amplitude · sin(2π t / period + phase), as a study file states it."""

    amplitude: Given[Vector]
    period: Real = real(POSITIVE, default=100.0)
    phase: Real = real(Range(), default=0.0)
    mean: Given[Vector] = given(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**_alike(amplitude=self.amplitude, mean=self.mean))

    def rows(self, times: np.ndarray, horizon: int) -> Matrix:
        angles = 2 * np.pi * times[:, None] / self.period + self.phase
        return self.mean + self.amplitude * namespace(angles).sin(angles)


class Step(Signal):
    """`before` until step `at`, and `after` from it on, as a study file states it."""

    after: Given[Vector]
    at: int = static()
    before: Given[Vector] = given(0.0)

    def __post_init__(self) -> None:
        self._set(at=checks.whole("at", self.at), **_alike(after=self.after, before=self.before))

    def rows(self, times: np.ndarray, horizon: int) -> Matrix:
        return namespace(self).where(times[:, None] < self.at, self.before, self.after)


def _alike(**values: Any) -> dict[str, Vector]:
    """Return numbers, or lists of one length."""
    arrays = {name: checks.array(name, value) for name, value in values.items()}
    shapes = {array.shape for array in arrays.values() if array.ndim}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise InputError(f"{' and '.join(arrays)} must be numbers, or lists of one length.")
    return arrays


class FunctionOfTime(Signal):
    """A user's function of the step."""

    function: Callable[[int], Any] = static()

    def rows(self, times: np.ndarray, horizon: int) -> Matrix:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            first = in_scope(self.function)(int(times[0]))
            is_jax = namespace(first) is jnp and len(times) > 1
            rows = self._at_once(times) if is_jax else None
            rows = self._one_by_one(times, horizon) if rows is None else rows
        return rows if checks.is_traced(rows) else _finite(np.array(rows), times, horizon)

    def _value(self, t: Any) -> Vector:
        value = self.function(t)
        is_jax = isinstance(value, jax.Array) or (type(value) is list and checks.is_traced(value))
        value = (jnp if is_jax else np).asarray(value)
        if value.dtype.kind not in "biuf" or value.size != max(value.shape, default=1):
            raise InputError(
                f"The function must return a number or a vector, but it returned {value!r:.60}."
            )
        return value.astype(float).reshape(-1)

    def _at_once(self, times: np.ndarray) -> Matrix | None:
        """Trace it, unless it cannot be traced, or then gives other values than when called."""
        try:
            rows = in_scope(jax.vmap(self._value))(jnp.asarray(times))
        except Exception:  # called with each step, it works, or reports its own fault
            return None
        places = () if checks.is_traced(rows) else np.linspace(0, len(times) - 1, _SPOT_CHECKS)
        for place in map(int, places):
            called = np.asarray(in_scope(self._value)(int(times[place])))
            if not np.allclose(rows[place], called, 1e-12, 1e-12 * np.abs(called).max(), True):
                return None
        return rows

    def _one_by_one(self, times: np.ndarray, horizon: int) -> Matrix:
        def every() -> list[Vector]:
            values: list[Vector] = []
            for t in times.tolist():
                try:
                    values.append(self._value(t))
                except Exception:
                    if t <= horizon:
                        raise
                    break
            return values

        values = in_scope(every)()
        if len({value.shape for value in values}) > 1:
            values = np.broadcast_arrays(*values) if _are_numbers_or_alike(values) else []  # type: ignore[assignment]
        if not values:
            raise InputError("The function returns vectors of different lengths. Keep one length.")
        is_traced = any(isinstance(value, jax.core.Tracer) for value in values)
        rows = (jnp if is_traced else np).array(values)
        return rows[np.minimum(np.arange(len(times)), len(values) - 1)]


def _are_numbers_or_alike(values: list[Vector]) -> bool:
    return len({len(value) for value in values} - {1}) == 1


def _finite(rows: np.ndarray, times: np.ndarray, horizon: int) -> np.ndarray:
    """Refuse rows that are not finite within the horizon. Past it, the signal ends there."""
    is_bad = ~np.isfinite(rows).all(1)
    if is_bad.any():
        place = int(is_bad.argmax())
        if times[place] <= horizon:
            raise InputError(f"The function returns {rows[place]} at step {times[place]:,}.")
        rows[place:] = rows[place - 1]
    return rows


def _columns_of_log(log: Any, names: list[str]) -> np.ndarray:
    breaks = np.flatnonzero(~log.continues[1:]) + 1
    if len(breaks) or log.missing:
        where = f"after {breaks[0]:,} steps" if len(breaks) else "at its start or its end"
        raise InputError(
            f"The log breaks off {where}, and a signal needs a value for every step. Fill its "
            "gaps, or cut it there."
        )
    series = dict(zip(log.inputs, log.u.T, strict=True))
    series |= dict(zip(log.states, np.vstack([log.x, log.next_x[-1:]]).T, strict=True))
    has_input = any(name not in log.states for name in names)  # which lacks the last row
    return _columns(
        {name: rows[: len(log) + 1 - has_input] for name, rows in series.items()}, names
    )


def _columns(table: Any, names: list[str]) -> np.ndarray:
    if not hasattr(table, "keys"):
        raise InputError("column picks from a log, a DataFrame or a dict, and this is none.")
    for name in names:
        if name not in table:
            raise unknown("column", name, map(str, table.keys()))
    columns = [_recorded(table[name]) for name in names]
    if any(column.ndim != 1 or len(column) != len(columns[0]) for column in columns):
        shapes = ", ".join(str(column.shape) for column in columns)
        raise InputError(
            f"Each name must give one column, and all of one length, but the shapes are {shapes}. "
            "Is a name used twice?"
        )
    return np.stack(columns, axis=1)


def _recorded(value: Any) -> Matrix:
    with checks.reading_a_log():
        return checks.array("It", value)


def as_signal(name: str, value: Any, width: int, column: Any, repeat: bool) -> Signal | Vector:
    """Return a user's signal, for vectors of this width. A constant one is an array."""
    with naming(name):
        if isinstance(value, str | os.PathLike):
            raise InputError(
                f"It is {value!r:.60}, and no numbers. Read a file first, with jaxlqr.read_log or "
                'pandas, or in a study file give kind = "recording".'
            )
        is_log = hasattr(value, "continues")
        if column is not None:
            names = list(column) if isinstance(column, list | tuple) else [column]
            value = (_columns_of_log if is_log else _columns)(value, names)
        elif is_log:
            choices = ", ".join(map(repr, (*value.states, *value.inputs)))
            raise InputError(f"It is a log, so say which column= to take: {choices}.")
        if isinstance(value, Signal):
            return value
        if callable(value):
            return FunctionOfTime(value)
        values = _recorded(value)
        is_series = hasattr(value, "index") and not isinstance(value, list | tuple)
        if values.ndim == 0 or (values.shape == (width,) and not (is_series and width == 1)):
            if repeat and values.size > 1:
                raise InputError(
                    f"{width} numbers are a constant here, which cannot repeat. Give a row for "
                    "each step, or say with into= how one column enters the states."
                )
            return values
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim > 2 or not len(values):
            raise InputError(f"It has shape {values.shape}, but must have a row for each step.")
        return Recording(values, repeat)
