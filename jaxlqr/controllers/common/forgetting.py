"""`memory=N`: an epoch of L steps first multiplies the older sums by exp(−L/N).

The run's own sums never fade. This layer keeps faded ones beside them, and shows the learner
those. So where the checkpoints fall changes nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.checks import Real, Tree
from jaxlqr.controllers.common.contract import Policy, View
from jaxlqr.controllers.common.known import Known
from jaxlqr.controllers.common.layers import Layer
from jaxlqr.controllers.common.sums import Sums


class Remembered(NamedTuple):
    """The data at the last update."""

    inner: Tree
    whole: Sums
    faded: Sums


class Forgetting(Layer):
    """Shows its inner controller sums that fade."""

    memory: Real

    def init(self, known: Known) -> tuple[Policy, Remembered]:
        policy, state = self.inner.init(known)
        sums = self.first_sums(known)
        return policy, Remembered(state, sums, sums)

    def _faded(self, state: Remembered, view: View) -> View:
        now = view.sums
        whole = state.whole.around(now.gain)
        faded = state.faded.around(now.gain)
        has_data = now.steps > 0  # a seed that takes no update is shown none
        length = jnp.maximum(now.steps - whole.steps, 0)
        kept = jnp.exp(-length / self.memory)

        def total(old: Array, before: Array, after: Array) -> Array:
            return jnp.where(has_data, kept * old + (after - before), 0)

        sums = now._replace(
            steps=total(faded.steps, whole.steps, now.steps),
            gram=total(faded.gram, whole.gram, now.gram),
            cross=total(faded.cross, whole.cross, now.cross),
        )
        return view._replace(sums=sums)

    def due(self, state: Remembered, view: View) -> Array:
        return self.inner.due(state.inner, self._faded(state, view))

    def update(self, policy: Policy, state: Remembered, view: View) -> tuple[Policy, Remembered]:
        seen = self._faded(state, view)
        policy, inner = self.inner.update(policy, state.inner, seen)
        return policy, Remembered(inner, view.sums, seen.sums)
