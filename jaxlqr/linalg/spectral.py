"""Eigenvalues of a symmetric matrix, and a cap on them that has a derivative at repeated ones."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxlqr._kernels.lanes import is_wide, precise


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def cap_eigenvalues(X: Array, cap: float) -> Array:
    """Return X with every eigenvalue above the cap lowered to it."""
    values, vectors = eigh(X)
    return (vectors * jnp.minimum(values, cap)) @ vectors.T


@cap_eigenvalues.defjvp
@precise
def _cap_jvp(cap: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Daleckii–Krein: weigh the tangent by divided differences of min(·, cap).
    values, vectors = eigh(primals[0])
    below = values < cap
    capped = jnp.minimum(values, cap)
    across = below[:, None] != below
    distance = jnp.where(across, values[:, None] - values, 1)
    weights = jnp.where(across, (capped[:, None] - capped) / distance, below[:, None])
    tangent = vectors @ (weights * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return cap_eigenvalues(primals[0], cap), tangent


def largest_eigenvalue(X: Array) -> Array:
    """Return the largest eigenvalue, as a Rayleigh quotient, which has its derivative."""
    vector = eigh(X).vectors[:, -1]
    return vector @ X @ vector
