"""LagLQ (Abeille and Lazaric 2020): optimism through the dual of an extended LQR problem."""

import math
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxlqr.controllers.base import View
from jaxlqr.controllers.confidence import Confident
from jaxlqr.controllers.intrinsic import solve_joint
from jaxlqr.controllers.learner import Choice
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.checks import Real
from jaxlqr.core.lanes import shared
from jaxlqr.core.node import POSITIVE, real, select
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.factor import is_definite
from jaxlqr.linalg.lyapunov import series

_BISECTIONS = 26
_DECADES = 18  # below the largest multiplier, that the bisection searches


def _excess(problem: Any, joint: Array, solution: DareSolution) -> tuple[Array, Array]:
    """Return the constraint's relative excess under a solution, and whether that is a minimum."""
    (A, B, _, spread, covariance), (P, K, ok, _) = problem, solution
    n = len(A)
    ok &= is_definite(joint[n:, n:] + B.T @ P @ B)
    states = series(A + B @ K, covariance, careful=False).X
    doubt = spread @ jnp.vstack([jnp.eye(n, dtype=A.dtype), K[:-n]])
    used, allowed = (jnp.sum(X * (X @ states)) for X in (K[-n:], doubt))
    return jnp.where(ok, used / jnp.where(ok, allowed, 1) - 1, -1), ok


_shared_excess = shared("excess", _excess)


class LagLQ(Confident):
    """Control x' = Âx + B̂u + v with (u, v), at least cost subject to E‖v‖² ≤ β² E zᵀW⁻¹z.

    For a multiplier μ this is an LQR problem with the cost zᵀ(C − μβ²W⁻¹)z + μ‖v‖², where
    C = diag(Q, R). The constraint's excess falls as μ grows, and bisection finds its zero.
    """

    _: KW_ONLY
    radius: Real = real(POSITIVE, default=0.05)

    def choose(self, fit: Fit, view: View) -> Choice:
        Q, R, covariance = view.known
        n, d = fit.model.shape
        eye, spread = jnp.eye(n, dtype=Q.dtype), (beta := self.beta(fit, view)) * fit.whitener
        A, B = fit.model[:, :n], jnp.hstack([fit.model[:, n:], eye])

        def relax(log_mu: Array, problem: Any) -> tuple[Array, Choice]:
            """Return the constraint's relative excess at this multiplier, and the policy."""
            A, B, cost, spread, _ = problem
            joint = cost + jnp.exp(log_mu) * block_diag(-spread.T @ spread, eye)
            solution = solve_joint(jnp.hstack([A, B]), joint, retry=False)
            excess, ok = _shared_excess(problem, joint, solution)
            gain, push = jnp.split(solution.K, [d - n])
            return excess, Choice(gain, fit.model.at[:, :n].add(push), ok)

        problem = A, B, block_diag(Q, R, 0 * eye), spread, covariance
        frozen = lax.stop_gradient(problem)

        def bisect(_: Array, bracket: Any) -> Any:
            low, high = bracket
            middle = (low[0] + high[0]) / 2
            excess, choice = relax(middle, frozen)
            point = middle, excess, choice.ok
            return select(excess > 0, (point, high), (low, point))

        # Above this multiplier C − μβ²W⁻¹ is negative definite.
        top = lax.stop_gradient(jnp.log(jnp.trace(frozen[2]) * jnp.sum(fit.root**2)))
        top -= 2 * lax.stop_gradient(jnp.log(beta))
        unseen = jnp.zeros_like(top), jnp.array(False)
        ends = (top - _DECADES * math.log(10), *unseen), (top, *unseen)
        low, high = lax.fori_loop(0, _BISECTIONS, bisect, ends)

        # A last secant step polishes μ, and carries its implicit derivative.
        bracketed = low[2] & high[2]
        inverse_slope = jnp.where(bracketed, (high[0] - low[0]) / (high[1] - low[1]), 0)

        def polish(_: Array, last: Any) -> tuple[Array, Choice]:
            excess, choice = relax(last[0], problem)
            return last[0] - inverse_slope * excess, choice

        nothing = Choice(jnp.zeros_like(view.sums.gain), fit.model, jnp.array(False))
        return lax.fori_loop(0, 2, polish, (low[0], nothing))[1]
