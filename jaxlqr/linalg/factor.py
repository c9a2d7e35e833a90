"""Factors that report failure by a flag, since a NaN would spread through gradients."""

from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._base.types import Matrix, SameArray
from jaxlqr._kernels.lanes import continuous, kept, namespace, precise, traced_once
from jaxlqr._kernels.primitive import over_lanes
from jaxlqr.linalg import elimination
from jaxlqr.linalg.batch import alone_if_large, no_tangent
from jaxlqr.linalg.small import symmetric

_factor = over_lanes(alone_if_large(elimination.factor))
_solve = over_lanes(alone_if_large(elimination.solve_pivoted))
_definite = over_lanes(alone_if_large(elimination.definite))


class Cholesky(NamedTuple, Generic[SameArray]):
    """X = L Lᵀ. Where X is not positive definite, `ok` is false and L = I."""

    root: SameArray  # L
    inverse: SameArray  # L⁻¹
    ok: SameArray


@jax.custom_jvp
@continuous
def cholesky(X: Array) -> Cholesky[Array]:
    """Factor the symmetric part of a matrix."""
    table, ok = _factor(symmetric(X))
    eye = jnp.eye(len(X), dtype=X.dtype)
    root = jnp.tril(table[:, : len(X)].T)
    inverse = table[:, len(X) :]
    return Cholesky(jnp.where(ok, root, eye), jnp.where(ok, inverse, eye), ok)


@cholesky.defjvp
@precise
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Cholesky, Cholesky]:
    root, inverse, ok = factors = kept(cholesky(*primals))
    half = jnp.tril(jnp.ones_like(root)) - jnp.eye(len(root), dtype=root.dtype) / 2
    change = half * (inverse @ jnp.where(ok, symmetric(tangents[0]), 0) @ inverse.T)
    return factors, Cholesky(root @ change, -change @ inverse, no_tangent(ok))


def is_definite(X: Array) -> Array:
    """Say whether a symmetric matrix is positive definite."""
    return _definite(lax.stop_gradient(X))


def _cholesky_on_host(X: Matrix) -> Cholesky[np.ndarray]:
    """Factor a matrix that has been checked, and is semidefinite within the checks' tolerance."""
    try:
        root = np.linalg.cholesky(X)
    except np.linalg.LinAlgError:
        root = np.linalg.cholesky(X + np.diag(np.diag(X)) * 200 * len(X) * np.finfo(X.dtype).eps)
    # Lᵀ needs no pivots. scipy's triangular solve would leave BLAS threads spinning on our cores.
    inverse = np.linalg.inv(root.T).T
    return Cholesky(root, inverse, np.True_)  # type: ignore[arg-type]


def checked_cholesky(X: SameArray) -> Cholesky[SameArray]:
    """Factor a matrix that is known to be positive definite. NumPy values stay in NumPy."""
    factors: Cholesky[Any] = _cholesky_on_host(X) if namespace(X) is np else cholesky(X)
    return factors


def covariance_root(X: SameArray) -> Cholesky[SameArray]:
    """Factor a positive semidefinite matrix, to rounding. A zero row stays zero in both factors."""
    return _semidefinite(X) if namespace(X) is np else _traced_semidefinite(X)


def diagonal_of(X: SameArray) -> SameArray:
    """Return a matrix's diagonal. `jnp.diag` gathers it, which compiles more slowly."""
    xp = namespace(X)
    return xp.where(xp.eye(len(X), dtype=bool), X, 0).sum(0)


def _semidefinite(X: SameArray) -> Cholesky[SameArray]:
    xp = namespace(X)
    variances = diagonal_of(X)
    rounding = 8 * len(X) * float(jnp.finfo(X.dtype).eps)
    raised = X + xp.eye(len(X), dtype=X.dtype) * xp.where(variances == 0, 1, rounding * variances)
    root, inverse, ok = checked_cholesky(raised)
    present = variances[:, None] != 0
    return Cholesky(root * present, inverse * present, ok)


_traced_semidefinite = traced_once(_semidefinite)


@jax.custom_jvp
def invert(X: Array) -> Array:
    """Return X⁻¹ for a matrix known to have one."""
    return _solve(jnp.hstack([X, jnp.eye(len(X), dtype=X.dtype)]))


invert.defjvps(precise(lambda dX, inverse, X: -inverse @ dX @ inverse))


@continuous
def safe_sqrt(value: Array) -> Array:
    """Return √value, with a value and a derivative of zero at and below zero."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)
