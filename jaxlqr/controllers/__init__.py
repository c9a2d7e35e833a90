"""Adaptive controllers, and the contract for writing your own. Gains follow u = K x."""

from jaxlqr.controllers.base import Controller, Known, Policy, View
from jaxlqr.controllers.baselines import Fixed, Optimal
from jaxlqr.controllers.certainty import CertaintyEquivalent, ExploreThenCommit, Greedy
from jaxlqr.controllers.hinted import GivenEstimate, HintA, HintB, KnownA, KnownB
from jaxlqr.controllers.intrinsic import IrLqr
from jaxlqr.controllers.lagrangian import LagLQ
from jaxlqr.controllers.learner import Choice, Learner
from jaxlqr.controllers.optimism import Ofu
from jaxlqr.controllers.partial import HintEntries, Structured
from jaxlqr.controllers.sampling import Thompson
from jaxlqr.controllers.sums import Fit, Sums

hint_b, hint_a, given_estimate, known_b, known_a = HintB, HintA, GivenEstimate, KnownB, KnownA
hint_entries, structured = HintEntries, Structured
optimal, fixed = Optimal, Fixed
certainty_equivalent, greedy, explore_then_commit = CertaintyEquivalent, Greedy, ExploreThenCommit
thompson, ofu, laglq, irlqr = Thompson, Ofu, LagLQ, IrLqr

__all__ = [
    "Choice",
    "Controller",
    "Fit",
    "Known",
    "Learner",
    "Policy",
    "Sums",
    "View",
    "certainty_equivalent",
    "explore_then_commit",
    "fixed",
    "given_estimate",
    "greedy",
    "hint_a",
    "hint_b",
    "hint_entries",
    "irlqr",
    "known_a",
    "known_b",
    "laglq",
    "ofu",
    "optimal",
    "structured",
    "thompson",
]
