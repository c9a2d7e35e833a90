"""A model that is linear in a few parameters, as in Lee, Rantzer and Matni (2024).

Source: "Nonasymptotic Regret Analysis of Adaptive Linear Quadratic Control with Model
Misspecification".

    at each update:
        fit θ in (A B) = Θ₀ + Σ θₖ Φₖ, by least squares weighed with Σw⁻¹
        play that model's Riccati gain
"""

import jax.numpy as jnp
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.types import Given, Matrix
from jaxlqr.controllers.contract import structure
from jaxlqr.controllers.contract.controller import View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.partial import Partial


class Structured(Partial):
    """The model is (A B) = `offset` + Σ θₖ `basis`[k], and only θ is fitted.

    If the optimal loop does not identify θ, give `exploration`. It is None by default.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        offset: The known part, of shape (n, n + m).
        basis: Linearly independent matrices, of shape (k, n, n + m).

    Example:
        >>> controllers.structured([[-0.4]], offset=[[0, 1]], basis=[[[1, 0]]]).basis.shape
        (1, 1, 2)
    """

    offset: Given[Matrix]
    basis: Given[Matrix]

    def __post_init__(self) -> None:
        super().__post_init__()
        n, m = self._sizes
        offset = checks.matrix("offset", self.offset)
        checks.check_shape("offset", offset, (n, n + m), "it stands for (A B)")
        self._set(offset=offset, basis=structure.as_basis(self.basis, n, m))

    def free(self) -> Matrix:
        return self.basis

    def _start(self, fit: Fit, view: View) -> Array:
        return jnp.asarray(self.local(self.offset))
