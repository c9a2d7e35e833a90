"""The constants, conditions and bounds of Akbari, Gharesifard and Linder, in float64."""

from jaxlqr.theory.advice import best_entries
from jaxlqr.theory.bounds import constants, controller, regret_bound, strong_stability
from jaxlqr.theory.conditions import hint_conditions
from jaxlqr.theory.perturbation import estimate_perturbation
from jaxlqr.theory.sharp import sharp_constant

__all__ = [
    "best_entries",
    "constants",
    "controller",
    "estimate_perturbation",
    "hint_conditions",
    "regret_bound",
    "sharp_constant",
    "strong_stability",
]
