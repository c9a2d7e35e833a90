"""Learners that know part of the plant: some of its entries, or its form."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import hints
from jaxlqr.controllers import structure
from jaxlqr.controllers.base import View
from jaxlqr.controllers.certainty import Exploring
from jaxlqr.controllers.hinted import Strict
from jaxlqr.controllers.learner import Belief
from jaxlqr.controllers.sums import Fit
from jaxlqr.core import checks
from jaxlqr.core.checks import Matrix, Real
from jaxlqr.core.node import NONNEGATIVE, real, static
from jaxlqr.linalg.ridge import solve_definite
from jaxlqr.plants.units import Units


class Partial(Exploring, Strict):
    """Fit the free directions of a model by least squares, weighed by Σw⁻¹."""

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

    def local(self, matrices: Matrix) -> Matrix:
        """Return models, or directions, in its own units."""
        return matrices if self.frame is None else self.frame.model(matrices)

    def _start(self, fit: Fit, view: View) -> Array:
        """Return a model that has the known part right."""
        raise NotImplementedError

    def _believe(self, fit: Fit, view: View) -> Belief:
        start, basis = self._start(fit, view), self.local(jnp.asarray(self.free(), fit.model.dtype))
        if not len(basis):
            return Belief(start)
        # The loss is tr(Σw⁻¹ (Θ − Θ̂) W (Θ − Θ̂)ᵀ), and a constant.
        weight, W = structure.precision(view.known.covariance), fit.root @ fit.root.T
        pull = jnp.tensordot(basis, weight @ (fit.model - start) @ fit.root @ fit.root.T)
        theta, ok = solve_definite(structure.information(basis, weight, W), pull)
        return Belief(start + jnp.tensordot(theta, basis, 1), ok)


class HintEntries(Partial):
    """A `hint` gives some entries of (A B), and the rest are fitted.

    `entries` is an n × (n+m) mask, true where the hint is used. If the optimal loop does not
    identify the rest, give `exploration`, which with `decay` is as in `certainty_equivalent`.
    """

    entries: Any = static()
    _: KW_ONLY
    hint: hints.Hint = hints.Exact()

    def __post_init__(self) -> None:
        super().__post_init__()
        mask = structure.as_mask(self.entries, *self._sizes)
        self._set(entries=tuple(map(tuple, mask.tolist())), hint=hints.as_hint("hint", self.hint))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        self.hint.check_shape((n, n + m))

    def free(self) -> Matrix:
        return structure.free_basis(np.array(self.entries))

    def _start(self, fit: Fit, view: View) -> Array:
        return view.ask(hints.Masked(self.hint, self.entries), "AB", fit.model)


class Structured(Partial):
    """The model is (A B) = `offset` + Σ θₖ `basis`[k], and only θ is fitted.

    If the optimal loop does not identify θ, give `exploration`, which with `decay` is as in
    `certainty_equivalent`.
    """

    offset: Matrix
    basis: Matrix

    def __post_init__(self) -> None:
        super().__post_init__()
        (n, m), offset = self._sizes, checks.matrix("offset", self.offset)
        checks.check_shape("offset", offset, (n, n + m), "it stands for (A B)")
        self._set(offset=offset, basis=structure.as_basis(self.basis, n, m))

    def free(self) -> Matrix:
        return self.basis

    def _start(self, fit: Fit, view: View) -> Array:
        return self.local(self.offset)
