"""The discrete Lyapunov equation X = F X Fᵀ + W, by doubling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.core.lanes import in_tiles, over_lanes, precise, while_any
from jaxlqr.core.node import select
from jaxlqr.linalg.batch import as_matrices, no_tangent, over_leading_axes, tile_width
from jaxlqr.linalg.small import congruence, largest, product


class LyapunovSolution(NamedTuple):
    """X = F X Fᵀ + W. Where F is not strictly stable, `ok` is false and X is NaN."""

    X: Array
    ok: Array


class Series(NamedTuple):
    """X = Σ Fᵗ W Fᵗᵀ, or zero where `ok` is false."""

    X: Array
    ok: Array
    gap: Array  # a lower bound on 1 − ρ(F); not differentiable


def max_doublings(dtype: Any) -> int:
    """Return the doublings allowed. They take a pole 600 roundings inside the unit circle."""
    return int(jnp.finfo(dtype).nmant) - 4


def sum_series(F: Array, W: Array) -> Series:
    """Sum the series over lanes. F^(2ᵏ) → 0 proves stability without any eigenvalue."""
    eps = float(jnp.finfo(F.dtype).eps)

    def busy(state: tuple[Array, Array, Array]) -> Array:
        size = largest(state[0])
        return (size > eps) & (size < jnp.inf) & (state[2] < 2.0 ** max_doublings(F.dtype))

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, X, terms = state
        return product(power, power), X + congruence(power, X), 2 * terms

    power, X, terms = while_any(busy, double, (F, W, jnp.ones(F.shape[-1], F.dtype)))
    size = largest(power)
    stable = size <= eps
    gap = -jnp.expm1(jnp.log(len(F) * jnp.maximum(size, eps**2)) / terms)
    return Series(jnp.where(stable, X, 0), stable, jnp.where(stable, gap, 0))


_sum_one = over_lanes(lambda F, W: in_tiles(sum_series, (F, W), tile_width(F)))


@precise
def solve_stable(F: Array, W: Array) -> Array:
    """Return X for an F known to be stable, as a map of W that JAX can transpose."""
    return lax.custom_linear_solve(
        precise(lambda X: X - F @ X @ F.T),
        W,
        solve=lambda _, rhs: _sum_one(F, rhs).X,
        transpose_solve=lambda _, rhs: _sum_one(F.T, rhs).X,
    )


@jax.custom_jvp
def series(F: Array, W: Array) -> Series:
    """Solve one equation, with no NaN in a failure's value or derivative."""
    return _sum_one(F, W)


@series.defjvp
@precise
def _series_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Series, Series]:
    X, ok, gap = solution = series(*primals)
    F = jnp.where(ok, primals[0], 0)
    dF, dW = (jnp.where(ok, tangent, 0) for tangent in tangents)
    dX = solve_stable(F, dW + dF @ X @ F.T + F @ X @ dF.T)
    return solution, Series(dX, no_tangent(ok), no_tangent(gap))


def _solve(F: Array, W: Array) -> LyapunovSolution:
    X, stable, _ = series(F, W)
    ok = stable & jnp.isfinite(X).all()
    return LyapunovSolution(select(ok, X, jnp.nan), ok)


_solve_batch = jax.jit(lambda F, W: over_leading_axes(_solve, F, W))


def lyapunov(F: Any, W: Any) -> LyapunovSolution:
    """Solve X = F X Fᵀ + W. Leading axes broadcast, and derivatives are implicit."""
    return _solve_batch(*as_matrices({"F": "nn", "W": "nn"}, F, W))
