"""The Lyapunov kernels: sum X = Σ Fᵗ W Fᵗᵀ by squaring F. That F^(2ᵏ) → 0 proves stability.

Squaring loses digits where the powers of F swell before they fall, as a companion matrix's do. So
the plain kernel also estimates its error, and a second kernel has twice the precision.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlqr._kernels.lanes import namespace, while_any
from jaxlqr.linalg import extended
from jaxlqr.linalg.extended import Wide
from jaxlqr.linalg.small import add_all, congruence, diagonal, largest, product, transposed


class Series(NamedTuple):
    """X = Σ Fᵗ W Fᵗᵀ, or zero where F is not stable."""

    X: Array
    ok: Array  # F is stable
    gap: Array  # a lower bound on 1 − ρ(F); not differentiable
    error: Array  # an estimate of X's relative error. Unless it is small, `ok` may be wrong too.


class _Squares(NamedTuple):
    power: Any
    X: Any
    terms: Array
    swell: Array  # the largest of the powers so far


def max_doublings(dtype: DTypeLike) -> int:
    """Return the doublings allowed. They take a pole 600 roundings inside the unit circle."""
    return int(np.finfo(dtype).nmant) - 4


def tolerance(dtype: DTypeLike) -> float:
    """Return the estimated error up to which an answer is accepted."""
    return 1e-8 if dtype == np.float64 else 1e-3


def swell_of(P: Array) -> Array:
    """Return the largest |Pᵢⱼ Pⱼᵢ| of a power P, which no choice of units changes.

    Squaring from there on loses about swell^1.5 roundings.
    """
    return largest(P * transposed(P))


def _square(first: Any, W: Any, double: Any, high: Any, rounding: float) -> Series:
    F = high(first)
    xp = namespace(F)
    eps = float(np.finfo(F.dtype).eps)
    n = len(F)

    def busy(state: _Squares) -> Array:
        power = high(state.power)
        size = largest(power)
        bounded = xp.abs(add_all(diagonal(power))) <= 2 * n
        return (size > eps) & bounded & (state.terms < 2.0 ** max_doublings(F.dtype))

    def step(state: _Squares) -> _Squares:
        swell = xp.maximum(state.swell, swell_of(high(state.power)))
        power, X = double(state.power, state.X)
        return _Squares(power, X, 2 * state.terms, swell)

    ones = xp.ones_like(F[0, 0])
    last = while_any(busy, step, _Squares(first, W, ones, ones), burst=8)
    size = largest(high(last.power))
    swell = last.swell
    stable = size <= eps
    gap = -xp.expm1(xp.log(n * xp.maximum(size, eps**2)) / last.terms)
    # The last 32 or so mixing times of terms only take the power down to rounding.
    error = rounding * swell * xp.sqrt(swell) * (1 + last.terms / 32)
    return Series(xp.where(stable, high(last.X), 0), stable, xp.where(stable, gap, 0), error)


def sum_series(F: Array, W: Array) -> Series:
    """Sum the series over lanes."""

    def double(power: Array, X: Array) -> tuple[Array, Array]:
        return product(power, power), X + congruence(power, X)

    return _square(F, W, double, lambda X: X, float(np.finfo(F.dtype).eps))


def sum_wide(F: Wide, W: Wide) -> Series:
    """Sum it in twice the precision. Here `ok` also says that the error is within tolerance."""
    xp = namespace(F)
    n = len(F.high)
    dtype = F.high.dtype

    def double(power: Wide, X: Wide) -> tuple[Wide, Wide]:
        both = Wide(*(xp.concatenate(parts, axis=1) for parts in zip(power, X, strict=True)))
        both = extended.multiply(power, both)
        square, half = (Wide(*(p[:, s] for p in both)) for s in (slice(n), slice(n, None)))
        return square, extended.add(X, extended.multiply(half, power.T))

    found = _square(F, W, double, lambda X: X.high, float(np.finfo(dtype).eps) ** 2)
    ok = found.ok & (found.error <= tolerance(dtype))
    return found._replace(X=xp.where(ok, found.X, 0), ok=ok)
