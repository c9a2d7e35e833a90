"""The Riccati kernel: structure-preserving doubling, restarted until its answer is certified.

From any start X, the correction P − X solves a Riccati equation in X's closed loop, with X's
defect as the cost. One routine therefore gives the plain solve (X = 0), the shifted solve that a
singular R or an undetectable (A, Q) needs, and the refinement of an inexact P.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr.core.lanes import while_any
from jaxlqr.linalg.lyapunov import max_doublings, sum_series
from jaxlqr.linalg.small import (
    add_all,
    congruence,
    diagonal,
    identity,
    largest,
    product,
    solve,
    symmetric,
    transposed,
)

# Shifts are tried in this order. They are irregular so that no textbook example cancels one.
_SHIFTS = (0.83, 7.9e3, 1.3e-4)
_MAX_PASSES = 12


class DareSolution(NamedTuple):
    """The Riccati solution P and the gain K of u = K x. Both are NaN where `ok` is false."""

    P: Array
    K: Array
    ok: Array  # converged, and A + BK is strictly stable beyond rounding
    residual: Array  # the equation's largest defect, over the largest entry of its terms


class _Problem(NamedTuple):
    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array


class _Search(NamedTuple):
    solution: DareSolution
    X: Array  # a start, or the outcome of a doubling
    is_start: Array
    converged: Array
    settled: Array  # X refines a stabilizing root, and hardly moved it
    drift: Array  # how far that refinement, and rounding, move the closed loop's poles
    failures: Array
    passes: Array


def _defect(problem: _Problem, X: Array) -> tuple[Array, Array, Array, Array]:
    """Return X's gain K, its closed loop F, BΛ⁻¹Bᵀ, and the equation's defect at X."""
    A, B, Q, R, S = problem
    BtX = product(transposed(B), X)
    right = jnp.concatenate([product(BtX, A) + transposed(S), transposed(B)], axis=1)
    solved = solve(R + product(BtX, B), right)
    K = -solved[:, : len(A)]
    F = A + product(B, K)
    # In this form an error in K enters at second order only. It is symmetric up to rounding;
    # making it exactly so would slow the whole solve by a third.
    inputs = product(transposed(K), product(R, K) + transposed(S)) + product(S, K)
    defect = congruence(transposed(F), X) - X + Q + inputs
    return K, F, product(B, solved[:, len(A) :]), defect


def _double(A: Array, G: Array, H: Array) -> tuple[Array, Array, Array]:
    """Solve X = AᵀX(I + GX)⁻¹A + H. Return X, the dual solution, and whether they converged."""
    tolerance = float(jnp.finfo(A.dtype).eps) ** (2 / 3)

    def busy(state: tuple[Array, ...]) -> Array:
        size = largest(state[0])
        return (size > tolerance) & (size < jnp.inf) & (state[3] < max_doublings(A.dtype))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        A, G, H, count = state
        inverse = solve(identity(A) + product(G, H), jnp.broadcast_to(identity(A), A.shape))
        onward = product(inverse, A)
        G = G + congruence(A, product(inverse, G))
        H = H + product(transposed(A), product(H, onward))
        return product(A, onward), G, H, count + 1

    A, G, H, _ = while_any(busy, step, (A, G, H, jnp.zeros(A.shape[-1], jnp.int32)))
    return symmetric(H), G, largest(A) <= tolerance


def _shift(problem: _Problem) -> Array:
    """Return a positive diagonal matrix in the units of P."""
    costs = jnp.abs(diagonal(problem.Q))
    typical = jnp.where(costs.any(0), costs.mean(0), largest(problem.R) / largest(problem.B) ** 2)
    return jnp.where(costs > 0, costs, typical) * identity(problem.A)


def solve_lanes(A: Array, B: Array, Q: Array, R: Array, S: Array, *, retry: bool) -> DareSolution:
    """Solve over lanes. Without `retry`, a failed plain solve is final."""
    problem = _Problem(A, B, symmetric(Q), symmetric(R), S)
    eps, tiny = float(jnp.finfo(A.dtype).eps), float(jnp.finfo(A.dtype).tiny)
    shift, cost_size = _shift(problem), largest(problem.Q) + tiny

    def attempt(search: _Search) -> _Search:
        """Judge X, and unless it is the answer, double from it or pick the next shift."""
        X = search.X
        K, F, G, defect = _defect(problem, X)
        _, stable, gap = sum_series(jnp.where(search.converged, F, 0), jnp.zeros_like(F))
        found = search.converged & stable

        # Entry by entry, so that a small entry of P is as good as a large one.
        sizes = jnp.abs(diagonal(X)) + jnp.abs(diagonal(problem.Q))
        scale = jnp.sqrt(sizes + tiny)
        error = largest(defect / scale[:, None] / scale[None])
        clear_cut = (error <= 1e3 * eps * gap) & (gap > eps**0.2)

        # Beside a root on the unit circle, rounding leaves a stable-looking one. Kantorovich's
        # condition tells them apart: rounding in P, and the last correction to it, must move the
        # closed loop by much less than its gap.
        size = largest(X) + cost_size
        residual = largest(defect) / size
        refined = search.settled & (search.drift < 0.01 * gap) & (residual <= eps**0.5)
        ok = found & (clear_cut | refined)

        failed = ~found & ~search.is_start
        correction, dual, converged = _double(jnp.where(ok | failed, 0, F), G, defect)
        moved = add_all(add_all(G * correction))  # the change of log det F
        factor = jnp.select([search.failures == k for k in range(len(_SHIFTS))], _SHIFTS)
        return _Search(
            DareSolution(X, K, ok, residual),
            X=jnp.where(failed, factor.astype(A.dtype) * shift, X + correction),
            is_start=failed,
            converged=converged & ~failed,
            settled=found & (largest(correction) <= eps ** (1 / 3) * size),
            drift=eps * add_all(sizes * jnp.abs(diagonal(dual))) + jnp.abs(moved),
            failures=search.failures + failed,
            passes=search.passes + 1,
        )

    def busy(search: _Search) -> Array:
        hopeful = search.failures <= (len(_SHIFTS) if retry else 0)
        return ~search.solution.ok & hopeful & (search.passes < _MAX_PASSES)

    zero, no, count = jnp.zeros_like(A), jnp.zeros(A.shape[-1], bool), jnp.zeros(A.shape[-1], int)
    blank = DareSolution(zero, jnp.zeros_like(transposed(B)), no, zero[0, 0])
    first = _Search(blank, zero, ~no, no, no, zero[0, 0], count, count)
    P, K, ok, residual = while_any(busy, attempt, first).solution
    return DareSolution(jnp.where(ok, P, 0), jnp.where(ok, K, 0), ok, residual)
