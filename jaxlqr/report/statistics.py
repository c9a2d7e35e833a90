"""Intervals over seeds: for a mean, and for statistics that a few wild seeds do not move."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from jaxlqr._base.node import Range

STATISTICS = {"mean": "mean", "median": "median", "iqm": "interquartile mean"}


def half_width(std: Any, seeds: int, confidence: float) -> Any:
    """Return the half-width of Student's interval."""
    Range(0, 1, strict=True).check("confidence", confidence)
    return scipy.special.stdtrit(seeds - 1, (1 + confidence) / 2) * std / np.sqrt(seeds)


def gamma_low(mean: np.ndarray, stderr: np.ndarray, confidence: float) -> np.ndarray:
    """Return the lower end of the gamma interval with this mean and standard error.

    It is Fay and Feuer's, for a weighted sum of rare events. For k equal ones it is the exact
    Poisson limit: at 95%, one event gives 0.025 of the mean.
    """
    shape = (mean / stderr) ** 2
    return mean * scipy.special.gammaincinv(shape, (1 - confidence) / 2) / shape


def ordered(values: np.ndarray) -> np.ndarray:
    """Sort over axis 0. A seed without a number counts as worse than all others."""
    return np.sort(np.where(np.isnan(values), np.inf, values), axis=0)


def quantiles_of(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return quantiles over axis 0. Each is one seed's value, so an inf spoils no other."""
    return np.quantile(ordered(values), levels, axis=0, method="inverted_cdf")


def robust(values: np.ndarray, statistic: str) -> np.ndarray:
    """Return the median or the interquartile mean over axis 0, and the ends of its 95% interval.

    The median's are order statistics. The other's are Tukey and McLaughlin's, for a trimmed mean.
    """
    count = len(values)
    values = ordered(values)
    with np.errstate(invalid="ignore"):
        if statistic == "median":
            rank = max(
                int(np.sum(scipy.special.bdtr(np.arange(count), count, 0.5) <= 0.025)) - 1, 0
            )
            return np.stack([np.median(values, axis=0), values[rank], values[-1 - rank]])
        middle = values[count // 4 : count - count // 4]
        spread = np.clip(values, middle[0], middle[-1]).std(0, ddof=min(count - 1, 1))
        margin = half_width(spread, len(middle), 0.95) * (count / len(middle)) ** 0.5
        mean, margin = middle.mean(0), margin if count > 1 else 0
        return np.stack([mean, mean - margin, mean + margin])
