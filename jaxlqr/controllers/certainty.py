"""Certainty equivalence: play the fitted model's Riccati gain, and explore on top of it."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from jax import Array

from jaxlqr.controllers.base import View
from jaxlqr.controllers.learner import Learner
from jaxlqr.core.checks import Real
from jaxlqr.core.node import NONNEGATIVE, real


class CertaintyEquivalent(Learner):
    """u = Kᵢx + η, where η has standard deviation `exploration` σ τᵢ^−`decay`.

    The default decay of ¼ gives √T regret. `Learner` has the other arguments.
    """

    _: KW_ONLY
    exploration: Real = real(NONNEGATIVE, default=1.0)
    decay: Real = real(NONNEGATIVE, default=0.25)

    def _explore(self, view: View) -> Real:
        return self.exploration * view.known.sigma * view.time**-self.decay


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
