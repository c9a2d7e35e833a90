"""Certainty equivalence: play the fitted model's Riccati gain, and explore on top of it."""

from dataclasses import KW_ONLY

import numpy as np

from jaxlqr.controllers.base import View
from jaxlqr.controllers.learner import Choice, Learner
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.checks import Real
from jaxlqr.core.node import NONNEGATIVE, real


class CertaintyEquivalent(Learner):
    """u = Kᵢx + η, where η has standard deviation `exploration` σ τᵢ^−`decay`.

    The default decay of ¼ gives √T regret. `Learner` has the other arguments.
    """

    _: KW_ONLY
    exploration: Real = real(NONNEGATIVE, default=1.0)
    decay: Real = real(NONNEGATIVE, default=0.25)

    def choose(self, fit: Fit, view: View) -> Choice:
        scale = self.exploration * view.known.sigma * view.time**-self.decay
        return super().choose(fit, view)._replace(exploration=scale)


class Greedy(Learner):
    """Certainty equivalence with no exploration after the warm-up."""


class ExploreThenCommit(Learner):
    """Explore for the warm-up, fit once, and keep that gain."""

    def update_times(self, horizon: int) -> np.ndarray:
        return super().update_times(horizon)[:1]
