"""Learners that know part of the plant: some of its entries, or its form."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.node import NONNEGATIVE, real
from jaxlqr._base.types import Matrix, Real
from jaxlqr._kernels.lanes import own_copy
from jaxlqr.controllers.contract import structure
from jaxlqr.controllers.contract.controller import View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.exploring import Exploring
from jaxlqr.controllers.parts import doubt as doubts
from jaxlqr.controllers.parts.part import Belief
from jaxlqr.linalg.ridge import solve_definite
from jaxlqr.linalg.spectral import conditioning
from jaxlqr.plants.units import Units


class Partial(Exploring):
    # It fits the free directions of a model by least squares, weighed by Σw⁻¹.

    _: KW_ONLY
    doubt: Real | None = doubts.option()
    exploration: Real | None = real(NONNEGATIVE, default=None)
    # Its own units, where they are not the given ones. Its matrices stay in the given ones.
    frame: Units | None = dataclasses.field(default=None, init=False, repr=False)

    _needs_a_gain = True

    def converted(self, units: Units) -> Self:
        moved = super().converted(units)  # a copy
        moved._set(frame=units)
        return moved

    def free(self) -> Matrix:
        """Return the free directions Φₖ, in the given units."""
        raise NotImplementedError

    def explores(self) -> bool:
        """Say whether it adds noise to its input after the warm-up."""
        return bool(self.exploration) or self._option_value("doubt") is not None

    def _numbers_told(self) -> int:
        n, m = self._sizes
        return n * (n + m) - len(self.free())

    def local(self, matrices: Matrix) -> Matrix:
        """Return models, or directions, in its own units."""
        return matrices if self.frame is None else self.frame.model(matrices)

    def _start(self, fit: Fit, view: View) -> Array:
        """Return a model that has the known part right."""
        raise NotImplementedError

    def _believe(self, fit: Fit, view: View) -> Belief:
        start = self._start(fit, view)
        basis = own_copy(self.local(jnp.asarray(self.free(), fit.model.dtype)), fit.model)
        if not len(basis):
            return Belief(start)
        # The loss is tr(Σw⁻¹ (Θ − Θ̂) W (Θ − Θ̂)ᵀ), and a constant.
        weight = structure.precision(view.known.covariance)
        W = fit.root @ fit.root.T
        pull = jnp.tensordot(basis, weight @ (fit.model - start) @ fit.root @ fit.root.T)
        theta, ok = solve_definite(jnp.asarray(structure.information(basis, weight, W)), pull)
        return Belief(start + jnp.tensordot(theta, basis, 1), ok)

    def run_warnings(self, known: Known, gain: np.ndarray, moments: np.ndarray) -> list[str]:
        if self.explores():
            return []
        weight = structure.precision(known.covariance)
        information = structure.information(self.local(self.free()), weight, moments)
        if np.isfinite(conditioning(information)):
            return []
        return [
            "The optimal loop does not identify the part of (A B) that is left free, so regret "
            "will not grow as log T. Give exploration=1 for √T, or see theory.best_entries."
        ]
