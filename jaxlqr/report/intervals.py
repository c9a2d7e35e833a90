"""Confidence intervals for a mean over seeds."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from jaxlqr._base.node import Range


def half_width(std: Any, seeds: int, confidence: float) -> Any:
    """Return the half-width of Student's interval."""
    Range(0, 1, strict=True).check("confidence", confidence)
    return stdtrit(seeds - 1, (1 + confidence) / 2) * std / np.sqrt(seeds)
