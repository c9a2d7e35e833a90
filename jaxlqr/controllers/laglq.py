"""LagLQ (Abeille and Lazaric 2020): optimism through the dual of an extended LQR problem.

    at each update:
        control x' = Âx + B̂u + v with (u, v), at least cost subject to E‖v‖² ≤ β² E zᵀW⁻¹z
        play that policy's u

For a multiplier μ this is an LQR problem with the cost zᵀ(C − μβ²W⁻¹)z + μ‖v‖². The constraint's
excess falls as μ grows, and a search by secants and bisection finds its zero.
"""

import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxlqr._base.node import POSITIVE, real, select
from jaxlqr._base.types import Matrix, Real
from jaxlqr._kernels.lanes import repeat_while, traced_once
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.optimism.confidence import Confident
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.factor import is_definite
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.riccati import riccati_of_model

_DECADES = 18  # below the largest multiplier, that are searched
_CELLS = 2**26  # of the grid over those decades
_CELL_WIDTH = _DECADES * math.log(10) / _CELLS  # in log μ
_MOST_GUESSES = 26  # turns, after which the search only bisects


class _Problem(NamedTuple):
    """The extended problem, whose input is (u, v)."""

    A: Array
    B: Array
    cost: Array
    spread: Matrix  # β W^−½
    covariance: Matrix


class _Point(NamedTuple):
    """A multiplier on the grid, and what came of it."""

    depth: Array  # in cells below the largest multiplier
    excess: Array  # of the constraint, relative to what it allows
    ok: Array


class _Search(NamedTuple):
    low: _Point  # a multiplier that breaks the constraint
    high: _Point  # a larger one that does not
    newest: _Point  # the last one that had a solution
    older: _Point  # the one before that
    turn: Array


class _Polished(NamedTuple):
    log_mu: Array
    choice: Choice


@traced_once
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


def _relax(problem: _Problem, log_mu: Array) -> tuple[Array, Array, Array]:
    """Solve for one multiplier. Return the excess, whether it is a minimum, and (u, v)'s gain."""
    eye = jnp.eye(len(problem.A), dtype=problem.A.dtype)
    joint = problem.cost + jnp.exp(log_mu) * block_diag(-problem.spread.T @ problem.spread, eye)
    solution = riccati_of_model(jnp.hstack([problem.A, problem.B]), joint, retry=False)
    excess, ok = _excess(problem, joint, solution)
    return excess, ok, solution.K


def _log_mu(top: Array, depth: Array) -> Array:
    return top - _CELL_WIDTH * depth.astype(top.dtype)


def _next_depth(search: _Search) -> Array:
    """Return the secant's guess at the zero if that is in the bracket, or else the middle.

    The share of the constraint that is used is nearly a power of μ, so the secant is of logarithms.
    """
    low, high, newest, older, turn = search
    new_log = jnp.log1p(newest.excess)
    slope = (new_log - jnp.log1p(older.excess)) / (newest.depth - older.depth)
    guess = newest.depth - new_log / slope
    # A guess that led to no solution would be made again, so it must not count as inside.
    is_inside = (jnp.where(high.ok, high.depth, high.depth + 1) <= guess) & (guess <= low.depth)
    is_usable = older.ok & is_inside & (turn < _MOST_GUESSES)
    guessed = jnp.clip(jnp.round(guess).astype(low.depth.dtype), high.depth + 1, low.depth - 1)
    return jnp.where(is_usable, guessed, (low.depth + high.depth) // 2)


def _bracket(problem: _Problem, top: Array) -> tuple[_Point, _Point]:
    """Return the two neighbours on the grid that have the constraint's zero between them.

    The excess falls as μ grows, so they are those that bisection would find.
    """

    def is_open(search: _Search) -> Array:
        return search.low.depth - search.high.depth > 1

    def narrow(search: _Search) -> _Search:
        depth = _next_depth(search)
        excess, ok, _ = _relax(problem, _log_mu(top, depth))
        point = _Point(depth, excess, ok)
        low, high = select(excess > 0, (point, search.high), (search.low, point))
        newest, older = select(ok, (point, search.newest), (search.newest, search.older))
        return select(is_open(search), _Search(low, high, newest, older, search.turn + 1), search)

    zero = jnp.zeros((), jnp.int32)
    untried = _Point(zero, jnp.zeros_like(top), jnp.array(False))
    first = _Search(untried._replace(depth=zero + _CELLS), untried, untried, untried, zero)
    last = repeat_while(is_open, narrow, first)
    return last.low, last.high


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
        secant = _CELL_WIDTH / (high.excess - low.excess)
        inverse_slope = jnp.where(low.ok & high.ok, secant, 0)

        def polish(_: Array, last: _Polished) -> _Polished:
            """A secant step polishes μ, and carries its implicit derivative."""
            excess, ok, K = _relax(problem, last.log_mu)
            gain, push = jnp.split(K, [d - n])
            choice = Choice(gain, fit.model.at[:, :n].add(push), ok)
            return _Polished(last.log_mu - inverse_slope * excess, choice)

        nothing = Choice(jnp.zeros_like(view.sums.gain), fit.model, jnp.array(False))
        start = _log_mu(lax.stop_gradient(top), low.depth)
        return lax.fori_loop(0, 2, polish, _Polished(start, nothing)).choice
