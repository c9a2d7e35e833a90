"""Adaptive controllers, and the contract for writing your own. Gains follow u = K x."""

from inspect import cleandoc

from jaxlqr.controllers.arbmle import Arbmle
from jaxlqr.controllers.baselines import Fixed, Optimal
from jaxlqr.controllers.certainty_equivalent import CertaintyEquivalent
from jaxlqr.controllers.common.contract import Controller, Policy, View
from jaxlqr.controllers.common.known import Known
from jaxlqr.controllers.common.learner import Choice, Learner
from jaxlqr.controllers.common.options import GROUPS
from jaxlqr.controllers.common.sums import Fit, Sums
from jaxlqr.controllers.deepo import Deepo
from jaxlqr.controllers.explore_then_commit import ExploreThenCommit
from jaxlqr.controllers.given_estimate import GivenEstimate
from jaxlqr.controllers.greedy import Greedy
from jaxlqr.controllers.hint_a import HintA, KnownA
from jaxlqr.controllers.hint_b import HintB, KnownB
from jaxlqr.controllers.hint_entries import HintEntries
from jaxlqr.controllers.irlqr import IrLqr
from jaxlqr.controllers.laglq import LagLQ
from jaxlqr.controllers.med import Med
from jaxlqr.controllers.ofu import Ofu
from jaxlqr.controllers.oslo import Oslo
from jaxlqr.controllers.robust import Robust
from jaxlqr.controllers.structured import Structured
from jaxlqr.controllers.thompson import Thompson

hint_b = HintB
hint_a = HintA
given_estimate = GivenEstimate
known_b = KnownB
known_a = KnownA
hint_entries = HintEntries
structured = Structured
oslo = Oslo
robust = Robust
med = Med
arbmle = Arbmle
deepo = Deepo
optimal = Optimal
fixed = Fixed
certainty_equivalent = CertaintyEquivalent
greedy = Greedy
explore_then_commit = ExploreThenCommit
thompson = Thompson
ofu = Ofu
laglq = LagLQ
irlqr = IrLqr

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


def _document_options() -> None:
    """Let help() show a learner's own text first, and then each group of options that it has."""
    own = {kind: kind.__doc__ for kind in map(globals().__getitem__, __all__)}
    for kind, text in own.items():
        if issubclass(kind, Learner):
            groups = [base for base in kind.__mro__ if base not in own and base.__doc__]
            groups = [base for base in groups if issubclass(base, Learner)] + list(GROUPS)
            texts = text, *(group.__doc__ for group in groups)
            kind.__doc__ = "\n\n".join(cleandoc(part or "") for part in texts)


_document_options()
