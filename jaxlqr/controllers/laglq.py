"""LagLQ (Abeille and Lazaric 2020): optimism through the dual of an extended LQR problem.

    at each update:
        control x' = Âx + B̂u + v with (u, v), at least cost subject to E‖v‖² ≤ β² E zᵀW⁻¹z
        play that policy's u

For a multiplier μ this is an LQR problem with the cost zᵀ(C − μβ²W⁻¹)z + μ‖v‖². The constraint's
excess falls as μ grows, and bisection finds its zero.
"""

import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxlqr._base.checks import Real
from jaxlqr._base.node import POSITIVE, real, select
from jaxlqr._kernels.lanes import shared
from jaxlqr.controllers.common.confidence import Confident
from jaxlqr.controllers.common.contract import View
from jaxlqr.controllers.common.learner import Choice
from jaxlqr.controllers.common.rebate import solve_joint
from jaxlqr.controllers.common.sums import Fit
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.factor import is_definite
from jaxlqr.linalg.lyapunov import series

_BISECTIONS = 26  # which narrow the multiplier's bracket to about 1e-8 of its width
_DECADES = 18  # below the largest multiplier, that the bisection searches


class _Problem(NamedTuple):
    """The extended problem, whose input is (u, v)."""

    A: Array
    B: Array
    cost: Array
    spread: Array  # β W^−½
    covariance: Array


class _Point(NamedTuple):
    log_mu: Array
    excess: Array  # of the constraint, relative to what it allows
    ok: Array


class _Polished(NamedTuple):
    log_mu: Array
    choice: Choice


def _excess(problem: _Problem, joint: Array, solution: DareSolution) -> tuple[Array, Array]:
    """Return the constraint's relative excess under a solution, and whether that is a minimum."""
    A = problem.A
    B = problem.B
    K = solution.K
    n = len(A)
    ok = solution.ok & is_definite(joint[n:, n:] + B.T @ solution.P @ B)
    states = series(A + B @ K, problem.covariance, careful=False).X
    doubt = problem.spread @ jnp.vstack([jnp.eye(n, dtype=A.dtype), K[:-n]])
    used, allowed = (jnp.sum(X * (X @ states)) for X in (K[-n:], doubt))
    return jnp.where(ok, used / jnp.where(ok, allowed, 1) - 1, -1), ok


_shared_excess = shared("excess", _excess)


def _relax(problem: _Problem, log_mu: Array) -> tuple[_Point, Array]:
    """Solve for one multiplier. Also return the gain of (u, v)."""
    eye = jnp.eye(len(problem.A), dtype=problem.A.dtype)
    joint = problem.cost + jnp.exp(log_mu) * block_diag(-problem.spread.T @ problem.spread, eye)
    solution = solve_joint(jnp.hstack([problem.A, problem.B]), joint, retry=False)
    return _Point(log_mu, *_shared_excess(problem, joint, solution)), solution.K


def _bracket(problem: _Problem, top: Array) -> tuple[_Point, _Point]:
    """Return two close multipliers with the constraint's zero between them."""

    def bisect(_: Array, ends: tuple[_Point, _Point]) -> tuple[_Point, _Point]:
        low, high = ends
        middle, _ = _relax(problem, (low.log_mu + high.log_mu) / 2)
        return select(middle.excess > 0, (middle, high), (low, middle))

    high = _Point(top, jnp.zeros_like(top), jnp.array(False))
    low = high._replace(log_mu=top - _DECADES * math.log(10))
    return lax.fori_loop(0, _BISECTIONS, bisect, (low, high))


class LagLQ(Confident):
    """Play the optimistic gain of an extended problem, in which the model's error is an input.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.

    Example:
        >>> controllers.laglq([[-0.4]], radius=0.1).delta
        0.05
    """

    _: KW_ONLY
    radius: Real = real(POSITIVE, default=0.05)

    def choose(self, fit: Fit, view: View) -> Choice:
        n, d = fit.model.shape
        beta = self.beta(fit, view)
        eye = jnp.eye(n, dtype=fit.model.dtype)
        problem = _Problem(
            A=fit.model[:, :n],
            B=jnp.hstack([fit.model[:, n:], eye]),
            cost=block_diag(view.known.joint, 0 * eye),
            spread=beta * fit.whitener,
            covariance=view.known.covariance,
        )
        # Above this multiplier C − μβ²W⁻¹ is negative definite.
        top = jnp.log(jnp.trace(problem.cost) * jnp.sum(fit.root**2)) - 2 * jnp.log(beta)
        low, high = _bracket(*lax.stop_gradient((problem, top)))
        secant = (high.log_mu - low.log_mu) / (high.excess - low.excess)
        inverse_slope = jnp.where(low.ok & high.ok, secant, 0)

        def polish(_: Array, last: _Polished) -> _Polished:
            """A secant step polishes μ, and carries its implicit derivative."""
            point, K = _relax(problem, last.log_mu)
            gain, push = jnp.split(K, [d - n])
            choice = Choice(gain, fit.model.at[:, :n].add(push), point.ok)
            return _Polished(last.log_mu - inverse_slope * point.excess, choice)

        nothing = Choice(jnp.zeros_like(view.sums.gain), fit.model, jnp.array(False))
        return lax.fori_loop(0, 2, polish, _Polished(low.log_mu, nothing)).choice
