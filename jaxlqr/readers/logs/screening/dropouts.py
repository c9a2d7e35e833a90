"""Stretches of readings far from all the others, as an unplugged sensor gives them.

Only the jumps to and from such a stretch look impossible. It lies so far out that a fit bends to
it, and a slow plant then passes for an integrator. So it must not vouch for itself.
"""

import numpy as np
import scipy.special

from jaxlqr.readers.logs.screening.readings import ROUNDING
from jaxlqr.readers.logs.screening.verdict import Verdict, kept_by
from jaxlqr.readers.logs.steps import Log, only, regress

_CHANCE = 1e-6  # that two parts of one plant's log seem to be of two plants


def _main_range(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the range that holds the most steps, of those within which a state moves."""
    starts = np.flatnonzero(np.r_[True, x[1:] != y[:-1]])
    low = np.minimum.reduceat(np.minimum(x, y), starts)
    high = np.maximum.reduceat(np.maximum(x, y), starts)
    order = np.argsort(low)
    low, high = low[order], np.maximum.accumulate(high[order])
    firsts = np.flatnonzero(np.r_[True, low[1:] > high[:-1]])
    main = np.add.reduceat(np.diff(starts, append=len(x))[order], firsts).argmax()
    return low[firsts[main]], high[np.r_[firsts[1:], len(low)][main] - 1]


def _are_two_plants(log: Log, k: int, one: np.ndarray, other: np.ndarray) -> bool:
    """Say whether a state fits two sets of steps clearly better apart, by Chow's test."""
    whole, *parts = (regress(only(log, steps)) for steps in (one | other, one, other))
    if (whole.told & ~parts[0].told).any():
        return False  # an input moved only there, so the first set cannot tell what it does
    together, *each = (np.square(fit.residuals[:, k]).sum() for fit in (whole, *parts))
    freedom = max(sum(fit.freedom for fit in parts), 1)
    variance = sum(each) / freedom + (ROUNDING * whole.spread[k]) ** 2
    more = max(whole.freedom - freedom, 1)
    return bool(
        scipy.special.fdtrc(more, freedom, (together - sum(each)) / more / variance) < _CHANCE
    )


@np.errstate(all="ignore")  # a filler may be the largest number there is
def with_dropouts(log: Log, verdict: Verdict, wrapping: set[int]) -> Verdict:
    """Add the far steps to which a state jumped, if they are of another plant than the rest."""
    for k in sorted({*np.flatnonzero((verdict.excess > 1).any(axis=0)).tolist()} - wrapping):
        kept = kept_by(log, verdict.steps)
        x, y = log.x[:, k], log.next_x[:, k]
        low, high = _main_range(x[kept], y[kept])
        far_x, far_y = ((v < 2 * low - high) | (v > 2 * high - low) for v in (x, y))
        far = kept & far_x & far_y
        jumps = ~kept & (far_x != far_y)
        # Another run may well lie elsewhere. A dropout is reached from the rest by a jump.
        is_reached = np.isin(np.r_[x[jumps], y[jumps]], np.r_[x[far], y[far]]).any()
        if is_reached and _are_two_plants(log, k, kept & ~far, far):
            steps = np.flatnonzero(~kept | far)
            parts = [np.zeros((len(steps), part.shape[1]), part.dtype) for part in verdict[1:]]
            for wider, part in zip(parts, verdict[1:], strict=True):
                wider[~kept[steps]] = part
            verdict = Verdict(steps, *parts)
            verdict.false_z[:, k] |= far_x[steps]
            verdict.false_next[:, k] |= far_y[steps]
    return verdict
