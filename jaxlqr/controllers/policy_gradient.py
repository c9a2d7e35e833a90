"""DeePO (Zhao, Dörfler, Chiuso and You): gradient steps on the gain, with no Riccati equation."""

import functools
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import View
from jaxlqr.controllers.certainty import Exploring
from jaxlqr.controllers.learner import Choice
from jaxlqr.controllers.sums import Fit
from jaxlqr.core import checks
from jaxlqr.core.checks import Real
from jaxlqr.core.node import NONNEGATIVE, real, select, static
from jaxlqr.linalg.factor import cholesky, safe_sqrt
from jaxlqr.linalg.lyapunov import series


class Deepo(Exploring):
    """From the gain being played, take `iterations` steps K ← K − η M G on the fitted model.

    G is the cost's gradient, M = ((Φ⁻²)_uu)⁻¹ for Φ = W/τ, and η = `step`/(‖M‖ ‖R + BᵀPB‖ ‖Σ‖). A
    step is refused if the model's loop is unstable before or after it.
    """

    _: KW_ONLY
    step: Real = real(NONNEGATIVE, default=1.0)
    iterations: int = static(default=100)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(iterations=checks.whole("iterations", self.iterations))

    def choose(self, fit: Fit, view: View) -> Choice:
        (Q, R, _), (A, B) = view.known, jnp.split(fit.model, [len(fit.model)], axis=1)
        rows = (fit.whitener.T @ fit.whitener)[len(A) :]
        half = cholesky((rows := rows / jnp.linalg.norm(rows)) @ rows.T).inverse
        M = (M := half.T @ half) / jnp.linalg.norm(M)

        def step(_: Array, search: Any) -> Any:
            kept, trial, stable = search
            F, cost = A + B @ trial, Q + trial.T @ R @ trial
            loops, drives = jnp.stack([F.T, F]), jnp.stack([cost, jnp.eye(len(A), dtype=A.dtype)])
            found = jax.vmap(functools.partial(series, careful=False))(loops, drives)
            (P, states), ok = found.X, found.ok
            slope = 2 * (R @ trial + B.T @ P @ F) @ states
            size = safe_sqrt(jnp.sum((R + B.T @ P @ B) ** 2) * jnp.sum(states**2))
            onward = trial - self.step * M @ slope / jnp.where(ok.all(), size, 1)
            return *select(ok.all(), (trial, onward), (kept, kept)), stable | ok.all()

        K = view.sums.gain
        K, _, ok = lax.fori_loop(0, self.iterations + 1, step, (K, K, jnp.array(False)))
        return Choice(K, fit.model, ok, self._explore(view))
