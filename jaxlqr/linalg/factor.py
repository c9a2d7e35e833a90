"""Cholesky factors that report failure by a flag, since a NaN would spread through gradients."""

import jax.numpy as jnp
from jax import Array, lax


def is_definite(X: Array) -> Array:
    """Say whether a symmetric matrix is positive definite."""
    return jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(X))).all()


def cholesky(X: Array) -> tuple[Array, Array]:
    """Return L with L Lᵀ = X, and whether X is positive definite. If it is not, L = I."""
    ok = is_definite(X)
    return jnp.linalg.cholesky(jnp.where(ok, X, jnp.eye(len(X), dtype=X.dtype))), ok


def covariance_root(X: Array) -> tuple[Array, Array]:
    """Return L with L Lᵀ = X to rounding, and whether X is positive semidefinite."""
    variances = jnp.diag(X)
    rounding = 8 * len(X) * float(jnp.finfo(X.dtype).eps)
    root, ok = cholesky(X + jnp.diag(jnp.where(variances == 0, 1, rounding * variances)))
    return jnp.where(variances[:, None] == 0, 0, root), ok


def safe_sqrt(value: Array) -> Array:
    """Return √value, with a value and a derivative of zero at and below zero."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)
