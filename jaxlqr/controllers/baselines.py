"""Controllers that learn nothing."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlqr.controllers.base import Controller, Policy, View
from jaxlqr.core.checks import Matrix
from jaxlqr.hints import Exact
from jaxlqr.linalg.riccati import riccati


class Fixed(Controller):
    """Play u = K0 x for ever."""


class Optimal(Controller):
    """Play the optimal gain from the first step, by asking for exact hints about A and B."""

    K0: Matrix = None  # it never falls back, so it needs none

    def __post_init__(self) -> None:
        self._set(K0=None)

    def check_shapes(self, n: int, m: int) -> None:
        """Fit every plant."""

    def update_times(self, horizon: int) -> np.ndarray:
        return np.ones(1, np.int64)

    def init(self, known: Any) -> tuple[Policy, Any]:
        return Policy(0.0), ()

    def update(self, policy: Policy, state: Any, view: View) -> tuple[Policy, Any]:
        A, B = jnp.split(policy.model, [len(policy.model)], axis=1)
        A, B = view.ask(Exact(), "A", A), view.ask(Exact(), "B", B)
        return Policy(riccati(A, B, view.known.Q, view.known.R).K, model=jnp.hstack([A, B])), state
