"""Eigenvalues of a symmetric matrix, and functions of them with a derivative at repeated ones."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxlqr._base.types import AnyArray, Flag, Matrix
from jaxlqr._kernels.lanes import is_wide, namespace, precise


class Eigen(NamedTuple):
    """A symmetric matrix's eigenvalues, rising, and its eigenvectors, as columns."""

    values: Array
    vectors: Array


def eigh(X: Array) -> Eigen:
    """Return eigenvalues and vectors, with no derivative. On a CPU, one matrix at a time.

    A batched LAPACK call can deadlock there; see `elimination`.
    """

    def decompose(X: Array) -> Eigen:
        return Eigen(*jnp.linalg.eigh(X))

    return (decompose if is_wide() else sequential_vmap(decompose))(jax.lax.stop_gradient(X))


def _weighed(tangent: Array, vectors: Array, slopes: Array) -> Array:
    """Return a matrix function's derivative, from its divided differences (Daleckii and Krein)."""
    return vectors @ (slopes * (vectors.T @ tangent @ vectors)) @ vectors.T


def _cap_slopes(values: Array, cap: float) -> Array:
    """Return the divided differences of min(·, cap) between each two values."""
    below = values < cap
    capped = jnp.minimum(values, cap)
    across = below[:, None] != below
    distance = jnp.where(across, values[:, None] - values, 1)
    return jnp.where(across, (capped[:, None] - capped) / distance, below[:, None])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def cap_eigenvalues(X: Array, cap: float) -> Array:
    """Return X with every eigenvalue above the cap lowered to it."""
    values, vectors = eigh(X)
    return (vectors * jnp.minimum(values, cap)) @ vectors.T


@cap_eigenvalues.defjvp
@precise
def _cap_jvp(cap: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(primals[0])
    tangent = _weighed(tangents[0], vectors, _cap_slopes(values, cap))
    return cap_eigenvalues(primals[0], cap), tangent


@jax.custom_jvp
def positive_root(X: Array) -> Array:
    """Return the symmetric root of X's positive part, in which negative eigenvalues are zero."""
    values, vectors = eigh(X)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0))) @ vectors.T


@positive_root.defjvp
@precise
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The divided difference of a composition is the product of those of its parts.
    values, vectors = eigh(primals[0])
    roots = jnp.sqrt(jnp.maximum(values, 0))
    sums = roots[:, None] + roots
    weights = (1 - _cap_slopes(values, 0)) / jnp.where(sums > 0, sums, jnp.inf)
    return positive_root(primals[0]), _weighed(tangents[0], vectors, weights)


def largest_eigenvalue(X: Array) -> Array:
    """Return the largest eigenvalue, as a Rayleigh quotient, which has its derivative."""
    vector = eigh(X).vectors[:, -1]
    return vector @ X @ vector


def conditioning(X: Matrix) -> AnyArray:
    """Return a semidefinite matrix's condition number on a unit diagonal, with no derivative.

    It is inf where rounding would decide the inverse.
    """
    xp = namespace(X)
    if not len(X):
        return xp.ones((), X.dtype)
    size = xp.sqrt(xp.maximum(xp.diag(X), np.finfo(X.dtype).tiny))
    scaled = X / size[:, None] / size
    values = np.linalg.eigvalsh(scaled) if xp is np else eigh(scaled).values  # type: ignore[arg-type]
    is_regular = values[0] * (1e12 if X.dtype == np.float64 else 1e5) > values[-1]
    return xp.where(is_regular, values[-1] / xp.where(is_regular, values[0], 1), np.inf)


def has_independent_rows(X: Matrix) -> Flag:
    """Say whether a matrix's rows are independent beyond rounding, whatever their units."""
    xp = namespace(X)
    svdvals = xp.linalg.svdvals
    if xp is not np:
        X, svdvals = jax.lax.stop_gradient(X), svdvals if is_wide() else sequential_vmap(svdvals)
    lengths = xp.linalg.norm(X, axis=1, keepdims=True)
    values = svdvals(X / xp.where(lengths > 0, lengths, 1))
    return xp.sum(values > (1e-10 if X.dtype == np.float64 else 1e-5)) == len(X)


def pseudo_inverse(X: Matrix) -> Matrix:
    """Return that of a symmetric matrix. Its derivative is for changes that keep the rank."""
    if not len(X):
        return X
    return np.linalg.pinv(X, hermitian=True) if namespace(X) is np else _pseudo_inverse(X)  # type: ignore[arg-type]


@jax.custom_jvp
def _pseudo_inverse(X: Array) -> Array:
    values, vectors = eigh(X)
    counts = jnp.abs(values) > 4.5 * jnp.finfo(X.dtype).eps * jnp.abs(values).max()  # as NumPy's
    return (vectors * jnp.where(counts, 1 / values, 0)) @ vectors.T


@_pseudo_inverse.defjvp
@precise
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (X,), (dX,) = primals, tangents
    inverse = _pseudo_inverse(X)
    null = jnp.eye(len(X), dtype=X.dtype) - X @ inverse
    null = jnp.where(jnp.trace(null) > 0.5, null, 0)  # at full rank, it is only rounding
    turn = inverse @ inverse @ dX @ null
    return inverse, turn + turn.T - inverse @ dX @ inverse
