"""Capping the eigenvalues of a symmetric matrix, with a derivative at repeated ones."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr.core.lanes import precise


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def cap_eigenvalues(X: Array, cap: float) -> Array:
    """Return X with every eigenvalue above the cap lowered to it."""
    values, vectors = jnp.linalg.eigh(X)
    return (vectors * jnp.minimum(values, cap)) @ vectors.T


@cap_eigenvalues.defjvp
@precise
def _cap_jvp(cap: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Daleckii–Krein: weigh the tangent by divided differences of min(·, cap).
    values, vectors = jnp.linalg.eigh(primals[0])
    below, capped = values < cap, jnp.minimum(values, cap)
    across = below[:, None] != below
    distance = jnp.where(across, values[:, None] - values, 1)
    weights = jnp.where(across, (capped[:, None] - capped) / distance, below[:, None])
    tangent = vectors @ (weights * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return cap_eigenvalues(primals[0], cap), tangent
