"""Adaptive controllers, and the contract for writing your own. Gains follow u = K x."""

from inspect import cleandoc

from jaxlqr.controllers.base import Controller, Known, Policy, View
from jaxlqr.controllers.baselines import Fixed, Optimal
from jaxlqr.controllers.certainty import CertaintyEquivalent, ExploreThenCommit, Greedy
from jaxlqr.controllers.divergence import Med
from jaxlqr.controllers.hinted import GivenEstimate, HintA, HintB, KnownA, KnownB
from jaxlqr.controllers.intrinsic import IrLqr
from jaxlqr.controllers.lagrangian import LagLQ
from jaxlqr.controllers.learner import Choice, Learner
from jaxlqr.controllers.optimism import Ofu
from jaxlqr.controllers.partial import HintEntries, Structured
from jaxlqr.controllers.policy_gradient import Deepo
from jaxlqr.controllers.relaxation import Oslo
from jaxlqr.controllers.reward_bias import Arbmle
from jaxlqr.controllers.sampling import Thompson
from jaxlqr.controllers.sums import Fit, Sums
from jaxlqr.controllers.synthesis import Robust

hint_b, hint_a, given_estimate, known_b, known_a = HintB, HintA, GivenEstimate, KnownB, KnownA
hint_entries, structured = HintEntries, Structured
oslo, robust, med, arbmle, deepo = Oslo, Robust, Med, Arbmle, Deepo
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
    "arbmle",
    "certainty_equivalent",
    "deepo",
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
    "med",
    "ofu",
    "optimal",
    "oslo",
    "robust",
    "structured",
    "thompson",
]

# help() on a learner shows its own arguments first, and then those that it inherits.
for _kind in map(globals().__getitem__, __all__):
    if _kind is not Learner and issubclass(_kind, Learner):
        _bases = (base for base in _kind.__mro__[1:] if issubclass(base, Learner))
        _kind.__doc__ = "\n\n".join(cleandoc(c.__doc__ or "") for c in (_kind, *_bases))
