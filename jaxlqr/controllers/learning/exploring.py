"""What the learners that add noise to their input share."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp

from jaxlqr._base.node import NONNEGATIVE, real, static
from jaxlqr._base.types import Real
from jaxlqr.controllers.contract.controller import View
from jaxlqr.controllers.learning.learner import Learner


class Exploring(Learner):
    """How it explores: with noise of the standard deviation `exploration` σ c^−`decay`.

    Args:
        exploration: The noise's size, in units of σ; 1, unless the learner says otherwise.
        decay: The power by which it fades; ¼, but ⅙ for `robust`.
        clock: What c is: "time", the default, for the update's step τᵢ; "epoch" for its number i;
            or "data" for the steps of data that the learner has.
    """

    _: KW_ONLY
    exploration: Real | None = real(NONNEGATIVE, default=1.0)
    decay: Real = real(NONNEGATIVE, default=0.25)
    clock: str = static(default="time", added=True)

    _words: ClassVar = Learner._words | {"clock": ("time", "epoch", "data")}

    def _explore(self, view: View) -> Real | None:
        if self.exploration is None:
            return None
        clocks = {"time": view.time, "epoch": view.epoch, "data": jnp.maximum(view.sums.steps, 1)}
        return self.exploration * view.known.sigma * clocks[self.clock] ** -self.decay
