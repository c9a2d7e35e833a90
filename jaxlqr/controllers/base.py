"""The contract between a controller and whatever runs it."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.controllers.sums import Sums
from jaxlqr.core import checks
from jaxlqr.core.checks import Matrix, Real
from jaxlqr.core.node import Node, assign
from jaxlqr.hints import Hint
from jaxlqr.plants.units import Units

Block = Literal["A", "B", "AB"]

# Why a seed aborted, by its code.
REASONS = ("", "gain", "state", "no solution")
STATE, NO_SOLUTION = 2, 3
CAUSES = {
    "gain": "the gain exceeded gain_bound",
    "state": "the state exceeded state_bound",
    "no solution": "the model had no stabilizing gain",
}


def columns(block: Block, n: int) -> slice:
    """Return where A, B or both stand in a model (A B)."""
    return {"A": slice(0, n), "B": slice(n, None), "AB": slice(None)}[block]


class Known(NamedTuple):
    """All that a controller is told about the plant."""

    Q: Array
    R: Array
    covariance: Array  # of the noise

    @property
    def sigma(self) -> Array:
        """The noise's root-mean-square size per state."""
        return (self.covariance.trace() / len(self.Q)) ** 0.5


class Policy(NamedTuple):
    """Play u = gain·x + exploration·η, with η standard normal, until the next update."""

    gain: Matrix
    exploration: Real = 0.0
    model: Matrix = 0.0  # the (A B) behind the gain, for `model_error`
    state_bound: Real = np.inf  # abort before a step at which ‖x‖² exceeds this
    abort: Any = False  # trip the guard now: True for the gain, or the code of another reason
    warming: Any = False  # this is still the warm-up
    probing: Any = False  # draw η even at zero exploration, for the sake of its derivative


class Fallback(NamedTuple):
    """What is played once the guard has tripped."""

    gain: Matrix
    exploration: Real
    recovers: Any  # it lasts until the next update, and not for good


class View(NamedTuple):
    """What a controller sees at an update."""

    known: Known
    sums: Sums
    epoch: Array  # i = 1, 2, ..., as a float
    time: Array  # τᵢ, as a float
    key: Array  # a random key of this seed and time
    ask: Callable[[Hint, Block, Array], Array]  # ask(hint, "B", estimate) is the hinted B


class Controller(Node):
    """Update times and an init/update pair. By default it plays K0 for ever.

    Subclass it to write your own. Annotated attributes become arguments and pytree leaves.
    K0, a stabilizing gain with u = K0 x, is also what is played after an abort.
    """

    K0: Matrix

    needs_full_rank_gain: ClassVar[bool] = False
    retries: ClassVar[bool] = False  # after a trip that it recovers from, any update is due

    def __post_init__(self) -> None:
        super().__post_init__()
        K0 = checks.array("K0", self.K0)  # it may hold a gain for each of many plants
        self._set(K0=K0 if K0.ndim == 3 and K0.size else checks.matrix("K0", K0))

    def check_shapes(self, n: int, m: int) -> None:
        """Refuse a plant of n states and m inputs if the controller's matrices do not fit it."""
        checks.check_shape("K0", self.K0, (m, n), f"u = K0 x, with {m} inputs and {n} states")

    def coordinates(self, known: Known) -> Units | None:
        """Return the units that it works in, or None for the given ones."""
        return None

    def converted(self, units: Units) -> Self:
        """Return it with its own matrices in those units."""
        return assign(self, "K0", units.gain(self.K0), check=False)

    def first_sums(self, known: Known) -> Sums:
        """Return the data that it has before step 1."""
        return Sums.empty(len(known.Q), len(known.R), known.Q.dtype)

    def fallback(self, known: Known) -> Fallback:
        """Return what it plays after a trip of the guard."""
        shape = len(known.R), len(known.Q)
        return Fallback(np.zeros(shape) if self.K0 is None else self.K0, 0.0, False)

    def update_times(self, horizon: int) -> np.ndarray:
        """Return the increasing steps before which `update` is called."""
        return np.zeros(0, np.int64)

    def init(self, known: Known) -> tuple[Policy, Any]:
        """Return the first policy and the controller's state, a pytree of fixed structure."""
        return Policy(self.K0), ()

    def due(self, state: Any, view: View) -> Array:
        """Say whether to take this scheduled update."""
        return jnp.array(True)

    def update(self, policy: Policy, state: Any, view: View) -> tuple[Policy, Any]:
        """Return the next policy and state."""
        return policy, state
