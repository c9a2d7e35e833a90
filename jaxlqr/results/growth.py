"""The late growth exponent: the α for which regret grows as t^α, with 0 for log t.

It compares the regret added over two late windows, so the warm-up's constant drops out. Regret
is a staircase of epochs, and windows of whole epochs keep the stairs out of the comparison.
"""

import math

import numpy as np
import scipy  # it loads `optimize` on first use


def windows(times: np.ndarray, first_update: float, epoch_ratio: float) -> tuple[int, ...] | None:
    """Return the three checkpoints that bound the windows, or None if the run is too short.

    Each window takes about a third of the logarithmic time since the first update.
    """
    late = np.flatnonzero(times >= first_update - 1)
    if len(late) < 3:
        return None
    epochs_ago = np.log(times[-1] / times[late]) / math.log(epoch_ratio)
    shortest = math.ceil(math.log(4, epoch_ratio) - 1e-9)
    if epochs_ago[0] < 1.9 * shortest:
        return None
    width = max(shortest, int(epochs_ago[0] / 3))
    middle = 1 + int(np.abs(epochs_ago[1:-1] - width).argmin())
    first = int(np.abs(epochs_ago[:middle] - 2 * width).argmin())
    return int(late[first]), int(late[middle]), int(late[-1])


def window_regrets(regret: np.ndarray, bounds: tuple[int, ...] | None) -> np.ndarray:
    """Return the regret that each seed adds over the first window, the second, and both."""
    if bounds is None:
        return np.full((len(regret), 3), np.nan)
    start, middle, end = (regret[:, index] for index in bounds)
    with np.errstate(invalid="ignore"):
        return np.stack([middle - start, end - middle, end - start], axis=1)


def exponent(times: np.ndarray, mean: np.ndarray, error: np.ndarray) -> tuple[float, float]:
    """Return α and its standard error, from the three times and the windows' regrets.

    They are NaN unless regret clearly grows in both windows.
    """
    if not np.all(mean[:2] > 2 * np.nan_to_num(error[:2])) or not np.isfinite(mean).all():
        return math.nan, math.nan
    before, after = np.diff(np.log(times.astype(float)))

    def log_ratio(alpha: float) -> float:
        if abs(alpha) < 1e-9:
            return math.log(after / before)
        return math.log(math.expm1(alpha * after) / -math.expm1(-alpha * before))

    measured = math.log(mean[1] / mean[0])
    if not log_ratio(-15) < measured < log_ratio(15):
        return math.nan, math.nan
    alpha = scipy.optimize.brentq(lambda a: log_ratio(a) - measured, -15, 15)
    covariance = (error[2] ** 2 - error[0] ** 2 - error[1] ** 2) / 2
    variance = np.sum((error[:2] / mean[:2]) ** 2) - 2 * covariance / (mean[0] * mean[1])
    slope = (log_ratio(alpha + 1e-4) - log_ratio(alpha - 1e-4)) / 2e-4
    return alpha, math.sqrt(np.maximum(variance, 0)) / slope
