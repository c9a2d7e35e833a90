"""What a log could not tell, in words."""

from collections.abc import Container, Iterator

import numpy as np
import scipy.special

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs.screening.readings import isolated
from jaxlqr.readers.logs.steps import Log, Regression, origin_of

_FALSE_ALARMS = 0.02  # the chance that white residuals are called coloured, over all states
_SENSOR = -0.2  # a lag-one correlation below this points to the sensor; pure sensor noise has −½
_CLEAR = 2.0  # standard errors, within which an entry of B may well be zero
_EXACT = 1e-5  # of a state's usual move: residuals below this are the data's last digits
_ROUNDING = 1e-14  # and the same, of the state's size
_LOOKED_AT = 5000  # steps, for the usual move


def check_states(log: Log, fit: Regression) -> None:
    """Refuse states that tell nothing of their own."""
    for name, is_told, spread in zip(log.states, fit.told, fit.spread, strict=False):
        if not is_told:
            fault = "is a combination of the states before it" if spread else "never moved"
            raise InputError(f"The state {name} {fault}, so A cannot be told. Leave it out.")


def lag_one(log: Log, fit: Regression) -> np.ndarray:
    """Return each state's correlation between one residual and the next, or NaN for none.

    Data with no noise have none: their rounding may follow any pattern.
    """
    residuals = fit.residuals
    follows = log.continues[1:]
    breaks = np.flatnonzero(~follows)
    products = np.einsum("ti,ti->i", residuals[1:], residuals[:-1])
    products -= np.einsum("ti,ti->i", residuals[breaks + 1], residuals[breaks])
    squares = np.einsum("ti,ti->i", residuals, residuals) / len(log)
    n = len(log.states)
    move = np.median(np.abs(log.next_x[:_LOOKED_AT] - log.x[:_LOOKED_AT]), axis=0)
    terms = np.abs(fit.model) @ (np.abs(fit.mean) + fit.spread) + fit.spread[:n]
    is_exact = np.sqrt(squares) <= _EXACT * move + _ROUNDING * terms
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(is_exact | ~follows.any(), np.nan, products / follows.sum() / squares)


def is_coloured(log: Log, correlations: np.ndarray) -> np.ndarray:
    """Say which states' residuals are not white."""
    level = -scipy.special.ndtri(_FALSE_ALARMS / 2 / len(correlations))
    return np.abs(correlations) * np.sqrt(log.continues.sum()) > level


def _about_weak(log: Log, k: int) -> str:
    note = f"The effect of the input {log.inputs[k]} is within its error of zero."
    far = np.flatnonzero(isolated(log.u[:, k]))
    if not len(far):
        return f"{note} Move it more."
    origin = origin_of(log)
    return (
        f"{note} It reads {log.u[far[0], k]:.6g} at {origin.describe(origin.u[far[0]])}, far from "
        "its other values. If that is a filler, empty the cell. If not, move the input more."
    )


def _about_inputs(
    log: Log, fit: Regression, stderr: np.ndarray, late: Container[str]
) -> Iterator[str]:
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
        elif name not in late and np.all(np.abs(fit.model[:, k]) < _CLEAR * stderr[:, k]):
            yield _about_weak(log, k - n)
    if not fit.told[n:].any():
        yield "B cannot be told from this log: no input moved on its own. Log again while they do."


def notes(
    log: Log, fit: Regression, stderr: np.ndarray, correlations: np.ndarray, late: Container[str]
) -> list[str]:
    """Return a sentence for each doubt. Those about the `late` inputs have been given."""
    found = list(_about_inputs(log, fit, stderr, late))
    coloured = is_coloured(log, correlations)

    def listed(chosen: np.ndarray) -> str:
        return ", ".join(
            f"{correlations[k]:.2f} for {log.states[k]}" for k in np.flatnonzero(chosen)
        )

    way = (
        f"Fit these columns as outputs, which allows for that: outputs={list(log.states)} in "
        "read_log, or --outputs in place of --states."
    )
    noisy = coloured & (correlations < _SENSOR)
    if noisy.any():
        found.append(
            "The residuals point to noise in the sensor: their lag-one correlation is "
            f"{listed(noisy)}, and sensor noise alone gives −0.5. The fit is then biased, its "
            "errors are not to be trusted, and the state is not fully observed. " + way
        )
    other = coloured & ~noisy
    if other.any():
        found.append(
            f"The residuals are not white: their lag-one correlation is {listed(other)}. A state, "
            "an input or a delay may be missing, and the fit's errors are not to be trusted. " + way
        )
    return found
