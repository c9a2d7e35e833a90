"""The discrete algebraic Riccati equation, with implicit derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr.core.lanes import in_tiles, over_lanes, precise
from jaxlqr.linalg.batch import as_matrices, no_tangent, over_leading_axes, tile_width
from jaxlqr.linalg.doubling import DareSolution, solve_lanes
from jaxlqr.linalg.factor import invert
from jaxlqr.linalg.lyapunov import solve_stable
from jaxlqr.linalg.small import symmetric


@functools.cache
def _kernel(retry: bool) -> Callable[..., DareSolution]:
    solver = functools.partial(solve_lanes, retry=retry)
    return over_lanes(lambda *problem: in_tiles(solver, problem, tile_width(problem[0])))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(retry: bool, A: Array, B: Array, Q: Array, R: Array, S: Array) -> DareSolution:
    return _kernel(retry)(A, B, Q, R, S)


@_solve.defjvp
@precise
def _solve_jvp(
    retry: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[DareSolution, DareSolution]:
    P, K, ok, residual = solution = _solve(retry, *primals)
    A, B, _, R, _ = (jnp.where(ok, value, 0) for value in primals)
    dA, dB, dQ, dR, dS = (jnp.where(ok, value, 0) for value in tangents)
    F, dF, dR = A + B @ K, dA + dB @ K, symmetric(dR)
    # K is optimal, so its own change leaves P as it is, to first order.
    dP = solve_stable(F.T, symmetric(dQ + K.T @ dR @ K + 2 * dS @ K + 2 * F.T @ P @ dF))
    curvature = jnp.where(ok, symmetric(R) + B.T @ P @ B, jnp.eye(len(R), dtype=R.dtype))
    dK = -invert(curvature) @ (dB.T @ P @ F + B.T @ (dP @ F + P @ dF) + dR @ K + dS.T)
    return solution, DareSolution(dP, dK, no_tangent(ok), no_tangent(residual))


def riccati(
    A: Array, B: Array, Q: Array, R: Array, S: Array | None = None, *, retry: bool = True
) -> DareSolution:
    """Solve one equation. A failure has P = 0 and K = 0, so that no NaN reaches a gradient."""
    return _solve(retry, A, B, Q, R, jnp.zeros_like(B) if S is None else S)


def _solve_or_nan(*problem: Array) -> DareSolution:
    P, K, ok, residual = riccati(*problem)
    return DareSolution(jnp.where(ok, P, jnp.nan), jnp.where(ok, K, jnp.nan), ok, residual)


_solve_batch = jax.jit(lambda *problem: over_leading_axes(_solve_or_nan, *problem))


def dare(A: Any, B: Any, Q: Any, R: Any, S: Any = None) -> DareSolution:
    """Solve P = AᵀPA − (AᵀPB + S)(R + BᵀPB)⁻¹(AᵀPB + S)ᵀ + Q for its stabilizing root.

    The cost of a step is xᵀQx + uᵀRu + 2xᵀSu, and the gain is that of **u = K x**, the negative
    of MATLAB's and python-control's. Leading axes broadcast. Derivatives of any order are
    implicit; those of a failed member are zero.
    """
    layout = {"A": "nn", "B": "nm", "Q": "nn", "R": "mm"} | ({} if S is None else {"S": "nm"})
    return _solve_batch(*as_matrices(layout, *(A, B, Q, R, S)[: len(layout)]))
