"""Matrix algebra on arrays of shape (rows, columns, lanes).

Small products are sums of broadcast slices: `@` and `sum` become library calls, whose overhead
is many times the arithmetic. Large ones do go to the library. NumPy arrays, which have one lane,
stay in NumPy.
"""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._kernels.lanes import namespace
from jaxlqr.linalg.elimination import LARGEST_WRITTEN_OUT, PANEL, invert_in_panels, solve_pivoted

MOST_TERMS = 16  # of a sum that is written out, so that no program grows with the plant


def add_all(terms: Iterable[Array]) -> Array:
    """Add arrays in one fused expression, or the many rows of one array in a loop."""
    if isinstance(terms, Array | np.ndarray):
        is_long = len(terms) > MOST_TERMS or isinstance(terms, np.ndarray)
        return terms.sum(0) if is_long else add_all(jnp.unstack(terms))
    return functools.reduce(lax.add, terms)


def sum_of_products(X: Array, Y: Array, axis: int) -> Array:
    """Add up X Y along a short axis, in one fused expression. Their other axes broadcast.

    `lax` is traced several times as fast as indexing and operators are.
    """
    return add_all(map(lax.mul, jnp.unstack(X, axis=axis), jnp.unstack(Y, axis=axis)))


def with_axis(X: Array, axis: int) -> Array:
    """Return an array with one more axis."""
    return lax.expand_dims(X, [axis])


def transposed(X: Array) -> Array:
    """Return Xᵀ."""
    return X.swapaxes(0, 1)


def symmetric(X: Array) -> Array:
    """Return (X + Xᵀ) / 2."""
    return (X + transposed(X)) / 2


def identity(like: Array) -> Array:
    """Return I, with the rows and the precision of `like`."""
    return namespace(like).eye(len(like), dtype=like.dtype)[..., None]


def diagonal(X: Array) -> Array:
    """Return the diagonal, of shape (rows, lanes)."""
    return add_all(X * identity(X))


def largest(X: Array) -> Array:
    """Return each lane's largest absolute entry, and inf where it has a NaN."""
    if namespace(X) is np:
        return np.where(np.isnan(X), np.inf, np.abs(X)).max((0, 1))
    return _largest(X)


@jax.jit
def _largest(X: Array) -> Array:
    sizes = jnp.where(jnp.isnan(X), jnp.inf, jnp.abs(X))
    if max(X.shape[:2]) > LARGEST_WRITTEN_OUT:
        return sizes.max((0, 1))
    return functools.reduce(lax.max, jnp.unstack(functools.reduce(lax.max, jnp.unstack(sizes))))


@jax.jit
def _short_product(X: Array, Y: Array) -> Array:
    return sum_of_products(with_axis(X, 2), with_axis(Y, 0), 1)


def product(X: Array, Y: Array) -> Array:
    """Return X Y."""
    has_one_lane = X.shape[-1] == Y.shape[-1] == 1 and len(Y) > LARGEST_WRITTEN_OUT
    if namespace(X, Y) is np or has_one_lane:
        return (X[..., 0] @ Y[..., 0])[..., None]
    if len(Y) > LARGEST_WRITTEN_OUT:
        return jnp.einsum("ikl,kjl->ijl", X, Y, precision="highest")
    return _short_product(X, Y)


def congruence(F: Array, X: Array) -> Array:
    """Return F X Fᵀ."""
    return product(product(F, X), transposed(F))


def solve(X: Array, Y: Array) -> Array:
    """Return X⁻¹ Y. Small systems are not pivoted, so callers must check a residual."""
    if namespace(X, Y) is np:
        try:
            return np.linalg.solve(X[..., 0], Y[..., 0])[..., None]  # type: ignore[return-value]
        except np.linalg.LinAlgError:
            return Y * np.nan
    table = jnp.concatenate([X, Y], axis=1)
    if len(X) > LARGEST_WRITTEN_OUT:
        return solve_pivoted(table)
    for k in range(len(X)):
        row = table[k, 1:] / table[k, 0]
        is_pivot = (jnp.arange(len(X)) == k)[:, None, None]
        table = jnp.where(is_pivot, row, table[:, 1:] - table[:, :1] * row)
    return table


def inverse_of_one_plus(X: Array) -> Array:
    """Return (I + X)⁻¹. As with `solve`, callers must check a residual."""
    xp = namespace(X)
    eye = xp.broadcast_to(identity(X), X.shape)
    if xp is np or X.shape[-1] > 1 or len(X) <= PANEL:
        return solve(eye + X, eye)
    # Where X² is below rounding, as it is while a solution is refined, the series ends at once.
    is_slight = len(X) * largest(X)[0] <= np.finfo(X.dtype).eps ** 0.5
    return lax.cond(
        is_slight, lambda: eye - X, lambda: invert_in_panels((eye + X)[..., 0])[..., None]
    )
