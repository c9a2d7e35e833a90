"""The controller's seam: for these sums, the next policy."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import Node, assign
from jaxlqr._base.record import Record
from jaxlqr._base.types import AnyArray, Flag, Given, Matrix, Real, UserTree, given
from jaxlqr._compile.chunks import program
from jaxlqr.controllers.contract import foreign, structure
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.memory import Memory, as_law, at_rest, order_of
from jaxlqr.controllers.contract.sums import Fit, Sums
from jaxlqr.hints import Hint
from jaxlqr.plants.compensator import Compensator
from jaxlqr.plants.outputs import OutputPlant
from jaxlqr.plants.units import Units, natural_units
from jaxlqr.schedules import Lattice

if TYPE_CHECKING:
    from jaxlqr.controllers.contract.stepwise import Stepwise

Block = Literal["A", "B", "AB", "response"]

# Why a seed aborted, by its code.
REASONS = ("", "gain", "state", "no solution")
STATE = 2
NO_SOLUTION = 3
CAUSES = {
    "gain": "the gain exceeded gain_bound",
    "state": "the state exceeded state_bound",
    "no solution": "the model had no stabilizing gain",
}
PAPERS_EPOCH_RATIO = 4.0


def columns(block: Block, n: int) -> slice:
    """Return where A, B or both stand in a model (A B)."""
    return {"A": slice(0, n), "B": slice(n, None), "AB": slice(None)}[block]


class Policy(Record, unpacks=7):
    """What is played until the next update: u = gain·x + exploration·η, with η standard normal.

    Attributes:
        gain: K, of shape (m, n).
        exploration: A number, by default 0. If the first policy gives a matrix of shape (m, m),
            later ones may too.
        model: The (A B) behind the gain, of shape (n, n + m), for `model_error`.
        state_bound: The guard trips before a step at which ‖x‖² exceeds this.
        abort: True trips the guard now, for the gain. A code gives another reason.
        warming: Whether this is still the warm-up.
        probing: Whether to draw η even at zero exploration, for the sake of its derivative.
        memory: The states of the library's compensators, on an `OutputPlant`. Otherwise None.

    Example:
        >>> controllers.Policy(np.array([[-0.5]]), exploration=0.1).state_bound
        inf
    """

    gain: Given[Matrix]
    exploration: Real = 0.0
    model: Given[Matrix] = given(0.0)
    state_bound: Real = np.inf
    abort: Flag = False
    warming: Flag = False
    probing: Flag = False
    memory: Memory | None = None


def exploring(policy: Policy, eta: Matrix) -> Matrix:
    """Return the part of the input that explores, for a vector η."""
    scale = policy.exploration
    return scale @ eta if getattr(scale, "ndim", 0) else scale * eta


def exploration_matrix(policy: Policy) -> Matrix:
    """Return the matrix by which a policy turns η into the input that explores."""
    scale = jnp.asarray(policy.exploration)
    return scale if np.ndim(scale) else scale * jnp.eye(len(policy.gain), dtype=policy.gain.dtype)


def trips_guard(size: Real, bound: AnyArray) -> Flag:
    """Say whether a state with ‖x‖² = `size` must not be played on. A NaN trips the guard too."""
    return ~(size <= bound)


def as_arrays(policy: Policy, known: Known, like: Policy | None = None) -> Policy:
    """Give a policy the shapes and types of every other, whatever shorthand it was written in."""
    if not isinstance(policy, Policy):
        raise InputError(f"A controller must return a Policy, but it returned {policy!r:.80}.")
    n = len(known.Q) + (len(policy.memory.state) if policy.memory else 0)
    m = len(known.R)
    real = known.Q.dtype
    is_matrix = np.ndim((like or policy).exploration) == 2
    if is_matrix and np.ndim(policy.exploration) < 2:
        policy = policy._replace(exploration=policy.exploration * jnp.eye(m, dtype=real))

    def field(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        value = getattr(policy, name)
        foreign.check_shape(f"The {name} of the controller's policy", value, shape)
        array = jnp.asarray(value, dtype)
        return jnp.broadcast_to(array, shape) if shape else array.reshape(())

    return Policy(
        gain=field("gain", (m, n), real),
        exploration=field("exploration", (m, m) if is_matrix else (), real),
        model=field("model", (n, n + m), real),
        state_bound=field("state_bound", (), real),
        abort=field("abort", (), bool),
        warming=field("warming", (), bool),
        probing=field("probing", (), bool),
        memory=jax.tree.map(lambda part: jnp.asarray(part, real), policy.memory),
    )


@program
def in_kind(
    known: Known, answer: tuple[Policy, UserTree], last: tuple[Policy, UserTree]
) -> tuple[Policy, UserTree]:
    """Return a controller's policy and state in the shapes and types of its last ones.

    Only `abort` differs: it is the code of a reason, where the last policy's is a truth value.
    """
    policy, state = answer
    state = foreign.like("The controller's state", state, last[1])
    arrays = as_arrays(policy, known, last[0])
    return arrays._replace(abort=jnp.asarray(policy.abort, int).reshape(())), state


class Choice(Record, unpacks=4):
    """An update rule's answer.

    Attributes:
        gain: K, of shape (m, n), with u = K x.
        model: The (A B) behind it, of shape (n, n + m), for `model_error`.
        ok: False if the rule found no gain. The last one is then kept.
        exploration: The input gets the noise exploration·η, with η standard normal. It is a
            number, a matrix of shape (m, m), or None for no noise.

    Example:
        >>> controllers.Choice(np.array([[-0.5]]), np.array([[0.9, 1.0]]), True).exploration is None
        True
    """

    gain: Matrix
    model: Matrix
    ok: Flag
    exploration: Real | None = None


class Fallback(NamedTuple):
    """What is played once the guard has tripped."""

    gain: Matrix
    exploration: Real
    recovers: Flag  # it lasts until the next update, and not for good
    dynamics: Matrix | None = None  # of a compensator, which starts from rest


class View(Record, unpacks=6):
    """What a controller sees at an update.

    Attributes:
        known: The cost and the noise.
        sums: The data so far.
        epoch: The update's number i = 1, 2, …, as a float.
        time: Its step τᵢ, as a float.
        key: A JAX random key of this seed and this update.
        ask: `ask(hint, "B", estimate)` returns the hinted B; likewise for "A" and "AB".
            On an `OutputPlant` it is asked about the "response", of shape (samples, p, m).
        cost: The cost of the steps since the last update that it took, or since step 1.

    Example:
        >>> class Fading(controllers.Learner):
        ...     def choose(self, fit, view):
        ...         return super().choose(fit, view)._replace(exploration=1 / view.epoch)
    """

    known: Known
    sums: Sums
    epoch: Array
    time: Array
    key: Array
    ask: Callable[[Hint, Block, Array], Array]
    cost: Array | None = None


class Traits(NamedTuple):
    """How a controller must be run. No other layer reads a controller's options."""

    name: str
    stabilizing: bool = True  # K0 stabilizes the plant, so a guard can fall back on it
    free_steps: int = 0  # of warm-up before step 1, which cost nothing
    opening_updates: int = 0  # which come before epoch 1
    natural_units: bool = False  # so hints are asked in other units than its own
    warmup_exploration: Real | None = None  # in units of σ, where the plant's units decide that
    ridge: float = 1.0  # the λ that it derives, in units of σ²
    recovers: bool = False  # a trip of the guard lasts only until the next update
    derives_gain_bound: bool = False
    on_host: bool = False  # its rule is plain Python
    in_programs: bool = False  # its `update` only calls programs, which other controllers share
    follows_changes: bool = False  # it is updated whenever the plant changes
    acts_each_step: bool = False  # it has a `Stepwise` law
    feeds_forward: bool = False  # under signals, it adds the input that its model asks for
    has_log: bool = False  # of earlier steps, whose sums have no means
    foresees: bool = False  # it adds the optimal one instead, and on outputs sees the true filter
    filters: int = 0  # the states of its bank
    knows_horizon: bool = False  # it plans for the last step, so its curve shows no rate of growth
    decisions: tuple[str, ...] = ()  # by name, those that the data take, but for the guard's
    hides_decisions: bool = False  # some of them show in no flag or count of its state


class Controller(Node):
    """The base of all controllers: update times, a first policy, and an update rule.

    Subclass it for full control, and write `update_times`, `init` and `update`. For a rule that
    turns a fitted model into a gain, `Learner` is shorter. Annotated attributes become arguments,
    which can be swept and differentiated.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x. It is also played after an abort.

    Example:
        >>> class Bolder(controllers.Controller):
        ...     def update_times(self, horizon):
        ...         return np.array([100])
        ...     def update(self, policy, state, view):
        ...         return controllers.Policy(1.5 * self.K0), state
        >>> jaxlqr.trajectory(jaxlqr.Plant(0.9, 1, 1, 1), Bolder(-0.4), 100).K[-1].round(2).item()
        -0.6
    """

    K0: Given[Matrix]

    needs_full_rank_gain: ClassVar[bool] = False
    retries: ClassVar[bool] = False  # after a trip that it recovers from, any update is due
    run_measures: ClassVar[tuple[str, ...]] = ("state",)  # or "outputs": the plants that it serves

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.K0, Compensator):
            return self.run_check_measures("outputs")
        if all(hasattr(self.K0, name) for name in "ABCD") and not hasattr(self.K0, "__array__"):
            raise InputError(
                f"K0 is a {type(self.K0).__name__}. Give jaxlqr.Compensator(A, B, C, D) with its "
                "matrices in discrete time, and with the sign of u = C s + D y."
            )
        K0 = checks.array("K0", self.K0)  # it may hold a gain for each of many plants
        self._set(K0=K0 if K0.ndim == 3 and K0.size else checks.matrix("K0", K0))

    def update_times(self, horizon: int) -> np.ndarray:
        """Return the increasing steps before which `update` is called."""
        return np.zeros(0, np.int64)

    def init(self, known: Known) -> tuple[Policy, UserTree]:
        """Return the first policy and the controller's state, a pytree of fixed structure."""
        gain, dynamics = as_law(self.K0)
        return Policy(gain, memory=at_rest(dynamics)), ()

    def due(self, state: UserTree, view: View) -> Array:
        """Say whether to take this scheduled update."""
        return jnp.array(True)

    def update(self, policy: Policy, state: UserTree, view: View) -> tuple[Policy, UserTree]:
        """Return the next policy and state."""
        return policy, state

    def check_shapes(self, n: int, m: int) -> None:
        """Refuse a plant of n states and m inputs if the controller's matrices do not fit it."""
        checks.check_shape("K0", self.K0, (m, n), f"u = K0 x, with {m} inputs and {n} states")

    def coordinates(self, known: Known) -> Units | None:
        """Return the units that it works in, or None for the given ones."""
        is_natural = self.run_traits().natural_units
        return natural_units(known.Q, known.R, known.covariance, self.K0) if is_natural else None

    def converted(self, units: Units) -> Self:
        """Return it with its own matrices in those units."""
        return assign(self, "K0", units.gain(self.K0), check=False)

    def first_sums(self, known: Known) -> Sums:
        """Return the data that it has before step 1."""
        return Sums.empty(len(known.Q), len(known.R), known.Q.dtype)

    def fallback(self, known: Known) -> Fallback:
        """Return what it plays after a trip of the guard."""
        K0 = np.zeros((len(known.R), len(known.Q))) if self.K0 is None else self.K0
        gain, dynamics = as_law(K0)
        return Fallback(gain, 0.0, False, dynamics)

    # The library asks what follows, and a subclass has no need to change it.

    def run_traits(self) -> Traits:
        """Return how it must be run."""
        return Traits(type(self).__name__)

    def run_check_measures(self, measured: str) -> None:
        """Refuse a plant that is measured by its "state" or by "outputs", unless it serves such."""
        name = type(self).__name__
        if measured == "outputs" and measured not in self.run_measures:
            raise InputError(
                f"{name} needs a measured state, so it takes no OutputPlant and no Compensator. On "
                "outputs use controllers.lqg or controllers.hint_response, or write a Stepwise law."
            )
        if measured == "state" and (measured not in self.run_measures or order_of(self.K0)):
            what = "A Compensator" if measured in self.run_measures else name
            raise InputError(
                f"{what} needs an OutputPlant, and this plant's state is measured. The same plant "
                "is OutputPlant(A, B, np.eye(n), Q, R, noise_cov, sensor_cov=0)."
            )

    def run_assembled(self) -> "Controller":
        """Return the controller that a run plays."""
        return self

    def run_updates(self, horizon: int, *, searched: bool = False) -> np.ndarray:
        """Return the steps of its updates. If its lattice is `searched`, only the other ones."""
        return np.asarray(self.update_times(horizon), np.int64)

    def run_lattice(self) -> Lattice | None:
        """Return evenly spaced updates, if one that is due stays due until it is taken."""
        return None

    def run_epoch_ratio(self) -> float:
        """Return the ratio of late epochs, by which growth is measured."""
        return PAPERS_EPOCH_RATIO

    def run_fit(self, view: View) -> Fit:
        """Return its fit of the data. Only one that has a lattice, or a safe start, is asked."""
        raise NotImplementedError

    def run_law(self) -> "Stepwise | None":
        """Return the law that acts at each step, above the policy. Ask the assembled controller."""
        return None

    def run_sums(self, state: UserTree, sums: Sums) -> Sums:
        """Return the data that its last update went by, given all of them."""
        return sums

    def run_events(self, state: UserTree) -> dict[str, Array]:
        """Return what a result should hold about each seed, by the variable's name."""
        return {}

    def run_faults(self, plant: OutputPlant) -> list[str]:
        """Say why it will not learn well on a plant that is measured by outputs."""
        return []

    def run_warnings(self, known: Known, gain: np.ndarray, moments: np.ndarray) -> list[str]:
        """Say why it will not learn well, given the optimal gain and that loop's E zzᵀ."""
        if not self.needs_full_rank_gain or structure.least_excitation(gain) > 0:
            return []
        return [
            "K*K*ᵀ is singular for this plant, and hint_a needs it positive definite: its warm-up "
            "need never end, and regret can grow linearly. Use hint_b, or drop a redundant input."
        ]
