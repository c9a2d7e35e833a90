"""OFU-LQ (Abbasi-Yadkori and Szepesvári 2011), and StabL (Lale et al. 2022)."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import View
from jaxlqr.controllers.confidence import Confident
from jaxlqr.controllers.learner import Choice, solve_model
from jaxlqr.controllers.sums import Fit
from jaxlqr.core import checks
from jaxlqr.core.node import select, static
from jaxlqr.linalg.factor import safe_sqrt


class Ofu(Confident):
    """Play the Riccati gain of the model of least cost tr(P Σw) in the confidence ellipsoid.

    In Θ = Θ̂ + β U W^−½ the ellipsoid is the ball ‖U‖_F ≤ 1. The search takes `iterations`
    projected gradient steps from U = 0, and halves its step whenever the cost would rise. With
    `explore_until` this is StabL. `Confident` and `Learner` have the other arguments.
    """

    _: KW_ONLY
    iterations: int = static(default=20)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(iterations=checks.whole("iterations", self.iterations))

    def choose(self, fit: Fit, view: View) -> Choice:
        spread = self.beta(fit, view) * fit.whitener

        def cost(U: Array) -> tuple[Array, Choice]:
            model = fit.model + U @ spread
            P, K, ok, _ = solve_model(model, view.known)
            return jnp.where(ok, jnp.sum(P * view.known.covariance), jnp.inf), Choice(K, model, ok)

        def descend(search: Any, _: None) -> tuple[Any, None]:
            best, trial, step = search
            (value, choice), slope = jax.value_and_grad(cost, has_aux=True)(trial)
            # Near the optimum costs tie. If rounding picked the winner, U would jitter by √eps.
            better = value <= best[0] * (1 + 64 * jnp.finfo(value.dtype).eps)
            best = _, U, slope, _ = select(better, (value, trial, slope, choice), best)
            step = jnp.where(better, step, step / 2)
            steepness = safe_sqrt(jnp.sum(slope**2))
            trial = U - step * slope / jnp.where(steepness > 0, steepness, 1)
            return (best, trial / jnp.maximum(safe_sqrt(jnp.sum(trial**2)), 1), step), None

        centre, number = jnp.zeros_like(fit.model), fit.model.dtype.type
        nothing = Choice(jnp.zeros_like(view.sums.gain), fit.model, jnp.array(False))
        start = (number(jnp.inf), centre, centre, nothing), centre, number(2)
        (best, _, _), _ = lax.scan(descend, start, length=self.iterations + 1)
        return best[3]
