"""Ridge regression from sums."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from jaxlqr._kernels.lanes import continuous, is_wide, own_copy
from jaxlqr.linalg.entries import Entries
from jaxlqr.linalg.factor import Cholesky, cholesky

_LARGEST_OVER_LANES = 32  # unknowns, up to which a CPU solves all seeds side by side
_Sums: TypeAlias = Any  # matrices, or else all `Entries`, which the results then are too


class Solved(NamedTuple):
    """The coefficients, which are zero where the penalised Gram matrix is singular to rounding."""

    coefficients: Array
    factors: Cholesky  # of gram + penalty


@continuous
def solve_ridge(gram: _Sums, cross: _Sums, penalty: _Sums, centre: _Sums) -> Solved:
    """Minimise Σ‖y − Θz‖² + tr((Θ − centre) penalty (Θ − centre)ᵀ), given Σzzᵀ and Σyzᵀ."""
    if not isinstance(gram, Entries):
        centre, penalty = own_copy((centre, penalty), gram)
    pull = cross + centre @ penalty
    if isinstance(gram, Entries):  # its caller masks a failure, once for all the entries
        factors = (gram + penalty).cholesky()
        return Solved(pull / factors.root.T / factors.root, factors)
    factors = cholesky(gram + penalty)
    return Solved(jnp.where(factors.ok, pull @ factors.inverse.T @ factors.inverse, 0), factors)


@continuous
def solve_definite(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Solve one positive definite system. Return zeros, and a false flag, if it is not."""
    if len(vector) <= _LARGEST_OVER_LANES or is_wide():
        _, inverse, ok = cholesky(matrix)
        return jnp.where(ok, inverse.T @ (inverse @ vector), 0), ok
    # LAPACK is far quicker here. It takes one seed at a time; see `elimination`.
    root = sequential_vmap(jnp.linalg.cholesky)(lax.stop_gradient(matrix))
    ok = jnp.isfinite(root).all()
    eye = jnp.eye(len(vector), dtype=vector.dtype)
    root = jnp.where(ok, root, eye)
    matrix = jnp.where(ok, matrix, eye)
    solve = sequential_vmap(lambda root, b: cho_solve((root, True), b))
    found = lax.custom_linear_solve(
        lambda x: matrix @ x, vector, lambda _, b: solve(root, b), symmetric=True
    )
    return jnp.where(ok, found, 0), ok
