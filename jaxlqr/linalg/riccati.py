"""The discrete algebraic Riccati equation, with implicit derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.node import select
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr._kernels import tiers
from jaxlqr._kernels.lanes import continuous, if_any, in_tiles, kept, on_host, precise
from jaxlqr._kernels.primitive import over_lanes
from jaxlqr.linalg.batch import (
    as_matrices,
    batched,
    careful_width,
    no_tangent,
    tile_width,
)
from jaxlqr.linalg.doubling import DareSolution, solve_lanes
from jaxlqr.linalg.factor import invert
from jaxlqr.linalg.lyapunov import solve_stable
from jaxlqr.linalg.newton import polish_lanes
from jaxlqr.linalg.small import symmetric, transposed


def _polish(*problem: Array) -> DareSolution:
    return in_tiles(polish_lanes, problem, careful_width(problem[0]), problem[-1].astype(int))


def _like(A: Array, B: Array, *more: Array) -> DareSolution:
    return DareSolution(A, transposed(B), more[-1], A[0, 0])


_doubling = over_lanes(
    lambda *args: in_tiles(solve_lanes, args, tile_width(args[0])),
    lambda *args: (_like(*args), args[-1]),
)
_newton = over_lanes(_polish, _like)


_Answer = tuple[DareSolution, Array]  # and whether the first tier was sure of it


def _in_two_tiers(doubling: Any, newton: Any, effort: int, *matrices: Matrix) -> _Answer:
    """Solve by doubling. Effort 1 restarts a failure, and 2 solves again whatever is doubtful."""
    found, sure = doubling(*matrices, effort > 0)

    def again() -> DareSolution:
        return select(sure, found, newton(*matrices[:5], found.K, found.ok, ~sure))

    return if_any(~sure, again, found) if effort == 2 else found, sure


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(effort: int, *matrices: Array) -> _Answer:
    return _in_two_tiers(_doubling, _newton, effort, *matrices)


def riccati_on_host(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, S: Matrix | None = None
) -> DareSolution:
    """Solve one equation in NumPy, by the same kernels, so that nothing is compiled."""
    S = 0 * B if S is None else S
    doubling, newton = (functools.partial(on_host, k) for k in (solve_lanes, polish_lanes))
    return _in_two_tiers(doubling, newton, 2, A, B, Q, R, S, 0 * A)[0]


@_solve.defjvp
@precise
def _solve_jvp(
    effort: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[_Answer, _Answer]:
    (P, K, ok, residual), sure = answer = kept(_solve(effort, *primals))
    A, B, _, R, *_ = (jnp.where(ok, value, 0) for value in primals)
    dA, dB, dQ, dR, dS, _ = (jnp.where(ok, value, 0) for value in tangents)
    F = A + B @ K
    dF = dA + dB @ K
    dR = symmetric(dR)
    # K is optimal, so its own change leaves P as it is, to first order.
    dP = solve_stable(
        F.T, symmetric(dQ + K.T @ dR @ K + 2 * dS @ K + 2 * F.T @ P @ dF), effort == 2
    )
    curvature = jnp.where(ok, symmetric(R) + B.T @ P @ B, jnp.eye(len(R), dtype=R.dtype))
    dK = -invert(curvature) @ (dB.T @ P @ F + B.T @ (dP @ F + P @ dF) + dR @ K + dS.T)
    return answer, (DareSolution(dP, dK, no_tangent(ok), no_tangent(residual)), no_tangent(sure))


@continuous
def riccati(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix,
    S: Matrix | None = None,
    *,
    retry: bool = True,
    start: Array | None = None,
) -> DareSolution:
    """Solve one equation. A failure has P = 0 and K = 0, so that no NaN reaches a gradient.

    `start` is a guess at P. Without `retry`, the first answer is final, and its error unbounded.
    """
    start = jnp.zeros_like(A) if start is None else jax.lax.stop_gradient(start)
    effort = retry * (1 + tiers.careful.value)
    flags = effort == 2 and tiers.can_flag()
    found, sure = _solve(effort - flags, A, B, Q, R, jnp.zeros_like(B) if S is None else S, start)
    if flags:
        tiers.raise_flag(~sure)
    return found


def riccati_of_model(model: Matrix, cost: Matrix, **options: Any) -> DareSolution:
    """Likewise for a model (A B) and the cost zᵀ cost z, with z = (x, u)."""
    n = len(model)
    return riccati(model[:, :n], model[:, n:], cost[:n, :n], cost[n:, n:], cost[:n, n:], **options)


def _solve_or_nan(*problem: Array) -> DareSolution:
    P, K, ok, residual = riccati(*problem)
    return DareSolution(jnp.where(ok, P, jnp.nan), jnp.where(ok, K, jnp.nan), ok, residual)


_solve_batch = batched(_solve_or_nan)


def dare(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None = None
) -> DareSolution:
    """Solve the discrete algebraic Riccati equation for its stabilizing root.

    It is P = AᵀPA − (AᵀPB + S)(R + BᵀPB)⁻¹(AᵀPB + S)ᵀ + Q. The gain is that of **u = K x**, the
    negative of MATLAB's and python-control's. Leading axes broadcast. Derivatives of any order are
    implicit, and those of a failed member are zero.

    Args:
        A: Of shape (..., n, n).
        B: Of shape (..., n, m). A flat list is one column, or one row if n is 1.
        Q: Of shape (..., n, n). A number is a multiple of I, and a flat list is a diagonal.
        R: Of shape (..., m, m), or a number or a flat list, as Q.
        S: The cross term of the cost xᵀQx + 2xᵀSu + uᵀRu, shaped as B. None, the default, or 0
            is no cross term.

    Returns:
        A `DareSolution`. Where there is no solution, `ok` is false and the matrices are NaN.

    Raises:
        InputError: If the shapes do not fit.

    Example:
        >>> round(jaxlqr.dare(1.0, 1.0, 1.0, 1.0).P.item(), 3)  # the golden ratio
        1.618
    """
    S = None if isinstance(S, int | float) and S == 0 else S
    layout = {"A": "nn", "B": "nm", "Q": "nn", "R": "mm"} | ({} if S is None else {"S": "nm"})
    return _solve_batch(*as_matrices(layout, *(A, B, Q, R, S)[: len(layout)]))
