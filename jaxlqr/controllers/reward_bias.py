"""ARBMLE (Mete, Singh and Kumar 2022): a fit that is biased toward cheap models."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxlqr.controllers.base import View
from jaxlqr.controllers.confidence import Confident
from jaxlqr.controllers.learner import Choice
from jaxlqr.controllers.optimism import descend, model_cost
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.checks import Real
from jaxlqr.core.node import NONNEGATIVE, POSITIVE, real

_STEPS = 20


class Arbmle(Confident):
    """Play the Riccati gain of the model of least ‖(Θ − Θ̂)W^½‖²_F + α tr(P Σw), in the ellipsoid.

    α = `bias` √τ (n+m)/tr C. Where the ellipsoid binds it is `ofu`, and with no bias `greedy`.
    """

    _: KW_ONLY
    bias: Real = real(NONNEGATIVE, default=0.01)
    radius: Real = real(POSITIVE, default=1.0)

    def choose(self, fit: Fit, view: View) -> Choice:
        (Q, R, _), beta = view.known, self.beta(fit, view)
        alpha = self.bias * jnp.sqrt(view.time) * len(fit.root) / (jnp.trace(Q) + jnp.trace(R))

        def judge(U: Array) -> tuple[Array, Array, Choice]:
            cost, slope, choice = model_cost(fit.model + beta * U @ fit.whitener, view.known)
            value = jnp.where(
                choice.ok, beta**2 * jnp.sum(U**2) + alpha * jnp.where(choice.ok, cost, 0), jnp.inf
            )
            return value, U + alpha * slope @ fit.whitener.T / (2 * beta), choice

        return descend(judge, fit, view, _STEPS, first_step=1)
