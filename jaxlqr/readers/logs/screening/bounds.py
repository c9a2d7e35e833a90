"""How large a step's residual may be.

The bound allows for Laplace noise, for the number of steps, for the fit's own error and for the
digits of the readings, so that a clean log stays within it.
"""

import numpy as np
import scipy.special

from jaxlqr.readers.logs.screening.first_fit import FirstFit
from jaxlqr.readers.logs.screening.readings import MOST_FILLERS, is_stuck, isolated, rounding
from jaxlqr.readers.logs.steps import Log

_FALSE_ALARMS = 0.002  # the chance that Laplace noise passes the bound anywhere in a log
_HUGE = 1e150  # whose square is still finite
_SELDOM = 10  # moves for each streak of equal readings
_RESTLESS = 2.0  # last digits. A state with more noise than this never keeps its reading for long.


class Steps:
    """Some steps of a log, to be judged."""

    def __init__(self, log: Log, rows: np.ndarray) -> None:
        self.z = z = np.hstack([log.x[rows], log.u[rows]]).clip(-_HUGE, _HUGE)
        self.y = y = log.next_x[rows].clip(-_HUGE, _HUGE)
        self.n = n = y.shape[1]
        # Whether each begins where the one before it here ended.
        self.follows = log.continues[rows] & (np.diff(rows, prepend=-2) == 1)
        # Whether no step of the log begins where each ends.
        self.is_last = np.r_[~log.continues[1:], True][rows]
        self.stuck = is_stuck(log.next_x != log.x, rows)
        self.chance = _FALSE_ALARMS / n / len(log)
        self.moved = y != z[:, :n]
        both = [isolated(np.r_[z[:, k], y[:, k]]).reshape(2, -1) for k in range(n)]
        self.far_z = np.column_stack([*(x for x, _ in both), *map(isolated, z.T[n:])])
        self.far_y = np.column_stack([after for _, after in both])
        self.is_far = self.far_z.any(axis=1) | self.far_y.any(axis=1)
        # A far state at the start of a run has only the step that leaves it to answer for it.
        starts_far = self.far_z[:, :n].any(axis=1) & ~self.follows
        self.is_unreached = starts_far & ~self.far_y.any(axis=1)
        self.rounding = np.array([rounding(column) for column in z.T])
        gaps = (np.diff(np.unique(column)) for column in np.vstack([z[:, :n], y]).T)
        self.quantum = np.array([gap.min() if len(gap) else 0 for gap in gaps])


def noise(steps: Steps, residuals: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Return each state's mean residual. None is known better than its sensor shows it."""
    counts = steps.moved & trusted[:, None]
    mean = np.abs(residuals).sum(0, where=counts) / counts.sum(0).clip(1)
    return np.maximum(mean, steps.quantum / 2)


def _error(steps: Steps, freedom: int) -> float:
    """The fit's error is nearly normal, and a deviation is at most √2 times the mean size."""
    return -np.sqrt(2) * scipy.special.stdtrit(freedom, _FALSE_ALARMS / steps.n / 2)


def _freedom(fit: FirstFit, trusted: np.ndarray) -> int:
    return max(trusted.sum() - fit.whitening.shape[1] - 1, 1)


def bounds(
    steps: Steps,
    fit: FirstFit,
    residuals: np.ndarray,
    trusted: np.ndarray,
    alike: np.ndarray | None = None,
) -> np.ndarray:
    """Return how large each residual may be, or the mean of so many `alike` ones."""
    freedom = _freedom(fit, trusted)
    mean = noise(steps, residuals, trusted) * np.sqrt(trusted.sum() / freedom)
    # Laplace noise passes t times its mean over f samples with the chance (1 + t/f)^-f.
    chance = steps.chance if alike is None else _FALSE_ALARMS / steps.n / 2
    tail = freedom * np.expm1(-np.log(chance) / freedom)
    tail = tail if alike is None else tail / np.sqrt(alike)
    # A filler in every cell of a first row is not excused by an input that never moved.
    z = steps.z.copy()
    for k in np.flatnonzero(np.ptp(z[trusted], axis=0) == 0):
        is_filler = (steps.far_z & (z == z[:, [k]])).any(axis=1) & (z[:, k] != 0)
        z[steps.is_unreached & is_filler, k] = fit.centre[k]
    reach = np.hypot(tail, _error(steps, freedom) * np.sqrt(fit.leverage(z)))
    digits = np.abs(steps.y) * steps.rounding[: steps.n]
    digits += (np.abs(steps.z) * steps.rounding) @ np.abs(fit.model)
    return reach[:, None] * (mean + 1e-300) + digits


def frozen(steps: Steps, fit: FirstFit, residuals: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Return the mean residual of each streak of equal readings, as a multiple of its bound.

    Noise would have moved the state, so the fit need only miss such a streak by the noise's usual
    size. But friction does hold a plant at zero while its inputs are off.
    """
    found = np.zeros_like(residuals)
    mean = noise(steps, residuals, trusted)
    is_off = ~steps.z[:, steps.n :].any(axis=1)
    for k in np.flatnonzero(steps.stuck.any(axis=0) & (mean > _RESTLESS * steps.quantum)):
        rows = steps.stuck[:, k] & ~(is_off & (steps.z[:, k] == 0))
        doubt = _error(steps, _freedom(fit, trusted)) * np.sqrt(fit.leverage(steps.z[rows]))
        sizes = np.abs(residuals[rows, k]) / (mean[k] * np.hypot(1, doubt))
        _, codes, counts = np.unique(steps.z[rows, k], return_inverse=True, return_counts=True)
        if steps.moved[:, k].sum() > _SELDOM * len(counts):  # if not, the sensor is just slow
            found[rows, k] = (np.bincount(codes, sizes) / counts)[codes]
    return found


def excess_of(steps: Steps, fit: FirstFit, trusted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each residual as a multiple of its bound, and the least bounds."""
    residuals = fit.residuals(steps.z, steps.y)
    allowed = bounds(steps, fit, residuals, trusted)
    excess = np.maximum(np.abs(residuals) / allowed, frozen(steps, fit, residuals, trusted))
    # An input's far values are few, so each is tested more sharply, over all of its steps.
    for column, far in zip(steps.z.T[steps.n :], steps.far_z.T[steps.n :], strict=True):
        if far.any() and len(np.unique(column)) > MOST_FILLERS:
            _, codes, counts = np.unique(column[far], return_inverse=True, return_counts=True)
            means = np.array([residuals[far][codes == k].mean(0) for k in range(len(counts))])
            alike = np.ones(len(far))
            alike[far] = counts[codes]
            sharper = bounds(steps, fit, residuals, trusted, alike)[far]
            excess[far] = np.maximum(excess[far], np.abs(means[codes]) / sharper)
    return excess, allowed.min(0)
