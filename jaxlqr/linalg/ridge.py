"""Ridge regression from sums."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr.linalg.factor import Cholesky, cholesky


class RidgeSolution(NamedTuple):
    """The coefficients, which are zero where the penalised Gram matrix is singular to rounding."""

    coefficients: Array
    factors: Cholesky  # of gram + penalty


def solve_ridge(gram: Array, cross: Array, penalty: Array, centre: Array) -> RidgeSolution:
    """Minimise Σ‖y − Θz‖² + tr((Θ − centre) penalty (Θ − centre)ᵀ), given Σzzᵀ and Σyzᵀ."""
    factors = cholesky(gram + penalty)
    coefficients = (cross + centre @ penalty) @ factors.inverse.T @ factors.inverse
    return RidgeSolution(jnp.where(factors.ok, coefficients, 0), factors)
