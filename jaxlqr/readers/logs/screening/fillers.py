"""Values that are at fault wherever they stand, as a sensor's fillers are."""

import numpy as np
import scipy.special

from jaxlqr.readers.logs.screening.bounds import Steps
from jaxlqr.readers.logs.screening.readings import MOST_FILLERS


def false_readings(steps: Steps, beyond: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the false readings of (x, u) and of the next x, given the residuals too large.

    The steps within a burst may look possible, and would then outweigh all the others. A
    state's value is false if more impossible steps touch it than possible ones lead to or
    from it.
    """
    is_beyond = np.asarray(beyond.any(axis=1))
    false_z = steps.far_z & is_beyond[:, None]
    false_z[:, : steps.n] &= beyond
    false_y = np.zeros_like(beyond)
    for k in np.flatnonzero(beyond.any(axis=0)):
        ends = np.r_[steps.z[:, k], steps.y[:, k]]
        far = np.r_[steps.far_z[:, k], steps.far_y[:, k]]
        codes = np.unique(ends, return_inverse=True)[1]
        against = np.tile(beyond[:, k], 2)
        support = np.tile(steps.moved[:, k] & ~beyond[:, k], 2) & ~far
        doubt = np.where(far, np.inf, np.bincount(codes, against * 1.0 - support)[codes])
        # Each step is laid to the more doubtful of its two ends, and to a far one above all.
        against &= (doubt >= np.roll(doubt, len(beyond))) & (far | ~np.tile(steps.is_far, 2))
        votes = np.bincount(codes, against * 1.0 - support)
        false_z[:, k], false_y[:, k] = (votes > 0)[codes].reshape(2, -1)
    false_z[:, steps.n :] |= filled_inputs(steps, is_beyond)
    return false_z, false_y


def filled_inputs(steps: Steps, is_beyond: np.ndarray) -> np.ndarray:
    """Find an input's values at which too many steps are impossible for it to be chance."""
    found = np.zeros((len(steps.z), steps.z.shape[1] - steps.n), bool)
    for k, column in enumerate(steps.z.T[steps.n :]) if is_beyond.any() else ():
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        against = np.bincount(codes[is_beyond], minlength=len(counts))
        elsewhere = (against.sum() - against + 1) / (counts.sum() - counts + 2)
        by_chance = scipy.special.bdtrc(against - 1, counts, elsewhere)
        is_filler = (by_chance < steps.chance / 10) & (4 * against > counts)
        # Where an input has but a few levels, the noise may just be larger at one.
        found[:, k] = is_filler[codes] & (len(counts) > MOST_FILLERS)
    return found
