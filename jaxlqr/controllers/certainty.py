"""Certainty equivalence: play the fitted model's Riccati gain, and explore on top of it."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.controllers.base import View
from jaxlqr.controllers.learner import Learner
from jaxlqr.core.checks import Real
from jaxlqr.core.node import NONNEGATIVE, real, static


class Exploring(Learner):
    """A learner that adds noise of standard deviation `exploration` σ c^−`decay` to its input.

    By `clock`, c is the update's "time" τᵢ, its "epoch" i, or the steps of "data" that it has.
    """

    _: KW_ONLY
    exploration: Real = real(NONNEGATIVE, default=1.0)
    decay: Real = real(NONNEGATIVE, default=0.25)
    clock: str = static(default="time", added=True)

    _words: ClassVar = Learner._words | {"clock": ("time", "epoch", "data")}

    def _explore(self, view: View) -> Real | None:
        if self.exploration is None:
            return None
        clocks = {"time": view.time, "epoch": view.epoch, "data": jnp.maximum(view.sums.steps, 1)}
        return self.exploration * view.known.sigma * clocks[self.clock] ** -self.decay


class CertaintyEquivalent(Exploring):
    """Play the fitted model's Riccati gain, and explore. The default decay of ¼ gives √T regret."""


class Greedy(Learner):
    """Certainty equivalence with no exploration after the warm-up."""


class ExploreThenCommit(Learner):
    """Explore for the warm-up, fit once, and keep that gain. With `recover`, a trip refits."""

    retries = True

    def update_times(self, horizon: int) -> np.ndarray:
        return super().update_times(horizon)[: None if self.recover else 1]

    def watches(self) -> bool:
        return False

    def due(self, state: Any, view: View) -> Array:
        return view.epoch == 1
