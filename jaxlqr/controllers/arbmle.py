"""ARBMLE (Mete, Singh and Kumar 2022): a fit that is biased toward cheap models.

    at each update:
        Θ̃ = argmin ‖(Θ − Θ̂) W^½‖²_F + α tr(P(Θ) Σw), with ‖(Θ − Θ̂) W^½‖_F ≤ β
        play its Riccati gain

The bias α grows as √τ, so late in a run it pushes the model to the ellipsoid's edge in directions
that the loop has not excited. That model's gain may not stabilize the plant. The authors update
whenever det W doubles, which ends such an epoch within a few steps. Under geometric epochs the
gain stays in force, and the guard trips.
"""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.node import NONNEGATIVE, POSITIVE, real
from jaxlqr._base.types import Real
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.optimism.confidence import Confident
from jaxlqr.controllers.optimism.descent import Evaluation, descend, model_cost

_STEPS = 20  # of the descent, at each update


class Arbmle(Confident):
    """Play the Riccati gain of a fit that is biased toward cheap models.

    Where the ellipsoid binds it is `ofu`, and with no bias `greedy`. On a plant that is unstable in
    open loop, give `radius=0.05`, or its authors' `trigger="det"` with `schedules.every(1)`.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        bias: The weight of the cost is α = `bias` √τ (n+m)/(tr Q + tr R); 0.01.

    Example:
        >>> controllers.arbmle([[-0.4]], trigger="det", schedule=schedules.every(1)).bias
        0.01
    """

    _: KW_ONLY
    bias: Real = real(NONNEGATIVE, default=0.01)
    radius: Real = real(POSITIVE, default=1.0)

    def choose(self, fit: Fit, view: View) -> Choice:
        known = view.known
        beta = self.beta(fit, view)
        total_weight = jnp.trace(known.Q) + jnp.trace(known.R)
        alpha = self.bias * jnp.sqrt(view.time) * len(fit.root) / total_weight

        def judge(U: Array) -> Evaluation:
            cost, slope, choice = model_cost(fit.model + beta * U @ fit.whitener, known)
            value = beta**2 * jnp.sum(U**2) + alpha * jnp.where(choice.ok, cost, 0)
            direction = U + alpha * slope @ fit.whitener.T / (2 * beta)
            return Evaluation(jnp.where(choice.ok, value, jnp.inf), direction, choice)

        return descend(judge, fit, view, _STEPS, first_step=1)
