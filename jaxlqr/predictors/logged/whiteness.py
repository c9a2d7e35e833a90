"""The test of a model's residuals against the past."""

import numpy as np
import scipy.special

from jaxlqr.predictors.logged.stretches import Stretches

FALSE_ALARMS = 0.01  # the chance that white residuals are called coloured
_LAGS = 32
_MOST_COLUMNS = 200
_STEPS_FOR_COLUMN = 10
_FLAT = 1e-8  # of a variance, below which a direction of the past tells nothing


def whiteness(data: Stretches, residuals: np.ndarray, noise: np.ndarray) -> float:
    """Return the chance that white residuals would follow the past of e and u as these do.

    Feedback makes an input follow earlier residuals, but never a residual an earlier input.
    """
    p = data.p
    is_known = np.isfinite(residuals[:, 0])
    steps, signals = int(is_known.sum()), data.z.shape[1]
    room = min(_MOST_COLUMNS, steps // _STEPS_FOR_COLUMN) // signals
    lags = max(min(_LAGS, room, data.typical), 1)
    # One stretch may tell of the next one's first state, so zeros keep them apart.
    places = np.arange(len(data.z)) + lags * np.repeat(np.arange(len(data.starts)), data.lengths)
    places = places[is_known]
    e, past = np.zeros((places[-1] + 2, p)), np.zeros((places[-1] + 2, signals))
    e[places] = residuals[is_known] @ np.linalg.inv(np.linalg.cholesky(noise)).T
    past[places + 1, :p], past[places, p:] = e[places], data.z[is_known, p:]
    ends = [slice(None, len(e) - lag) for lag in range(lags)]
    cross = np.vstack([past[end].T @ e[lag:] for lag, end in enumerate(ends)])
    own = np.array([past[lag:].T @ past[end] for lag, end in enumerate(ends)])
    apart = np.subtract.outer(np.arange(lags), np.arange(lags))
    gram = np.where(
        apart[..., None, None] <= 0, own[np.abs(apart)], own[np.abs(apart)].swapaxes(2, 3)
    )
    gram = gram.swapaxes(1, 2).reshape(len(cross), -1) + _FLAT * steps * np.eye(len(cross))
    statistic = np.sum(cross * np.linalg.solve(gram, cross))
    return float(scipy.special.chdtrc(cross.size, statistic))
