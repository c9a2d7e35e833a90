"""OFU-LQ (Abbasi-Yadkori and Szepesvári 2011), and StabL (Lale et al. 2022).

at each update:
    Θ̃ = the model of least cost tr(P(Θ) Σw) with ‖(Θ − Θ̂) W^½‖_F ≤ β
    play its Riccati gain
"""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.node import static
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.optimism.confidence import Confident
from jaxlqr.controllers.optimism.descent import Evaluation, descend, model_cost
from jaxlqr.controllers.optimism.fixed_steps import as_search
from jaxlqr.linalg.factor import safe_sqrt


class Ofu(Confident):
    """Optimism: play the Riccati gain of the cheapest model in the confidence ellipsoid.

    With `explore_until` this is StabL.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        iterations: The projected gradient steps of the search for that model; 20.
        search: None, the default, searches the whole ellipsoid. A dict takes steps of a fixed
            length on tr P, as published code does. Its `step` (0.01) multiplies the gradient, and
            `momentum` (False) adds Nesterov's. It stops once `patience` (1) steps in a row have
            not gained `tolerance` (0), or once tr P reaches `cost_bound` (None).

    Example:
        >>> controllers.ofu([[-0.4]], radius=0.1).iterations
        20
    """

    _: KW_ONLY
    iterations: int = static(default=20)
    search: Any = dataclasses.field(default=None, metadata={"added": True, "yields": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(iterations=checks.count("iterations", self.iterations))
        if self._takes_fixed_steps:
            self._set(search=as_search(self.search))

    @property
    def _takes_fixed_steps(self) -> bool:
        return self._has_option("search") and self.search is not None

    def choose(self, fit: Fit, view: View) -> Choice:
        beta = self.beta(fit, view)
        if self._takes_fixed_steps:
            return self.search.run(fit, view.known, beta, self.iterations)
        spread = beta * fit.whitener

        def judge(U: Array) -> Evaluation:
            verdict = model_cost(fit.model + U @ spread, view.known)
            slope = verdict.slope @ spread.T
            steepness = safe_sqrt(jnp.sum(slope**2))
            return verdict._replace(slope=slope / jnp.where(steepness > 0, steepness, 1))

        return descend(judge, fit, view, self.iterations, first_step=2)
