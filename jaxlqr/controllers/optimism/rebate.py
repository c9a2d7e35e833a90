"""Optimism as a rebate on the cost of what is uncertain, for `irlqr`, `oslo` and `laglq`."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.types import Real
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.linalg.spectral import cap_eigenvalues

MOST_TAKEN = 0.95  # of the cost, in any direction, so that what is left stays definite


class Rebate(NamedTuple):
    """The joint cost C − g W⁻¹, with at most 95% of C = L Lᵀ taken off in any direction.

    A state that costs nothing earns nothing.
    """

    cost: Array
    root: Array
    relative: Array  # L⁻¹W⁻¹L⁻ᵀ

    @classmethod
    def of(cls, fit: Fit, known: Known) -> Self:
        """Return the rebate of a fit."""
        root, inverse, _ = covariance_root(known.joint)
        relative = inverse @ fit.whitener.T
        return cls(known.joint, root, relative @ relative.T)

    def joint(self, g: Real) -> Array:
        """Return the cost for a given g."""
        return self.cost - self.root @ cap_eigenvalues(g * self.relative, MOST_TAKEN) @ self.root.T


def data_size(fit: Fit) -> Array:
    """Return √‖W‖_F."""
    return jnp.sum((fit.root @ fit.root.T) ** 2) ** 0.25
