"""Ridge regression from sums."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxlqr.linalg.factor import cholesky


class RidgeSolution(NamedTuple):
    """The coefficients, which are zero where the penalised Gram matrix is singular to rounding."""

    coefficients: Array
    root: Array  # the Cholesky factor of gram + penalty
    ok: Array


def solve_ridge(gram: Array, cross: Array, penalty: Array, centre: Array) -> RidgeSolution:
    """Minimise Σ‖y − Θz‖² + tr((Θ − centre) penalty (Θ − centre)ᵀ), given Σzzᵀ and Σyzᵀ."""
    root, ok = cholesky(gram + penalty)
    coefficients = cho_solve((root, True), (cross + centre @ penalty).T).T
    return RidgeSolution(jnp.where(ok, coefficients, 0), root, ok)
