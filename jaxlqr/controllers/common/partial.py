"""Learners that know part of the plant: some of its entries, or its form."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.checks import Matrix, Real
from jaxlqr._base.node import NONNEGATIVE, real
from jaxlqr.controllers.common import structure
from jaxlqr.controllers.common.contract import View
from jaxlqr.controllers.common.exploring import Exploring
from jaxlqr.controllers.common.hinted import Informed
from jaxlqr.controllers.common.learner import Belief
from jaxlqr.controllers.common.sums import Fit
from jaxlqr.linalg.ridge import solve_definite
from jaxlqr.plants.units import Units


class Partial(Exploring, Informed):
    # It fits the free directions of a model by least squares, weighed by Σw⁻¹.

    _: KW_ONLY
    exploration: Real | None = real(NONNEGATIVE, default=None)
    # Its own units, where they are not the given ones. Its matrices stay in the given ones.
    frame: Units | None = dataclasses.field(default=None, init=False, repr=False)

    def converted(self, units: Units) -> Self:
        moved = super().converted(units)  # a copy
        moved._set(frame=units)
        return moved

    def free(self) -> Matrix:
        """Return the free directions Φₖ, in the given units."""
        raise NotImplementedError

    def explores(self) -> bool:
        """Say whether it adds noise to its input after the warm-up."""
        return bool(self.exploration) or self._doubts

    def _constraints(self) -> int:
        n, m = self._sizes
        return n * (n + m) - len(self.free())

    def local(self, matrices: Matrix) -> Matrix:
        """Return models, or directions, in its own units."""
        return matrices if self.frame is None else self.frame.model(matrices)

    def _start(self, fit: Fit, view: View) -> Array:
        """Return a model that has the known part right."""
        raise NotImplementedError

    def _informed(self, fit: Fit, view: View) -> Belief:
        start = self._start(fit, view)
        basis = self.local(jnp.asarray(self.free(), fit.model.dtype))
        if not len(basis):
            return Belief(start)
        # The loss is tr(Σw⁻¹ (Θ − Θ̂) W (Θ − Θ̂)ᵀ), and a constant.
        weight = structure.precision(view.known.covariance)
        W = fit.root @ fit.root.T
        pull = jnp.tensordot(basis, weight @ (fit.model - start) @ fit.root @ fit.root.T)
        theta, ok = solve_definite(structure.information(basis, weight, W), pull)
        return Belief(start + jnp.tensordot(theta, basis, 1), ok)
