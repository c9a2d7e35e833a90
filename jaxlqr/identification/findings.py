"""What a log could not tell, in words."""

from collections.abc import Iterator

import numpy as np
import scipy.special

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs.steps import Log, Regression

_FALSE_ALARMS = 0.02  # the chance that white residuals are called coloured, over all states
_SENSOR = -0.2  # a lag-one correlation below this points to the sensor; pure sensor noise has −½
_CLEAR = 2.0  # standard errors, within which an entry of B may well be zero


def check_states(log: Log, fit: Regression) -> None:
    """Refuse states that tell nothing of their own."""
    for name, is_told, spread in zip(log.states, fit.told, fit.spread, strict=False):
        if not is_told:
            fault = "is a combination of the states before it" if spread else "never moved"
            raise InputError(f"The state {name} {fault}, so A cannot be told. Leave it out.")


def lag_one(log: Log, fit: Regression) -> np.ndarray:
    """Return each state's correlation between one residual and the next, or NaN for none."""
    residuals = fit.residuals
    follows = log.continues[1:].astype(float)
    products = np.einsum("t,ti,ti->i", follows, residuals[1:], residuals[:-1])
    with np.errstate(invalid="ignore", divide="ignore"):
        return products / follows.sum() / np.einsum("ti,ti->i", residuals, residuals) * len(log)


def is_coloured(log: Log, correlations: np.ndarray) -> np.ndarray:
    """Say which states' residuals are not white."""
    level = -scipy.special.ndtri(_FALSE_ALARMS / 2 / len(correlations))
    return np.abs(correlations) * np.sqrt(log.continues.sum()) > level


def _about_inputs(log: Log, fit: Regression, stderr: np.ndarray) -> Iterator[str]:
    n = len(log.states)
    for k, name in enumerate(log.inputs, n):
        if not fit.spread[k]:
            yield (
                f"The input {name} never moved: it stayed at {fit.mean[k]:.6g}. Its column of B is "
                "unknown, and is set to zero."
            )
        elif not fit.told[k]:
            yield (
                f"The input {name} moved only with the state or with other inputs, as under "
                "feedback. Its column of B is unknown, and is set to zero; its effect is counted "
                "in the other columns. Log again with a small random signal added to it."
            )
        elif np.all(np.abs(fit.model[:, k]) < _CLEAR * stderr[:, k]):
            yield f"The effect of the input {name} is within its error of zero. Move it more."
    if not fit.told[n:].any():
        yield "B cannot be told from this log: no input moved on its own. Log again while they do."


def notes(log: Log, fit: Regression, stderr: np.ndarray, correlations: np.ndarray) -> list[str]:
    """Return a sentence for each doubt."""
    found = list(_about_inputs(log, fit, stderr))
    coloured = is_coloured(log, correlations)

    def listed(chosen: np.ndarray) -> str:
        return ", ".join(
            f"{correlations[k]:.2f} for {log.states[k]}" for k in np.flatnonzero(chosen)
        )

    noisy = coloured & (correlations < _SENSOR)
    if noisy.any():
        found.append(
            "The residuals point to noise in the sensor: their lag-one correlation is "
            f"{listed(noisy)}, and sensor noise alone gives −0.5. The fit is then biased, its "
            "errors are not to be trusted, and the state is not fully observed. Use a longer step, "
            "or a finer sensor."
        )
    other = coloured & ~noisy
    if other.any():
        found.append(
            f"The residuals are not white: their lag-one correlation is {listed(other)}. A state, "
            "an input or a delay may be missing, and the fit's errors are not to be trusted."
        )
    return found
