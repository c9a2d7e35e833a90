"""The Riccati kernel of last resort: Hewer's Newton iteration, in twice the working precision.

Each step solves for the exact cost of the last gain. From any stabilizing gain those costs fall
to P, at last quadratically, so a step that changes nothing bounds the error.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlqr._kernels.lanes import namespace, while_any
from jaxlqr.linalg import extended
from jaxlqr.linalg.doubling import DareSolution, Problem, double, judge
from jaxlqr.linalg.extended import Wide, widen
from jaxlqr.linalg.small import identity, largest, product, symmetric, transposed
from jaxlqr.linalg.squaring import sum_wide, tolerance

_MAX_STEPS = 80  # far from the solution, Newton's method only halves its error


class _Iterate(NamedTuple):
    solution: DareSolution
    hopeful: Array
    steps: Array


def _bold_gain(problem: Problem) -> Array:
    """Return the gain for cheap inputs and dear states, whose fast loop is easy to solve for."""
    A, B, *_ = problem
    xp = namespace(A)
    reach = xp.abs(B).max(0)
    B = B / xp.maximum(reach, float(np.finfo(A.dtype).tiny))
    ones = xp.ones_like(A[0, 0])
    easy = Problem(A, B, identity(A) * ones, identity(transposed(B)) * ones, 0 * B)
    P, *_ = double(A, product(B, transposed(B)), easy.Q)
    K, *_ = judge(easy, P)
    return K / xp.where(reach > 0, reach, 1)[:, None]


def polish_lanes(
    A: Array, B: Array, Q: Array, R: Array, S: Array, K: Array, found: Array, wanted: Array
) -> DareSolution:
    """Solve the `wanted` lanes again: from K where doubling `found` one, and otherwise afresh."""
    xp = namespace(A)
    n = len(A)
    eps = float(np.finfo(A.dtype).eps)
    problem = Problem(A, B, symmetric(Q), symmetric(R), S)
    rows = (A, B), (problem.Q, S), (transposed(S), problem.R)
    table = widen(xp.concatenate([xp.concatenate(row, axis=1) for row in rows]))
    # Doubling tells a root on the unit circle from a stable one beside it. Respect its refusals.
    least_gap = xp.where(found, 0, eps ** (1 / 3))

    def step(last: _Iterate) -> _Iterate:
        lift = widen(xp.concatenate([identity(A) * xp.ones_like(A), last.solution.K]))
        both = extended.multiply(table, lift)
        F, weighed = (Wide(*(part[s] for part in both)) for s in (slice(n), slice(n, None)))
        P, stable, gap, _ = sum_wide(F.T, extended.multiply(lift.T, weighed))
        P = symmetric(P)
        K, _, _, defect = judge(problem, P)
        size = largest(P) + largest(problem.Q) + float(np.finfo(A.dtype).tiny)
        hopeful = stable & (gap > least_gap)
        is_settled = largest(P - last.solution.P) <= tolerance(A.dtype) / 100 * size
        ok = hopeful & is_settled & (size < np.inf)
        return _Iterate(DareSolution(P, K, ok, largest(defect) / size), hopeful, last.steps + 1)

    def busy(last: _Iterate) -> Array:
        return last.hopeful & ~last.solution.ok & (last.steps < _MAX_STEPS)

    zero = xp.zeros_like(A[0, 0])
    first = DareSolution(A + np.inf, xp.where(found, K, _bold_gain(problem)), zero > 0, zero)
    P, K, ok, residual = while_any(busy, step, _Iterate(first, wanted, zero)).solution
    return DareSolution(xp.where(ok, P, 0), xp.where(ok, K, 0), ok, residual)
