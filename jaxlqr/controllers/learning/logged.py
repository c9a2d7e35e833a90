"""Steps that were recorded beforehand, as the sums that a fit needs."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxlqr._base import checks
from jaxlqr._base.types import Matrix, Real


class LoggedSums(NamedTuple):
    """Its size does not depend on the log's length."""

    steps: Real
    zz: Matrix  # Σ z zᵀ, for z = (x, u)
    next_z: Matrix  # Σ x[t+1] zᵀ


def _sums(z: Matrix, next_x: Matrix) -> LoggedSums:
    return LoggedSums(float(len(z)), z.T @ z, next_x.T @ z)


def _traced_pair(data: Any, n: int, m: int) -> LoggedSums:
    x, u = (jnp.reshape(part, (len(part), -1)) for part in data)
    checks.check_shape("The log's x", x, (len(x), n), "each step is a row")
    checks.check_shape("The log's u", u, (len(x) - (len(u) < len(x)), m), "each step is a row")
    return _sums(jnp.hstack([x[:-1], u[: len(x) - 1]]), x[1:])


def as_logged(data: Any, n: int, m: int) -> LoggedSums:
    """Return the sums of a learner's `data`."""
    if is_stored(data, len(LoggedSums._fields)):
        return LoggedSums(*(checks.array("data", part) for part in data))
    if isinstance(data, tuple | list) and len(data) == 2 and checks.is_traced(data):
        return _traced_pair(data, n, m)
    from jaxlqr.readers.logs.prior_data import steps_of  # the readers are slow to import

    return _sums(*steps_of(data, n, m))


def is_stored(data: Any, fields: int) -> bool:
    """Tell sums as they were stored, which begin with their count of steps, from a log."""
    if not (isinstance(data, tuple | list) and len(data) == fields):
        return False
    return isinstance(data[0], int | float) or getattr(data[0], "shape", None) == ()
