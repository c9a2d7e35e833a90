"""`explore_until=t`: the warm-up's noise stays on the input until step t, whatever gain is played.

Published experiments give this phase to every rule that they compare, so it is a layer.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.checks import Real, Tree
from jaxlqr._base.node import static
from jaxlqr.controllers.common.contract import Policy, View
from jaxlqr.controllers.common.known import Known
from jaxlqr.controllers.common.layers import Layer


def with_end(times: np.ndarray, end: int, horizon: int) -> np.ndarray:
    """Return update times with one more where the phase ends, since only an update can end it."""
    return np.union1d(times, [end]) if len(times) and times[0] < end <= horizon else times


class Opening(Layer):
    """Explores before the step `end`, and then as its inner controller does. It has no state."""

    size: Real  # in units of σ
    end: int = static()

    def init(self, known: Known) -> tuple[Policy, Tree]:
        return self.inner.init(known)

    def due(self, state: Tree, view: View) -> Array:
        return self.inner.due(state, view) | (view.time == float(self.end))

    def update(self, policy: Policy, state: Tree, view: View) -> tuple[Policy, Tree]:
        # A rule may keep the policy that it is given, which must not prolong the phase.
        is_ours = (view.time <= float(self.end)) & jnp.logical_not(policy.warming)
        policy = policy._replace(exploration=jnp.where(is_ours, 0, policy.exploration))
        policy, state = self.inner.update(policy, state, view)
        is_open = view.time < float(self.end)
        shape = jnp.eye(len(self.K0)) if np.ndim(policy.exploration) == 2 else 1
        scale = jnp.where(is_open, self.size * view.known.sigma * shape, policy.exploration)
        return policy._replace(exploration=scale, probing=is_open | policy.probing), state

    def run_events(self, state: Tree) -> dict[str, Array]:
        return self.inner.run_events(state)
