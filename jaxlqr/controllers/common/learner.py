"""What every learning controller does: warm up, and at each update fit, choose and guard."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import schedules
from jaxlqr._base.checks import Flag, Real, Tree
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import assign, select
from jaxlqr._base.user_code import is_foreign
from jaxlqr._kernels.lanes import if_any
from jaxlqr.controllers.common import foreign, guard
from jaxlqr.controllers.common.contract import Fallback, Policy, Traits, View
from jaxlqr.controllers.common.known import Known
from jaxlqr.controllers.common.opening import with_end
from jaxlqr.controllers.common.options import Fitting, Guarding, Starting, Timing
from jaxlqr.controllers.common.recorded import Recorded
from jaxlqr.controllers.common.sums import Fit, Sums
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.riccati import riccati
from jaxlqr.plants.units import Units, natural_units

# If a user overrides one of these, an update that is due need not stay due.
_TIMING = "due", "update_times", "timetable", "init", "update", "penalty"
_EPOCHS_IN_MEMORY = 4  # so that old data fade in small steps
_FEW_NEW_DATA = 1 / 16  # up to this share of new data, the last Riccati solution is a close start
# A safe start has this many short epochs, in which its exploration finds its size.
_OPENING_EPOCHS = 8
_OPENING_STEPS = 7  # in each, for each input
_SAFE_RIDGE = 1e-14  # on a badly scaled plant a ridge of σ² is a strong and wrong prior


class Choice(NamedTuple):
    """An update rule's answer.

    Attributes:
        gain: K, of shape (m, n), with u = K x.
        model: The (A B) behind it, of shape (n, n + m), for `model_error`.
        ok: False if the rule found no gain. The last one is then kept.
        exploration: The standard deviation of the noise added to the input, or None for none.

    Example:
        >>> controllers.Choice(np.array([[-0.5]]), np.array([[0.9, 1.0]]), True).exploration is None
        True
    """

    gain: Array
    model: Array
    ok: Array
    exploration: Real | None = None


class Belief(NamedTuple):
    """A model whose Riccati gain is to be played."""

    model: Array
    ok: Flag = True
    rejected: Flag | None = None  # the data contradict the hint; None if it is not doubted


class Memory(NamedTuple):
    """A learner's state."""

    gain_bound: Array
    state_bound: Array
    log_det: Array  # of W at the last update
    time: Array  # of the last update
    P: Array  # the last Riccati solution
    carry: Tree  # the rule's own
    rejected: Array | None = None  # whether a doubted hint stands rejected
    rejection_time: Array | None = None  # the step at which it first was, or 0


def solve_model(model: Array, known: Known, **options: Any) -> DareSolution:
    """Solve the Riccati equation of a model (A B)."""
    n = len(model)
    return riccati(model[:, :n], model[:, n:], known.Q, known.R, known.S, **options)


class Learner(Guarding, Fitting, Timing, Starting):
    """The base of learning controllers. Subclass it, and write `choose`.

    It warms up with u = K0 x + η. At each update it fits a model by ridge regression, lets `choose`
    pick a gain, and plays that under a guard. Annotated attributes become arguments, which can be
    swept and differentiated.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.

    Example:
        >>> class Cautious(controllers.Learner):
        ...     caution: float = 2.0
        ...     def choose(self, fit, view):
        ...         A, B = jnp.split(fit.model, [len(fit.model)], axis=1)
        ...         found = jaxlqr.dare(A, B, view.known.Q, self.caution * view.known.R)
        ...         return controllers.Choice(found.K, fit.model, found.ok)
        >>> Cautious([[-0.4]], caution=3.0, start="safe").caution
        3.0
    """

    on_host: ClassVar[bool] = False  # `choose` is plain Python, and gets NumPy arrays

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._starts_safely and not self.stabilizing:
            raise InputError('start="safe" falls back on K0, so it cannot have stabilizing=False.')
        if self._forgets and self.trigger == "det":
            raise InputError(
                'With memory, det W stops growing, so trigger="det" would stop the updates. Leave '
                "one of the two out."
            )

    # The rule.

    def choose(self, fit: Fit, view: View) -> Choice:
        """The update rule: turn the ridge fit into a gain. By default, its Riccati gain."""
        choice, _ = self._play_for(self._believe(fit, view), view, None)
        return choice

    def init_carry(self, known: Known) -> Tree:
        """Return a pytree for `choose` to carry from update to update, or None for none.

        With one, the rule is `choose(fit, view, carry)`, and returns (choice, next carry).
        """
        return None

    def penalty(self, known: Known) -> tuple[Array, Array]:
        """Return λ, and the model (A₀ B₀) that the penalty pulls toward."""
        n = len(known.Q)
        m = len(known.R)
        zero = jnp.zeros((n, n + m), known.Q.dtype)
        prior = zero if self.prior is None else jnp.hstack(self.prior)
        return self.derived_ridge(known) if self.ridge is None else self.ridge, prior

    def derived_ridge(self, known: Known) -> Array:
        """Return the λ that `ridge=None` stands for."""
        return _SAFE_RIDGE * known.sigma**2 if self._starts_safely else known.sigma**2

    def _believe(self, fit: Fit, view: View) -> Belief:
        """Return the model that the default rule plays for."""
        return Belief(fit.model)

    def _explore(self, view: View) -> Real | None:
        """Return the size of the noise that the default rule adds, if it adds any."""
        return None

    def _play_for(self, belief: Belief, view: View, guess: Array | None) -> tuple[Choice, Array]:
        """Return the choice for a belief, and its Riccati solution."""
        solution = solve_model(belief.model, view.known, start=guess)
        choice = Choice(solution.K, belief.model, solution.ok & belief.ok, self._explore(view))
        return choice, solution.P

    # An update.

    def init(self, known: Known) -> tuple[Policy, Tree]:
        _, prior = self.penalty(known)
        exploration = self.warmup_exploration * known.sigma
        off = jnp.array(jnp.inf, prior.dtype)
        memory = Memory(
            gain_bound=off,
            state_bound=off,
            log_det=-off,
            time=jnp.zeros_like(off),
            P=jnp.zeros_like(known.Q),
            carry=self.init_carry(known),
        )
        return Policy(self.K0, exploration, prior, warming=True, probing=True), memory

    def due(self, state: Tree, view: View) -> Array:
        due = jnp.array(True)
        age = view.time - state.time
        if self.trigger == "det":
            due = view.sums.fit(*self.penalty(view.known)).log_det > state.log_det + math.log(2)
        if self.min_epoch > 1:
            due &= (age >= float(self.min_epoch)) | (view.epoch == 1)
        return due if self.max_epoch is None else due | (age >= float(self.max_epoch))

    def update(self, policy: Policy, state: Tree, view: View) -> tuple[Policy, Tree]:
        """Play the rule's choice. If it found none, keep the last gain until the next update."""
        choice, memory = self.decide(policy, state, view)
        gain, model = select(choice.ok, (choice.gain, choice.model), (policy.gain, policy.model))
        return self.guarded(choice._replace(gain=gain, model=model), memory), memory

    def decide(self, policy: Policy, memory: Memory, view: View) -> tuple[Choice, Memory]:
        """Fit and choose. At the end of the warm-up, also fix the guard's bounds."""
        fit = view.sums.fit(*self.penalty(view.known))
        choice, memory = self._apply_rule(fit, view, memory)
        if self.prior_first:
            choice = _or_the_priors_gain(choice, fit, view)
        gain_bound, state_bound = self._bounds(policy.warming, choice, memory, view)
        memory = memory._replace(
            gain_bound=gain_bound, state_bound=state_bound, log_det=fit.log_det, time=view.time
        )
        return choice._replace(ok=choice.ok & fit.ok), memory

    def guarded(self, choice: Choice, memory: Memory) -> Policy:
        """Return the policy that plays a choice under the guard."""
        within = guard.is_within(choice.gain, memory.gain_bound)
        policy = Policy(choice.gain, 0.0, choice.model, memory.state_bound, abort=~within)
        if choice.exploration is None:
            return policy
        return policy._replace(exploration=choice.exploration, probing=True)

    def _apply_rule(self, fit: Fit, view: View, memory: Memory) -> tuple[Choice, Memory]:
        if type(self).choose is Learner.choose:
            is_close = view.time - memory.time <= _FEW_NEW_DATA * view.time
            belief = self._believe(fit, view)
            choice, P = self._play_for(belief, view, jnp.where(is_close, memory.P, 0))
            return choice, _with_verdict(memory._replace(P=P), belief, view)
        m, n = view.sums.gain.shape

        def rule(learner: Learner, fit: Fit, view: View, carry: Tree) -> tuple[Choice, Tree]:
            answer = learner.choose(fit, view, *([] if carry is None else [carry]))
            return self._checked(answer, carry, n, m)

        if self.on_host:
            choice, carry = _on_host(rule, self, fit, view, memory.carry)
        else:
            choice, carry = rule(self, fit, view, memory.carry)
        return choice, memory._replace(carry=foreign.like("The carry", carry, memory.carry))

    def _checked(self, answer: Any, carry: Tree, n: int, m: int) -> tuple[Choice, Tree]:
        """Return what `choose` returned as a choice and a carry, or say what is wrong with it."""
        name = f"{type(self).__name__}.choose"
        pair = (answer, None) if carry is None else answer
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], Choice)):
            wanted = "a controllers.Choice" + " and the next carry" * (carry is not None)
            raise InputError(f"{name} must return {wanted}, but it returned {answer!r:.80}.")
        choice, carry = pair
        shapes = {"gain": (m, n), "model": (n, n + m), "ok": (), "exploration": ()}
        for field, value in choice._asdict().items():
            if value is not None or field != "exploration":
                foreign.check_shape(f"The {field} that {name} returned", value, shapes[field])
        return choice, carry

    def _bounds(
        self, warming: Array, choice: Choice, memory: Memory, view: View
    ) -> tuple[Array, Array]:
        """Return k and x_b: as they were given, or else derived from the warm-up's data."""
        kept = memory.gain_bound, memory.state_bound

        def derived() -> tuple[Array, Array]:
            moments = view.sums.zz / jnp.maximum(view.sums.steps, 1)
            if self.prior is not None:
                predicted = guard.predicted_moments(view.known, choice.model, choice.gain)
                moments = jnp.where(view.sums.steps > 0, moments, predicted)
            return select(warming, guard.derive_bounds(view.known, moments), kept)

        gain_bound, state_bound = if_any(warming, derived, kept) if self.stabilizing else kept
        return (
            gain_bound if self.gain_bound is None else self.gain_bound,
            state_bound if self.state_bound is None else self.state_bound,
        )

    # Before the run.

    def coordinates(self, known: Known) -> Units | None:
        is_natural = self.run_traits().natural_units
        return natural_units(known.Q, known.R, known.covariance, self.K0) if is_natural else None

    def converted(self, units: Units) -> Self:
        moved = super().converted(units)
        n = self._sizes[0]
        if self.data is not None:
            steps, zz, next_z = self.data
            inward = units.inward
            data = Recorded(steps, inward @ zz @ inward.T, inward[:n, :n] @ next_z @ inward.T)
            moved = assign(moved, "data", data, check=False)
        if self.prior is None:
            return moved
        A, B = self.prior
        prior = units.model(A, slice(n)), units.model(B, slice(n, None))
        return assign(moved, "prior", prior, check=False)

    def first_sums(self, known: Known) -> Sums:
        empty = super().first_sums(known)
        return empty if self.data is None else empty.plus(*self.data)

    def fallback(self, known: Known) -> Fallback:
        if self._starts_safely:
            return Fallback(self.K0, 0.0, True)
        return Fallback(self.K0, self.recover * self.warmup_exploration * known.sigma, self.recover)

    # Its update times.

    def timetable(self) -> schedules.Schedule:
        """Return the schedule in force."""
        ratio = self.r * self.r
        if self.schedule is None and self._forgets:
            return schedules.Capped(ratio, max((self.memory or 0) // _EPOCHS_IN_MEMORY, 1))
        return self.schedule or schedules.Geometric(ratio)

    def _opening(self) -> np.ndarray:
        """Return the steps of a safe start's first short epochs, and of the one after them."""
        n, m = self._sizes
        return n + m + _OPENING_STEPS * m * np.arange(1, _OPENING_EPOCHS + 2)

    def _first_update(self) -> int:
        return max(self.warmup, int(self._opening()[-1])) if self._starts_safely else self.warmup

    def update_times(self, horizon: int) -> np.ndarray:
        times = self.timetable().times(self._first_update(), horizon)
        if self._starts_safely:
            return times[times >= self._opening()[-1]]
        if self.prior is None and self.data is None and not self.free_warmup and 1 in times[:1]:
            raise InputError(
                "An update at step 1 has no data to fit. Give a longer warmup, a log with "
                "data=(x, u), or a model to start from with prior=(A0, B0)."
            )
        return times

    def watches(self) -> bool:
        """Say whether updates are offered at even steps, and one that is due stays due.

        A run can then search for the first, and need not ask at each.
        """
        methods = (getattr(type(self), name) for name in _TIMING)
        own = not is_foreign(self) or all(m.__module__.startswith("jaxlqr.") for m in methods)
        is_even = getattr(type(self.schedule), "times", None) is schedules.Every.times
        return own and self.trigger == "det" and is_even

    def run_traits(self) -> Traits:
        is_natural = self.units == "natural" or self._starts_safely
        return Traits(
            type(self).__name__,
            stabilizing=self.stabilizing,
            free_steps=self.free_warmup,
            opening_updates=_OPENING_EPOCHS * self._starts_safely,
            natural_units=is_natural,
            warmup_exploration=self.warmup_exploration,
            derives_gain_bound=self.gain_bound is None,
            on_host=self.on_host,
        )

    def run_updates(self, horizon: int, *, searched: bool = False) -> np.ndarray:
        first = schedules.At([self._first_update()])
        planned = assign(self, "schedule", first, check=False) if searched else self
        times = np.asarray(planned.update_times(horizon), np.int64)
        times = with_end(times, self._explores_until, horizon)
        if self._forgets and np.diff(times).max(initial=0) > (self.memory or 0):
            warn(
                f"The schedule has epochs of {np.diff(times).max():,} steps, so a fit sees further "
                f"back than memory = {self.memory:,}. Leave the schedule out, or shorten them."
            )
        opening = self._opening()[: self.run_traits().opening_updates]
        return np.union1d(opening[opening <= horizon], times) if len(opening) else times

    def run_lattice(self) -> schedules.Lattice | None:
        if self.watches() and isinstance(self.schedule, schedules.Every):
            return schedules.Lattice(self._first_update(), self.schedule.k)
        return None

    def run_epoch_ratio(self) -> float:
        timetable = self.timetable()
        is_geometric = isinstance(timetable, schedules.Geometric)
        return vars(timetable)["ratio"] if is_geometric else super().run_epoch_ratio()

    def run_is_blind(self, view: View) -> Array:
        return ~view.sums.fit(*self.penalty(view.known)).ok

    def run_events(self, state: Tree) -> dict[str, Array]:
        memory = find_memory(state)
        if memory is None or memory.rejected is None or memory.rejection_time is None:
            return {}
        return {"hint_rejection_time": memory.rejection_time, "hint_rejected": memory.rejected}


def find_memory(state: Tree) -> Memory | None:
    """Return the learner's own state within a controller's."""
    parts = jax.tree.leaves(state, lambda part: isinstance(part, Memory))
    return next((part for part in parts if isinstance(part, Memory)), None)


def _with_verdict(memory: Memory, belief: Belief, view: View) -> Memory:
    """Note whether a doubted hint stands rejected, and when it first did."""
    if belief.rejected is None or memory.rejection_time is None:
        return memory
    is_first = belief.rejected & (memory.rejection_time == 0)
    first_time = jnp.where(is_first, view.time.astype(int), memory.rejection_time)
    return memory._replace(rejected=belief.rejected, rejection_time=first_time)


def _or_the_priors_gain(choice: Choice, fit: Fit, view: View) -> Choice:
    """Where there are no data yet, replace a choice by the Riccati gain of the prior."""
    has_no_data = view.sums.steps == 0
    own = choice._replace(exploration=None)

    def plain() -> Choice:
        solution = solve_model(fit.model, view.known)
        return select(has_no_data, Choice(solution.K, fit.model, solution.ok), own)

    return if_any(has_no_data, plain, own)._replace(exploration=choice.exploration)


def _on_host(rule: Any, learner: Learner, fit: Fit, view: View, carry: Tree) -> tuple[Choice, Tree]:
    """Run a rule in NumPy. Its key is then two words, which seed numpy.random.default_rng."""
    name = type(learner).__name__

    def ask(*_: Any) -> Array:
        raise InputError(f"{name} runs on the host (on_host = True), so it cannot ask for hints.")

    def call(learner: Learner, fit: Fit, seen: dict[str, Any], carry: Tree) -> tuple[Choice, Tree]:
        choice, moved = rule(learner, fit, View(**seen, ask=ask), carry)
        moved = foreign.like("The carry", moved, carry)
        return choice._replace(exploration=choice.exploration or 0.0), moved

    blank = Choice(view.sums.gain, fit.model, fit.ok, view.time), carry
    # A seed that takes no update now is shown no data.
    live = (view.sums.steps > 0) | (view.epoch == 1)
    seen = view._replace(key=jax.random.key_data(view.key))._asdict()
    del seen["ask"]
    return foreign.on_host(name, call, blank, live, learner, fit, seen, carry)
