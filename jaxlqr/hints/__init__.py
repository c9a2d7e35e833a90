"""Hints: outside knowledge about A or B. They are a controller's only way to the true plant."""

from jaxlqr.hints.contract import Hint, Query
from jaxlqr.hints.custom import Custom
from jaxlqr.hints.custom import as_hint as as_hint
from jaxlqr.hints.derived import Masked as Masked
from jaxlqr.hints.derived import StandardError as StandardError
from jaxlqr.hints.logged import StepTest
from jaxlqr.hints.measured import Measured
from jaxlqr.hints.paper import Exact, Geometric, NoHint, Sequence
from jaxlqr.hints.wrong import Biased, Nearby

__all__ = [
    "Hint",
    "Query",
    "biased",
    "custom",
    "exact",
    "geometric",
    "measured",
    "nearby",
    "none",
    "sequence",
    "step_test",
]

geometric = Geometric
exact = Exact
none = NoHint
sequence = Sequence
nearby = Nearby
biased = Biased
custom = Custom
measured = Measured
step_test = StepTest
