"""OFU-LQ (Abbasi-Yadkori and Szepesvári 2011), and StabL (Lale et al. 2022)."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import Known, View
from jaxlqr.controllers.confidence import Confident
from jaxlqr.controllers.learner import Choice, solve_model
from jaxlqr.controllers.sums import Fit, lift
from jaxlqr.core import checks
from jaxlqr.core.node import select, static
from jaxlqr.linalg.batch import careful
from jaxlqr.linalg.factor import safe_sqrt
from jaxlqr.linalg.lyapunov import series


def model_cost(model: Array, known: Known) -> tuple[Array, Array, Choice]:
    """Return a model's least cost tr(P Σw), the cost's gradient 2 P F Σ Zᵀ, and its gain."""
    with careful(False):  # a search needs no last digits
        P, K, ok, _ = solve_model(model, known)
    Z = lift(K)[:, : len(P)]
    F = jnp.where(ok, model @ Z, 0)
    slope = 2 * P @ F @ series(F, known.covariance, careful=False).X @ Z.T
    return jnp.where(ok, jnp.sum(P * known.covariance), jnp.inf), slope, Choice(K, model, ok)


def descend(judge: Any, fit: Fit, view: View, steps: int, first_step: float) -> Choice:
    """Descend from U = 0 within the ball ‖U‖_F ≤ 1, and halve the step whenever the value rises.

    judge(U) returns the value, the direction in which it rises, and the choice there.
    """

    def step(_: Array, search: Any) -> Any:
        best, trial, length = search
        value, slope, choice = judge(trial)
        # Near the optimum values tie. If rounding picked the winner, U would jitter by √eps.
        better = value <= best[0] * (1 + 64 * jnp.finfo(value.dtype).eps)
        best = _, U, slope, _ = select(better, (value, trial, slope, choice), best)
        length = jnp.where(better, length, length / 2)
        trial = U - length * slope
        return best, trial / jnp.maximum(safe_sqrt(jnp.sum(trial**2)), 1), length

    centre, number = jnp.zeros_like(fit.model), fit.model.dtype.type
    nothing = Choice(jnp.zeros_like(view.sums.gain), fit.model, jnp.array(False))
    start = (number(jnp.inf), centre, centre, nothing), centre, number(first_step)
    return lax.fori_loop(0, steps + 1, step, start)[0][3]


class Ofu(Confident):
    """Play the Riccati gain of the model of least cost tr(P Σw) in the confidence ellipsoid.

    In Θ = Θ̂ + β U W^−½ the ellipsoid is the ball ‖U‖_F ≤ 1. The search takes `iterations`
    projected gradient steps from U = 0, and halves its step whenever the cost would rise. With
    `explore_until` this is StabL.
    """

    _: KW_ONLY
    iterations: int = static(default=20)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(iterations=checks.whole("iterations", self.iterations))

    def choose(self, fit: Fit, view: View) -> Choice:
        spread = self.beta(fit, view) * fit.whitener

        def judge(U: Array) -> tuple[Array, Array, Choice]:
            value, slope, choice = model_cost(fit.model + U @ spread, view.known)
            steepness = safe_sqrt(jnp.sum((slope := slope @ spread.T) ** 2))
            return value, slope / jnp.where(steepness > 0, steepness, 1), choice

        return descend(judge, fit, view, self.iterations, first_step=2)
