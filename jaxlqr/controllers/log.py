"""A log that was recorded beforehand, as the sums that a fit needs."""

from typing import Any, NamedTuple

import numpy as np

from jaxlqr.core import checks
from jaxlqr.core.checks import Matrix
from jaxlqr.core.errors import InputError
from jaxlqr.core.lanes import namespace


class Log(NamedTuple):
    """Its size does not depend on the log's length."""

    steps: Any
    zz: Matrix  # Σ z zᵀ, for z = (x, u)
    next_z: Matrix  # Σ x[t+1] zᵀ


def _series(name: str, value: Any) -> Matrix:
    rows: Any
    if not checks.is_traced(value):
        try:
            rows = np.ma.filled(np.ma.asarray(value, float), np.nan) if np.isrealobj(value) else ()
        except (TypeError, ValueError):
            rows = ()
        for row, *_ in np.argwhere(~np.isfinite(np.atleast_1d(rows)))[:1]:
            raise InputError(
                f"Row {row} of the log's {name} (counting from 0) holds NaN or an infinite value. "
                "Give the part of the log before it, or after it."
            )
    rows = checks.array(f"The log's {name}", value)
    if rows.ndim not in (1, 2) or not rows.size:
        raise InputError(f"The log's {name} needs a row for each step, but has shape {rows.shape}.")
    return rows.reshape(len(rows), -1)


def as_log(data: Any, n: int, m: int) -> Log:
    """Return the sums of a pair (x, u) with a row for each step. x may have one more row."""
    if isinstance(data, tuple | list) and len(data) == 3 and np.ndim(data[0]) == 0:
        return Log(*(checks.array("data", part) for part in data))  # as it was stored
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError(
            "data must be a pair (x, u) of states and inputs, with a row for each step."
        )
    x, u = map(_series, "xu", data)
    for name, rows, width in ("x", x, n), ("u", u, m):
        reason = f"K0 has shape {(m, n)}, and each step is a row"
        wanted = (
            (rows.shape[1], width) if len(rows) == width != rows.shape[1] else (len(rows), width)
        )
        checks.check_shape(f"The log's {name}", rows, wanted, reason)
    if len(x) - len(u) not in (0, 1) or len(x) < 2:
        raise InputError(
            f"The log's lengths do not match: x has {len(x)} rows and u has {len(u)}. x needs two "
            "or more, and as many as u or one more."
        )
    z = namespace(x, u).hstack([x[:-1], u[: len(x) - 1]])
    z = z if checks.is_traced(z) else z.astype(np.float64)
    return Log(float(len(z)), z.T @ z, x[1:].T @ z)
