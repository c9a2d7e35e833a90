"""MED-LQ (Radji and Maillard 2025): lean toward the models that are hardest to tell apart."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import Known, View
from jaxlqr.controllers.confidence import OpeningPhase
from jaxlqr.controllers.learner import Belief, solve_model
from jaxlqr.controllers.structure import precision
from jaxlqr.controllers.sums import Fit, lift
from jaxlqr.core import checks
from jaxlqr.core.checks import Real
from jaxlqr.core.generator import uniform
from jaxlqr.core.node import NONNEGATIVE, THRESHOLD, real, select, static
from jaxlqr.linalg.lyapunov import series

_BISECTIONS = 14


def _lead(model: Array, known: Known, gains: Array) -> tuple[Array, Array]:
    """Return J(K̂) − J(K′) on a model, or ±1 where one is unstable; and whether both are stable."""

    def cost(K: Array) -> tuple[Array, Array]:
        F = model @ lift(K)[:, : len(model)]
        X, stable, *_ = series(F.T, known.Q + K.T @ known.R @ K, careful=False)
        return jnp.trace(X), stable

    costs, stable = jax.vmap(cost)(gains)
    return jnp.where(stable.all(), costs[0] - costs[1], jnp.where(stable[0], -1, 1)), stable.all()


class Med(OpeningPhase):
    """Play the Riccati gain of Θ̂ + Σ w E, over `candidates` random changes E of one entry.

    An entry changes by up to `size`. A candidate counts if its own gain is worse on Θ̂ by more than
    `gap`·tr C/(n+m), and its weight falls with the evidence against the model at which they tie.
    `anchored` lets E = 0 join, without which regret turns linear. `changes` is "AB", or "A".
    """

    _: KW_ONLY
    candidates: int = static(default=128)
    size: Real = real(NONNEGATIVE, default=1.0)
    gap: Real = real(THRESHOLD, default=0.1)
    anchored: bool = static(default=True)
    changes: str = static(default="AB")

    _words: ClassVar = OpeningPhase._words | {"changes": ("AB", "A")}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(candidates=checks.whole("candidates", self.candidates))
        self._set(anchored=checks.flag("anchored", self.anchored))

    def _believe(self, fit: Fit, view: View) -> Belief:
        (n, d), known = fit.model.shape, view.known
        _, K, ok, _ = solve_model(fit.model, known)
        F = jnp.where(ok, fit.model @ lift(K)[:, :n], 0)
        states, weight = series(F, known.covariance, careful=False).X, precision(known.covariance)
        width = n if self.changes == "A" else d
        gap = self.gap * (jnp.trace(known.Q) + jnp.trace(known.R)) / d

        def candidate(draws: Array) -> tuple[Array, Array, Array]:
            row, column = jnp.divmod((draws[0] * n * width).astype(int), width)
            E = jnp.outer(jnp.arange(n) == row, jnp.arange(d) == column) * self.size * draws[1]
            _, other, exists, _ = solve_model(fit.model + E, known, retry=False)
            problem = fit.model, E, known, jnp.stack([K, other])

            def lead(t: Array, problem: Any) -> tuple[Array, Array, Array]:
                return t, *_lead(problem[0] + t * problem[1], *problem[2:])

            def bisect(i: Array, ends: Any) -> Any:
                low, high, first = ends
                point = lead(
                    jnp.where(i == 0, 0, (low[0] + high[0]) / 2), lax.stop_gradient(problem)
                )
                before = (point[1] < 0) | (i == 0)
                return *select(before, (point, high), (low, point)), select(i == 0, point, first)

            end = jnp.ones((), F.dtype), jnp.ones((), F.dtype), jnp.array(False)
            low, high, first = lax.fori_loop(0, _BISECTIONS + 1, bisect, (end, end, end))
            # A last secant step polishes the root, and carries its derivative.
            below, above = jax.vmap(lead, (0, None))(jnp.stack([low[0], high[0]]), problem)[1]
            bracketed = low[2] & high[2] & (above > below)
            t = low[0] - bracketed * (high[0] - low[0]) * below / jnp.where(
                bracketed, above - below, 1
            )
            _, tied, found, _ = solve_model(middle := fit.model + t * E, known, retry=False)
            D = F - middle @ lift(tied)[:, :n]
            doubt = jnp.sum(((fit.model + E) @ fit.whitener.T) ** 2) + jnp.finfo(F.dtype).tiny
            kept = exists & found & first[2] & (first[1] < -gap)
            return E, jnp.sum((weight @ D) * (D @ states)) / 2 / doubt, kept

        E, scores, kept = jax.vmap(candidate)(uniform(view.key, (self.candidates, 2), F.dtype))
        kept = jnp.append(kept, self.anchored | ~kept.any())
        weights = jax.nn.softmax(jnp.where(kept, -jnp.append(scores, 0), -jnp.inf))
        return Belief(fit.model + jnp.tensordot(weights[:-1], E, 1), ok)
