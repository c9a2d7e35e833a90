"""A log as a learner's `data`: screened, and measured from its operating point."""

from typing import Any

import numpy as np

from jaxlqr._base.errors import InputError, warn
from jaxlqr.readers.logs.screening.screen import screened
from jaxlqr.readers.logs.steps import (
    Log,
    OperatingPoint,
    of_outputs,
    operating_point,
    regress,
    summary,
)

_PLAIN_OFFSET = 6.0  # standard errors, which chance does not reach
_ROUNDING = 1e-9  # of a state's size
_FEWEST_TO_TEST = 20  # degrees of freedom


def _warn_of_offset(log: Log, point: OperatingPoint) -> None:
    """Warn if the data do not rest at the point from which they are measured."""
    fit = regress(log)
    z = np.concatenate(point)
    if fit.freedom < _FEWEST_TO_TEST or not fit.told.all():
        return
    drift = fit.model @ z + fit.offset - point.x
    away = z - fit.mean
    error = np.sqrt(np.diag(fit.covariance) * (1 / len(log) + away @ fit.inverse_gram @ away))
    if np.any(np.abs(drift) > _PLAIN_OFFSET * error + _ROUNDING * np.abs(log.x).max(0)):
        steady = operating_point(log, fit)
        warn(
            "The log has an offset, which a fit without one takes for dynamics: its plant rests "
            f"near x = {np.round(steady.x, 4)} and u = {np.round(steady.u, 4)}. Give "
            "data=jaxlqr.read_log(...), which fits the operating point."
        )


def as_log(data: Any, n: int, m: int, *, outputs: bool = False) -> Log:
    """Return a log of n states or outputs and m inputs, given anything that `read_log` takes."""
    if not isinstance(data, Log):
        from jaxlqr.readers.logs import reading  # pandas is slow to import

        data = reading.read(data, reading.Asked(sizes=(n, m), outputs=outputs))
        if data.gaps or data.missing:
            warn(f"Only the whole steps of the data are used. {summary(data)}")
    if data.outputs and not outputs:
        raise InputError(
            "The log is of outputs, and this learner needs the whole state. Give it to "
            "controllers.lqg or hint_response, or read it with states=."
        )
    word = "outputs" if outputs else "states"
    if (len(data.states), len(data.inputs)) != (n, m):
        raise InputError(
            f"The log has the {word} {', '.join(data.states)} and the inputs "
            f"{', '.join(data.inputs)}, but K0 has shape {(m, n)}: it needs {n} {word} and {m} "
            f"inputs."
        )
    return of_outputs(data) if outputs else data


def steps_of(data: Any, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return z = (x, u) and the next state, by step. All but a `Log` are measured from zero."""
    screen = screened(as_log(data, n, m))
    for note in screen.notes:
        warn(note)
    log = screen.log
    zero = OperatingPoint(np.zeros(n), np.zeros(m))
    point = data.operating_point if isinstance(data, Log) else zero
    if point is None:
        point = operating_point(log)
    else:
        _warn_of_offset(log, point)
    return np.hstack([log.x - point.x, log.u - point.u]), log.next_x - point.x
