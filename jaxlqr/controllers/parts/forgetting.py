"""`memory=N`: an epoch of L steps first multiplies the older sums by exp(−L/N).

The run's own sums never fade. This layer keeps faded ones beside them, and shows the learner
those. So where the checkpoints fall changes nothing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import schedules
from jaxlqr._base.errors import warn
from jaxlqr._base.types import Real, UserTree
from jaxlqr._compile.chunks import program
from jaxlqr.controllers.contract.controller import Controller, Policy, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Sums
from jaxlqr.controllers.parts.part import Layer, Part, Timing

_EPOCHS_IN_MEMORY = 4  # so that old data fade in small steps


class Remembered(NamedTuple):
    """The data at the last update."""

    inner: UserTree
    whole: Sums
    faded: Sums


@dataclasses.dataclass(frozen=True)
class Memory(Part):
    """The part that `memory` names."""

    steps: int
    has_schedule: bool  # which the user gave, and which then stands

    def timing(self, timing: Timing) -> Timing:
        if self.has_schedule:
            return timing
        longest = max(self.steps // _EPOCHS_IN_MEMORY, 1)
        return timing._replace(schedule=schedules.Capped(vars(timing.schedule)["ratio"], longest))

    def updates(self, times: np.ndarray, horizon: int) -> np.ndarray:
        if np.diff(times).max(initial=0) > self.steps:
            warn(
                f"The schedule has epochs of {np.diff(times).max():,} steps, so a fit sees further "
                f"back than memory = {self.steps:,}. Leave the schedule out, or shorten them."
            )
        return times

    def around(self, controller: Controller) -> Controller:
        return Forgetting(controller.K0, controller, float(self.steps))


class Forgetting(Layer):
    """Shows its inner controller sums that fade."""

    memory: Real

    def init(self, known: Known) -> tuple[Policy, Remembered]:
        policy, state = self.inner.init(known)
        sums = self.first_sums(known)
        return policy, Remembered(state, sums, sums)

    @program
    def _faded(self, state: Remembered, now: Sums) -> Sums:
        whole = state.whole.around(now.gain)
        faded = state.faded.around(now.gain)
        has_data = now.steps > 0  # a seed that takes no update is shown none
        length = jnp.maximum(now.steps - whole.steps, 0)
        kept = jnp.exp(-length / self.memory)
        total = now.plus(*whole.weighed(-1.0)).plus(*faded.weighed(kept))
        shown = jax.tree.map(lambda values: jnp.where(has_data, values, 0), total)
        return shown._replace(gain=now.gain)

    def run_sums(self, state: Remembered, sums: Sums) -> Sums:
        return state.faded

    def due(self, state: Remembered, view: View) -> Array:
        return self.inner.due(state.inner, view._replace(sums=self._faded(state, view.sums)))

    def update(self, policy: Policy, state: Remembered, view: View) -> tuple[Policy, Remembered]:
        seen = view._replace(sums=self._faded(state, view.sums))
        policy, inner = self.inner.update(policy, state.inner, seen)
        return policy, Remembered(inner, view.sums, seen.sums)
