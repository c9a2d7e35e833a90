"""`explore_until=t`: the warm-up's noise stays on the input until step t, whatever gain is played.

Published experiments give this phase to every rule that they compare, so it is a part.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.node import static
from jaxlqr._base.types import Real, UserTree
from jaxlqr._compile.chunks import program
from jaxlqr.controllers.contract.controller import Controller, Policy, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.parts.part import Layer, Part


def with_end(times: np.ndarray, end: int, horizon: int) -> np.ndarray:
    """Return update times with one more where the phase ends, since only an update can end it."""
    return np.union1d(times, [end]) if len(times) and times[0] < end <= horizon else times


@dataclasses.dataclass(frozen=True)
class ExploreUntil(Part):
    """The part that `explore_until` names."""

    end: int
    size: Real  # in units of σ

    def updates(self, times: np.ndarray, horizon: int) -> np.ndarray:
        return with_end(times, self.end, horizon)

    def around(self, controller: Controller) -> Controller:
        return Opening(controller.K0, controller, self.size, self.end)


class Opening(Layer):
    """Explores before the step `end`, and then as its inner controller does. It has no state."""

    size: Real  # in units of σ
    end: int = static()

    def init(self, known: Known) -> tuple[Policy, UserTree]:
        return self.inner.init(known)

    def due(self, state: UserTree, view: View) -> Array:
        return self.inner.due(state, view) | (view.time == float(self.end))

    def update(self, policy: Policy, state: UserTree, view: View) -> tuple[Policy, UserTree]:
        policy, state = self.inner.update(self._closed(policy, view), state, view)
        return self._opened(policy, view), state

    @program
    def _closed(self, policy: Policy, view: View) -> Policy:
        """A rule may keep the policy that it is given, which must not prolong the phase."""
        is_ours = (view.time <= float(self.end)) & jnp.logical_not(policy.warming)
        return policy._replace(exploration=jnp.where(is_ours, 0, policy.exploration))

    @program
    def _opened(self, policy: Policy, view: View) -> Policy:
        is_open = view.time < float(self.end)
        shape = jnp.eye(len(self.K0)) if np.ndim(policy.exploration) == 2 else 1
        scale = jnp.where(is_open, self.size * view.known.sigma * shape, policy.exploration)
        return policy._replace(exploration=scale, probing=is_open | policy.probing)

    def run_events(self, state: UserTree) -> dict[str, Array]:
        return self.inner.run_events(state)
