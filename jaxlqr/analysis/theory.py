"""The constants, conditions and bounds of Akbari, Gharesifard and Linder, in float64."""

from jaxlqr.analysis.conditions import hint_conditions
from jaxlqr.analysis.perturbation import estimate_perturbation, sharp_constant
from jaxlqr.analysis.theorems import constants, controller, regret_bound, strong_stability

__all__ = [
    "constants",
    "controller",
    "estimate_perturbation",
    "hint_conditions",
    "regret_bound",
    "sharp_constant",
    "strong_stability",
]
