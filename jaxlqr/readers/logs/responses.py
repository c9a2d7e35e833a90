"""A response of python-control as the runs of a log."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError

_EXACT = 1e-9  # a residual relative to the state's spread, which is only rounding
# The share of the squared residuals that is left once the input's slope is allowed for.
_SURE = 0.01
_LIKELY = 0.5
_ADVICE = "Simulate system.sample(dt) instead, whose input is held."


def under_hold(x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray | None, list[str]]:
    """Return the states that a held input would have reached, or None if they stand; and notes.

    python-control joins the input's samples by lines for a continuous system, and a response does
    not say of which kind its system was. But then x' = A x + B u + C (u' − u) holds exactly, with
    the A and B of a held input, so what the input's slope did can be taken out.
    """
    slope = np.diff(u, axis=0)
    z = np.hstack([x[:-1], u[:-1], slope, x[1:]])
    width = z.shape[1] - x.shape[1]
    if len(z) < width + 4 or not np.isfinite(z).all():
        return None, []
    spread = np.where(z.std(0) > 0, z.std(0), 1)
    z, y = np.split((z - z.mean(0)) / spread, [width], axis=1)
    plain, slopes = np.split(z, [width - u.shape[1]], axis=1)
    together, *apart = (np.linalg.matrix_rank(part, _EXACT * len(z)) for part in (z, plain, slopes))
    if together < sum(apart):
        return None, [
            "The input's slope follows from the state and the input, so it cannot be told whether "
            "python-control interpolated the input. It does for a continuous system, and A and B "
            f"are then wrong. {_ADVICE}"
        ]
    before = np.square(y - plain @ np.linalg.lstsq(plain, y, _EXACT)[0]).mean()
    model = np.linalg.lstsq(z, y, _EXACT)[0]
    after = np.square(y - z @ model).mean() * (len(z) - plain.shape[1] - 1) / (len(z) - width - 1)
    if before < _EXACT**2 or after > _LIKELY * before:
        return None, []
    if after > _SURE * before:
        return None, [
            "The response seems to be of a continuous system, whose input python-control "
            f"interpolates. A fit takes the input as held, and its B is then wrong. {_ADVICE}"
        ]
    effect = (slope / spread[plain.shape[1] : width]) @ model[plain.shape[1] :] * spread[width:]
    return np.vstack([x[:1], x[1:] - effect]), [
        "The response is of a continuous system, whose input python-control interpolates. Each "
        "step is corrected to what a held input would have given."
    ]


def traces(response: Any, outputs: bool) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Yield the states or the outputs, and the inputs of each trace of a response."""
    x, labels = (
        (response.y, response.output_labels) if outputs else (response.x, response.state_labels)
    )
    if x is None or response.u is None:
        raise InputError(
            "The response holds no states or no inputs. Use forced_response or "
            "input_output_response of a state-space system in discrete time, such as "
            "system.sample(dt)."
        )
    time = pd.Index(np.asarray(response.t, float), name="time")
    x, u = (np.reshape(a, (len(a), -1, len(time))) for a in (x, np.atleast_2d(response.u)))
    for trace in range(x.shape[1]):
        yield (
            pd.DataFrame(x[:, trace].T, time, labels),
            pd.DataFrame(u[:, trace].T, time, response.input_labels),
        )
