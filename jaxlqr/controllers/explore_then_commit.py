"""Explore, then commit. It has no source of its own: it is the textbook baseline.

for t < τ₁: play u = K0 x + η
from then on: play u = dare(Â, B̂, Q, R) x, for the ridge fit (Â B̂) at τ₁
"""

import numpy as np
from jax import Array

from jaxlqr._base.types import UserTree
from jaxlqr.controllers.contract.controller import View
from jaxlqr.controllers.learning.learner import Learner


class ExploreThenCommit(Learner):
    """Explore for the warm-up, fit once, and keep that gain. With `recover`, a trip fits again.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.

    Example:
        >>> controllers.explore_then_commit([[-0.4]], warmup=500).update_times(10**6)
        array([500])
    """

    retries = True

    def update_times(self, horizon: int) -> np.ndarray:
        return super().update_times(horizon)[: None if self.run_traits().recovers else 1]

    def watches(self) -> bool:
        return False

    def due(self, state: UserTree, view: View) -> Array:
        return view.epoch == 1
