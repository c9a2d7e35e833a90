"""Intervals over seeds: for a mean, and for statistics that a few wild seeds do not move."""

from typing import Any

import numpy as np
import scipy.special

from jaxlqr._base.node import Range

STATISTICS = {"mean": "mean", "median": "median", "iqm": "interquartile mean"}


def half_width(std: Any, seeds: int, confidence: float) -> Any:
    """Return the half-width of Student's interval."""
    Range(0, 1, strict=True).check("confidence", confidence)
    return scipy.special.stdtrit(seeds - 1, (1 + confidence) / 2) * std / np.sqrt(seeds)


def ordered(values: np.ndarray) -> np.ndarray:
    """Sort over axis 0. A seed without a number counts as worse than all others."""
    return np.sort(np.where(np.isnan(values), np.inf, values), axis=0)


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
        return middle.mean(0) + np.multiply.outer([0, -1, 1], margin) * (count > 1)
