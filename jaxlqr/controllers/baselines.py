"""Controllers that learn nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr._base.checks import Matrix, Real, Tree
from jaxlqr.controllers.common.contract import Controller, Policy, Traits, View
from jaxlqr.controllers.common.sums import lift
from jaxlqr.hints import Exact
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.riccati import riccati

LOST = 1e6  # times the mean ‖x‖² of its linear loop


class Fixed(Controller):
    """Play u = K0 x for ever.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.

    Example:
        >>> controllers.fixed([[-0.4]]).K0
        array([[-0.4]])
    """


class Optimal(Controller):
    """Play the optimal gain from the first step, by asking for exact hints about A and B.

    It takes no argument. Where the plant changes, it follows.

    Example:
        >>> runs = jaxlqr.simulate(jaxlqr.Plant(0.9, 1, 1, 1), controllers.optimal(), 100, 4)
        >>> bool(runs.suboptimality.max() < 1e-20)
        True
    """

    K0: Matrix = None  # it never falls back, so it needs none

    def __post_init__(self) -> None:
        self._set(K0=None)

    def check_shapes(self, n: int, m: int) -> None:
        """Fit every plant."""

    def update_times(self, horizon: int) -> np.ndarray:
        return np.ones(1, np.int64)

    def init(self, known: Any) -> tuple[Policy, Any]:
        return Policy(0.0), ()

    def update(self, policy: Policy, state: Tree, view: View) -> tuple[Policy, Any]:
        A, B = jnp.split(policy.model, [len(policy.model)], axis=1)
        A = view.ask(Exact(), "A", A)
        B = view.ask(Exact(), "B", B)
        gain = riccati(A, B, view.known.Q, view.known.R, view.known.S).K
        return Policy(gain, model=jnp.hstack([A, B])), state

    def run_traits(self) -> Traits:
        return super().run_traits()._replace(follows_changes=True)


def lost_beyond(
    loop: Matrix, covariance: Matrix, first_size: Real, before: Real, factor: Real = LOST
) -> Real:
    """Return the ‖x‖² at which the reference counts as lost, given that bound `before` a change.

    It never falls, since a state may be left over from a time of more noise.
    """
    states = series(loop, covariance, careful=False).X
    return jax.lax.stop_gradient(jnp.maximum(before, factor * (jnp.trace(states) + first_size)))


class Reference(Optimal):
    """The controller against which regret is measured where the plant is not a plain linear one.

    Under a tight limit it can lose an unstable plant. Its guard tells when it has.
    """

    first_size: Real = 0.0  # ‖x₁‖²
    lost_factor: Real = LOST

    def init(self, known: Any) -> tuple[Policy, Any]:
        return Policy(0.0, state_bound=0.0), ()

    def update(self, policy: Policy, state: Tree, view: View) -> tuple[Policy, Tree]:
        before = policy.state_bound
        policy, state = super().update(policy, state, view)
        loop = policy.model @ lift(policy.gain)[:, : len(policy.model)]
        bound = lost_beyond(loop, view.known.covariance, self.first_size, before, self.lost_factor)
        return policy._replace(state_bound=bound), state
