"""Steps beyond the bound that a clean log may hold all the same."""

import numpy as np

from jaxlqr.readers.logs.screening.bounds import Steps, bounds, frozen, noise
from jaxlqr.readers.logs.screening.fillers import filled_inputs
from jaxlqr.readers.logs.screening.first_fit import Fit, weighted_fit
from jaxlqr.readers.logs.screening.readings import before_gap

GAP = 4.0  # the ratio of two neighbouring sizes that parts a tail from what lies beyond it
_WORSE = 2.0  # how much more steps may spoil the fit of the trusted ones


def _tail(steps: Steps, fit: Fit, residuals: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Say which steps beyond the bound are only the heavy tail of the noise.

    Such a tail has no wide gap, and what it does to the state lasts. A false reading is
    taken back by the next step.
    """
    beyond = excess > 1
    size = excess.max(1)
    is_filled = (beyond & ~steps.moved).any(axis=1) | filled_inputs(steps, size > 1).any(axis=1)
    may_be = (size > 1) & ~steps.is_far & ~is_filled & ~steps.is_last
    tail = may_be & (size <= before_gap(size[may_be], size[size <= 1].max(initial=0), GAP))
    worst = excess.argmax(1)[1:, None]
    second, both = (
        np.take_along_axis(values, worst, 1)[:, 0]
        for values in (residuals[1:], residuals[1:] + residuals[:-1] @ fit.model[: steps.n])
    )
    undoes = steps.follows[1:] & (size[:-1] > 1) & (np.abs(both) < np.abs(second) / 3)
    is_spike = np.r_[undoes, False] | np.r_[False, undoes]
    return tail & (2 * is_spike[tail].sum() <= tail.sum())


def pardoned(
    steps: Steps, fit: Fit, excess: np.ndarray, out: np.ndarray, trusted: np.ndarray
) -> np.ndarray:
    """Return those of the steps that are `out` that may stay."""
    before = fit.residuals(steps.z, steps.y)
    # A log that mostly rests shows little of its plant there, and a noisy sensor then biases
    # the fit against the few steps that show more. One plant still makes them all.
    doubted = out & ~steps.is_unreached & ~steps.far_z[:, steps.n :].any(axis=1)
    doubted &= ~(frozen(steps, fit, before, trusted) > 1).any(axis=1)
    wider = weighted_fit(steps.z, steps.y, (doubted | ~out) * 1.0)
    after = wider.residuals(steps.z, steps.y)
    is_as_good = noise(steps, after, trusted) <= _WORSE * noise(steps, before, trusted)
    is_within = np.abs(after) <= bounds(steps, wider, after, trusted)
    if doubted.any() and is_as_good.all() and is_within[doubted | ~out].all():
        return doubted
    # Noise is what no fit explains. Steps that would make it another plant are no tail.
    tail = out & _tail(steps, fit, before, excess)
    after = weighted_fit(steps.z, steps.y, (tail | ~out) * 1.0).residuals(steps.z, steps.y)
    scale = noise(steps, before, trusted) + 1e-300
    left, whole = (np.square(residuals[tail] / scale).sum() for residuals in (after, before))
    is_as_good = noise(steps, after, trusted) <= _WORSE * scale
    return tail & (_WORSE * left > whole) & is_as_good.all()
