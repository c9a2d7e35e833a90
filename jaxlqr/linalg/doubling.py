"""The Riccati kernel: structure-preserving doubling, restarted until its answer is certified.

From any start X, the correction P − X solves a Riccati equation in X's closed loop, with X's
defect as the cost. One routine therefore gives the plain solve (X = 0), the shifted solve that a
singular R or an undetectable (A, Q) needs, and the refinement of an inexact P.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlqr._base.record import Record
from jaxlqr._kernels.lanes import namespace, while_any
from jaxlqr.linalg.small import (
    add_all,
    congruence,
    diagonal,
    identity,
    inverse_of_one_plus,
    largest,
    product,
    solve,
    symmetric,
    transposed,
)
from jaxlqr.linalg.squaring import max_doublings, sum_series, tolerance

# Shifts are tried in this order. They are irregular so that no textbook example cancels one.
_SHIFTS = (0.83, 7.9e3, 1.3e-4)
_MAX_PASSES = 12  # of doubling, before a solve is given up


class DareSolution(Record, unpacks=4):
    """The Riccati solution P and the gain K of u = K x. Both are NaN where `ok` is false.

    `ok` says that P is accurate, and A + BK strictly stable beyond rounding. `residual` is the
    equation's largest defect, over the largest entry of its terms.
    """

    P: Array
    K: Array
    ok: Array
    residual: Array


class Problem(NamedTuple):
    """A Riccati equation over lanes."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array


class _Search(NamedTuple):
    solution: DareSolution
    sure: Array
    X: Array  # a start, or the outcome of a doubling
    is_start: Array
    converged: Array
    settled: Array  # X refines a stabilizing root, and hardly moved it
    drift: Array  # how far that refinement, and rounding, move the closed loop's poles
    failures: Array
    passes: Array


def judge(problem: Problem, X: Array) -> tuple[Array, Array, Array, Array]:
    """Return X's gain K, its closed loop F, BΛ⁻¹Bᵀ, and the equation's defect at X."""
    A, B, Q, R, S = problem
    xp = namespace(X)
    BtX = product(transposed(B), X)
    right = xp.concatenate([product(BtX, A) + transposed(S), transposed(B)], axis=1)
    solved = solve(R + product(BtX, B), right)
    K = -solved[:, : len(A)]
    F = A + product(B, K)
    # In this form an error in K enters at second order only. It is symmetric up to rounding;
    # making it exactly so would slow the whole solve by a third.
    inputs = product(transposed(K), product(R, K) + transposed(S)) + product(S, K)
    defect = congruence(transposed(F), X) - X + Q + inputs
    return K, F, product(B, solved[:, len(A) :]), defect


def double(A: Array, G: Array, H: Array, share: Any = 1.0) -> tuple[Array, Array, Array]:
    """Solve X = AᵀX(I + GX)⁻¹A + H. Return X, the dual solution, and whether they converged.

    The terms left out are of order A²X. Where X is a small `share` of the answer, A may be larger.
    """
    xp = namespace(A)
    small = float(np.finfo(A.dtype).eps) ** (2 / 3) / xp.sqrt(share)

    def busy(state: tuple[Array, ...]) -> Array:
        size = largest(state[0])
        return (size > small) & (size < xp.inf) & (state[3] < max_doublings(A.dtype))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        A, G, H, count = state
        damping = inverse_of_one_plus(product(G, H))
        onward = product(damping, A)
        G = G + congruence(A, product(damping, G))
        H = H + product(transposed(A), product(H, onward))
        return product(A, onward), G, H, count + 1

    A, G, H, _ = while_any(busy, step, (A, G, H, xp.zeros(A.shape[-1], xp.int32)), burst=8)
    return symmetric(H), G, largest(A) <= small


def _shift(problem: Problem) -> Array:
    """Return a positive diagonal matrix in the units of P."""
    xp = namespace(problem)
    costs = xp.abs(diagonal(problem.Q))
    typical = xp.where(costs.any(0), costs.mean(0), largest(problem.R) / largest(problem.B) ** 2)
    return xp.where(costs > 0, costs, typical) * identity(problem.A)


def solve_lanes(
    A: Array, B: Array, Q: Array, R: Array, S: Array, start: Array, retry: Array
) -> tuple[DareSolution, Array]:
    """Solve over lanes, from a start that may be zero. Without `retry`, a first failure is final.

    Also say whether the answer is sure: a small defect means a small error only where the closed
    loop's powers do not swell.
    """
    xp = namespace(A)
    problem = Problem(A, B, symmetric(Q), symmetric(R), S)
    eps = float(np.finfo(A.dtype).eps)
    tiny = float(np.finfo(A.dtype).tiny)
    shift = _shift(problem)
    cost_size = largest(problem.Q) + tiny

    def attempt(search: _Search) -> _Search:
        """Judge X, and unless it is the answer, double from it or pick the next shift."""
        X = search.X
        K, F, G, defect = judge(problem, X)
        _, stable, gap, doubt = sum_series(xp.where(search.converged, F, 0), xp.zeros_like(F))
        found = search.converged & stable

        # Entry by entry, so that a small entry of P is as good as a large one.
        sizes = xp.abs(diagonal(X)) + xp.abs(diagonal(problem.Q))
        scale = xp.sqrt(sizes + tiny)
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
        warm = (search.passes == 0) & (largest(X) > 0)
        share = xp.where(warm, xp.clip(error, eps**0.5, 1) * eps**0.25, 1)
        correction, dual, converged = double(xp.where(ok | failed, 0, F), G, defect, share)
        moved = add_all(add_all(G * correction))  # the change of log det F
        factor = xp.select([search.failures == k for k in range(len(_SHIFTS))], _SHIFTS)
        return _Search(
            DareSolution(X, K, ok, residual),
            sure=ok & (doubt <= tolerance(A.dtype) / 30),
            X=xp.where(failed, factor.astype(A.dtype) * shift, X + correction),
            is_start=failed,
            converged=converged & ~failed,
            settled=found & (largest(correction) <= eps ** (1 / 3) * size),
            drift=eps * add_all(sizes * xp.abs(diagonal(dual))) + xp.abs(moved),
            failures=search.failures + failed,
            passes=search.passes + 1,
        )

    def busy(search: _Search) -> Array:
        hopeful = search.failures <= len(_SHIFTS) * retry
        return ~search.solution.ok & hopeful & (search.passes < _MAX_PASSES)

    zero = xp.zeros_like(A)
    no = xp.zeros(A.shape[-1], bool)
    count = xp.zeros(A.shape[-1], int)
    blank = DareSolution(zero, xp.zeros_like(transposed(B)), no, zero[0, 0])
    first = _Search(blank, no, start, ~no, no, no, zero[0, 0], count, count)
    (P, K, ok, residual), sure, *_ = while_any(busy, attempt, first)
    return DareSolution(xp.where(ok, P, 0), xp.where(ok, K, 0), ok, residual), sure
