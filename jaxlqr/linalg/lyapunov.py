"""The discrete Lyapunov equation X = F X Fᵀ + W, by doubling."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlqr._base.node import select
from jaxlqr._base.record import Record
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr._kernels import tiers
from jaxlqr._kernels.lanes import continuous, if_any, in_tiles, kept, namespace, on_host, precise
from jaxlqr._kernels.primitive import over_lanes
from jaxlqr.linalg.batch import (
    as_matrices,
    batched,
    careful_width,
    no_tangent,
    tile_width,
)
from jaxlqr.linalg.extended import widen
from jaxlqr.linalg.squaring import Series, sum_series, sum_wide, tolerance


class LyapunovSolution(Record, unpacks=2):
    """X = F X Fᵀ + W. Where F is unstable or X inaccurate, `ok` is false and X is NaN."""

    X: Array
    ok: Array


def _like(F: Array, W: Array, *_: Array) -> Series:
    return Series(W, F[0, 0] > 0, F[0, 0], F[0, 0])


_plain = over_lanes(lambda F, W: in_tiles(sum_series, (F, W), tile_width(F)), like=_like)


def _sum_wide(F: Array, W: Array) -> Series:
    return sum_wide(widen(F), widen(W))


def _sum_doubtful(F: Array, W: Array, wanted: Array) -> Series:
    return in_tiles(_sum_wide, (jnp.where(wanted, F, 0), W), careful_width(F), wanted.astype(int))


_wide = over_lanes(_sum_doubtful, _like)


def _is_doubtful(found: Series) -> Array:
    return ~(found.error <= tolerance(found.X.dtype))


def _sum(careful: bool, F: Array, W: Array) -> Series:
    found = _plain(F, W)
    if not careful:
        return found
    doubt = _is_doubtful(found)
    return if_any(doubt, lambda: select(doubt, _wide(F, W, doubt), found), found)


@precise
def solve_stable(F: Array, W: Array, careful: bool = True) -> Array:
    """Return X for an F known to be stable, as a map of W that JAX can transpose."""
    return lax.custom_linear_solve(
        precise(lambda X: X - F @ X @ F.T),
        W,
        solve=lambda _, rhs: _sum(careful, F, rhs).X,
        transpose_solve=lambda _, rhs: _sum(careful, F.T, rhs).X,
    )


_series = jax.custom_jvp(_sum, nondiff_argnums=(0,))


@_series.defjvp
@precise
def _series_jvp(
    careful: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Series, Series]:
    X, ok, gap, _ = solution = kept(_series(careful, *primals))
    F = jnp.where(ok, primals[0], 0)
    dF, dW = (jnp.where(ok, tangent, 0) for tangent in tangents)
    dX = solve_stable(F, dW + dF @ X @ F.T + F @ X @ dF.T, careful)
    return solution, Series(dX, no_tangent(ok), no_tangent(gap), no_tangent(gap))


@functools.lru_cache(64)
def _remembered(kernel: Any, dtype: DTypeLike, n: int, *matrices: bytes) -> Series:
    return on_host(kernel, *(np.frombuffer(X, dtype).reshape(n, n) for X in matrices))


def _in_numpy(kernel: Any, F: Matrix, W: Matrix) -> Series:
    """Calls on one plant ask for the same sums."""
    dtype = np.result_type(F, W)
    found = _remembered(kernel, dtype, len(F), *(np.asarray(X, dtype).tobytes() for X in (F, W)))
    return found._replace(X=found.X.copy())


def plain_on_host(F: Matrix, W: Matrix) -> Series:
    """Sum the series in NumPy, with no second tier."""
    return _in_numpy(sum_series, F, W)


@continuous
def series(F: Matrix, W: Matrix, *, careful: bool = True) -> Series:
    """Solve one equation, with no NaN in a failure's value or derivative.

    Without `careful`, a doubtful answer is not solved again, and the caller must read its error.
    """
    if namespace(F, W) is np:
        found = plain_on_host(F, W)
        return _in_numpy(_sum_wide, F, W) if _is_doubtful(found) else found
    careful = careful and tiers.careful.value
    if not (careful and tiers.can_flag()):
        return _series(careful, F, W)
    found = _series(False, F, W)
    tiers.raise_flag(_is_doubtful(found))
    return found


def _solve(F: Array, W: Array) -> LyapunovSolution:
    X, stable, *_ = series(F, W)
    ok = stable & jnp.isfinite(X).all()
    return LyapunovSolution(select(ok, X, jnp.nan), ok)


_solve_batch = batched(_solve)


def lyapunov(F: ArrayLike, W: ArrayLike) -> LyapunovSolution:
    """Solve the discrete Lyapunov equation X = F X Fᵀ + W.

    Leading axes broadcast, and derivatives are implicit.

    Args:
        F: A stable matrix, of shape (..., n, n).
        W: Of shape (..., n, n). A number is a multiple of I, and a flat list is a diagonal.

    Returns:
        A `LyapunovSolution`. Where F is not stable, `ok` is false and X is NaN.

    Raises:
        InputError: If the shapes do not fit.

    Example:
        >>> round(jaxlqr.lyapunov(0.5, 3.0).X.item(), 3)
        4.0
    """
    return _solve_batch(*as_matrices({"F": "nn", "W": "nn"}, F, W))
