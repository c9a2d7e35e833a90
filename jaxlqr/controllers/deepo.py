"""DeePO (Zhao, Dörfler, Chiuso and You): gradient steps on the gain, with no Riccati equation.

    at each update, from the gain being played, several times:
        G = the gradient of the gain's cost on the fitted model
        K ← K − η M G, with M = ((Φ⁻²)_uu)⁻¹ for Φ = W/τ
    play K, and explore

A step is refused if the model's loop is unstable before or after it.
"""

import functools
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base import checks
from jaxlqr._base.node import NONNEGATIVE, real, static
from jaxlqr._base.types import Real
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.exploring import Exploring
from jaxlqr.linalg.factor import cholesky, safe_sqrt
from jaxlqr.linalg.lyapunov import series


class _Search(NamedTuple):
    kept: Array  # the last gain that stabilized the model
    trial: Array
    found_stable: Array


def _preconditioner(fit: Fit) -> Array:
    """Return M, scaled to a norm of one."""
    rows = (fit.whitener.T @ fit.whitener)[len(fit.model) :]
    rows = rows / jnp.linalg.norm(rows)
    half = cholesky(rows @ rows.T).inverse
    M = half.T @ half
    return M / jnp.linalg.norm(M)


class Deepo(Exploring):
    """Improve the gain being played by gradient steps on the fitted model, and explore.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        step: The step's length is η = `step`/(‖M‖ ‖R + BᵀPB‖ ‖Σ‖); 1.
        iterations: The steps at each update; 100.

    Example:
        >>> controllers.deepo([[-0.4]], iterations=1, schedule=schedules.every(1)).step
        1.0
    """

    _: KW_ONLY
    step: Real = real(NONNEGATIVE, default=1.0)
    iterations: int = static(default=100)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(iterations=checks.count("iterations", self.iterations))

    def choose(self, fit: Fit, view: View) -> Choice:
        known = view.known
        n = len(fit.model)
        A = fit.model[:, :n]
        B = fit.model[:, n:]
        M = _preconditioner(fit)

        def step(_: Array, search: _Search) -> _Search:
            K = search.trial
            F = A + B @ K
            loops = jnp.stack([F.T, F])
            drives = jnp.stack([known.under(K), jnp.eye(n, dtype=A.dtype)])
            found = jax.vmap(functools.partial(series, careful=False))(loops, drives)
            P, states = found.X
            is_stable = found.ok.all()
            slope = 2 * (known.R @ K + known.cross.T + B.T @ P @ F) @ states
            size = safe_sqrt(jnp.sum((known.R + B.T @ P @ B) ** 2) * jnp.sum(states**2))
            onward = K - self.step * M @ slope / jnp.where(is_stable, size, 1)
            return _Search(
                kept=jnp.where(is_stable, K, search.kept),
                trial=jnp.where(is_stable, onward, search.kept),
                found_stable=search.found_stable | is_stable,
            )

        first = _Search(view.sums.gain, view.sums.gain, jnp.array(False))
        search = lax.fori_loop(0, self.iterations + 1, step, first)
        return Choice(search.kept, fit.model, search.found_stable, self._explore(view))
