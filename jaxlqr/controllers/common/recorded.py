"""Steps that were recorded beforehand, as the sums that a fit needs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.checks import Matrix, Real
from jaxlqr._base.errors import InputError, warn
from jaxlqr.readers.logs.screening.screen import screened
from jaxlqr.readers.logs.steps import Log, OperatingPoint, operating_point, regress, summary

_PLAIN_OFFSET = 6.0  # standard errors, which chance does not reach
_ROUNDING = 1e-9  # of a state's size
_FEWEST_TO_TEST = 20  # degrees of freedom


class Recorded(NamedTuple):
    """Its size does not depend on the log's length."""

    steps: Real
    zz: Matrix  # Σ z zᵀ, for z = (x, u)
    next_z: Matrix  # Σ x[t+1] zᵀ


def _sums(z: Matrix, next_x: Matrix) -> Recorded:
    return Recorded(float(len(z)), z.T @ z, next_x.T @ z)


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


def about(log: Log, point: OperatingPoint | None) -> Recorded:
    """Return a log's sums about a point, or about the one that is fitted to it."""
    if point is None:
        point = operating_point(log)
    else:
        _warn_of_offset(log, point)
    return _sums(np.hstack([log.x - point.x, log.u - point.u]), log.next_x - point.x)


def _traced_pair(data: Any, n: int, m: int) -> Recorded:
    x, u = (jnp.reshape(part, (len(part), -1)) for part in data)
    checks.check_shape("The log's x", x, (len(x), n), "each step is a row")
    checks.check_shape("The log's u", u, (len(x) - (len(u) < len(x)), m), "each step is a row")
    return _sums(jnp.hstack([x[:-1], u[: len(x) - 1]]), x[1:])


def as_log(data: Any, n: int, m: int) -> Log:
    """Return a log of n states and m inputs, given one or anything that `read_log` takes."""
    if not isinstance(data, Log):
        from jaxlqr.readers.logs import reading  # pandas is slow to import

        data = reading.read(data, reading.Asked(sizes=(n, m)))
        if data.gaps or data.missing:
            warn(f"Only the whole steps of the data are used. {summary(data)}")
    if (len(data.states), len(data.inputs)) != (n, m):
        raise InputError(
            f"The log has the states {', '.join(data.states)} and the inputs "
            f"{', '.join(data.inputs)}, but K0 has shape {(m, n)}: it needs {n} states and {m} "
            f"inputs."
        )
    return data


def as_recorded(data: Any, n: int, m: int) -> Recorded:
    """Return the sums of a learner's `data`. All but a `Log` are measured from zero."""
    is_sequence = isinstance(data, tuple | list)
    if is_sequence and len(data) == 3 and _is_count(data[0]):
        return Recorded(*(checks.array("data", part) for part in data))  # as it was stored
    if is_sequence and len(data) == 2 and checks.is_traced(data):
        return _traced_pair(data, n, m)
    zero = OperatingPoint(np.zeros(n), np.zeros(m))
    screen = screened(as_log(data, n, m))
    for note in screen.notes:
        warn(note)
    return about(screen.log, data.operating_point if isinstance(data, Log) else zero)


def _is_count(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()
