"""What a part may change about a learner.

A learner passes each of these through all its parts in turn, and never asks which it has.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlqr._base.types import Flag, Real, UserTree
from jaxlqr.controllers.contract.controller import Controller, Fallback, Traits, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.stepwise import Stepwise
from jaxlqr.controllers.contract.sums import Fit, Sums
from jaxlqr.schedules import Schedule


class Timing(NamedTuple):
    """When a learner's rule is asked."""

    schedule: Schedule
    first: int  # τ₁
    earliest: int = 1  # a schedule that names its steps loses those before this


class Belief(NamedTuple):
    """A model whose Riccati gain is to be played."""

    model: Array
    ok: Flag = True
    exploration: Real | None = None  # the standard deviation of the noise to add to the input


class Part:
    """Leaves everything as it is. A subclass overrides what it changes."""

    def timing(self, timing: Timing) -> Timing:
        """Change when the rule is asked."""
        return timing

    def updates(self, times: np.ndarray, horizon: int) -> np.ndarray:
        """Add updates that the part needs for itself."""
        return times

    def traits(self, traits: Traits) -> Traits:
        """Change how the learner is run."""
        return traits

    def first_notes(self) -> UserTree:
        """Return what `revise` keeps from update to update, or None."""
        return None

    def revise(
        self, belief: Belief, fit: Fit, view: View, notes: UserTree
    ) -> tuple[Belief, UserTree]:
        """Change the belief of the default rule."""
        return belief, notes

    def events(self, notes: UserTree) -> dict[str, Array]:
        """Return what a result should hold about each seed, by the variable's name."""
        return {}

    def around(self, controller: Controller) -> Controller:
        """Return the controller that plays in place of this one."""
        return controller


class Layer(Controller):
    """A controller around another, as which it answers. Its state has that one's as `inner`."""

    inner: Controller

    def __post_init__(self) -> None:
        """The inner controller has been checked."""

    @property
    def retries(self) -> bool:  # type: ignore[override]
        return self.inner.retries

    def first_sums(self, known: Known) -> Sums:
        return self.inner.first_sums(known)

    def fallback(self, known: Known) -> Fallback:
        return self.inner.fallback(known)

    def run_traits(self) -> Traits:
        return self.inner.run_traits()

    def run_fit(self, view: View) -> Fit:
        return self.inner.run_fit(view)

    def run_law(self) -> Stepwise | None:
        return self.inner.run_law()

    def run_events(self, state: UserTree) -> dict[str, Array]:
        return self.inner.run_events(state.inner)

    def run_warnings(self, known: Known, gain: np.ndarray, moments: np.ndarray) -> list[str]:
        return self.inner.run_warnings(known, gain, moments)
