"""Appendix B of Akbari, Gharesifard and Linder, in any dimension: B is handed over, not fitted.

at each update:
    B̂ = the outside estimate
    go on from line 9 of Algorithm 1, in `hint_b.py`
"""

from dataclasses import KW_ONLY

import jax.numpy as jnp

from jaxlqr import hints
from jaxlqr.controllers.contract.controller import View, columns
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.hint_b import HintB
from jaxlqr.controllers.parts.part import Belief


class GivenEstimate(HintB):
    """Algorithm 1 with an estimate of B that is handed over. `hint` then moves that estimate.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        estimate: The hint that gives B̂; `hints.nearby()`.

    Example:
        >>> controllers.given_estimate([[-0.4]], estimate=hints.sequence(0.2)).estimate.epsilon
        0.2
    """

    _: KW_ONLY
    estimate: hints.Hint = hints.Nearby()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(estimate=hints.as_hint("estimate", self.estimate))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        self.estimate.check_shape((n, m))

    def _believe(self, fit: Fit, view: View) -> Belief:
        B = columns("B", len(fit.model))
        given = view.ask(self.estimate, "B", jnp.zeros_like(fit.model[:, B]))
        return super()._believe(fit._replace(model=fit.model.at[:, B].set(given)), view)
