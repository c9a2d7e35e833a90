"""The frame of every learner: warm up, and at each update fit, choose and guard.

The line numbers are those of Algorithm 1, in `hint_b.py`. The arguments are in `options.py`.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import schedules
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import assign, select
from jaxlqr._base.types import Flag, Matrix, Real, UserTree
from jaxlqr._base.user_code import overrides
from jaxlqr._compile.chunks import call, may_leave_jax, program, when
from jaxlqr.controllers.contract.controller import NO_SOLUTION, Choice, Policy, Traits, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning import own_rule
from jaxlqr.controllers.learning.options import GUARD_BOUNDS, Options
from jaxlqr.controllers.parts import guard
from jaxlqr.controllers.parts.part import Belief
from jaxlqr.linalg.factor import is_definite
from jaxlqr.linalg.riccati import riccati_of_model

_FEW_NEW_DATA = 1 / 16  # up to this share of new data, the last Riccati solution is a close start


class LearnerState(NamedTuple):
    """What a learner keeps from update to update."""

    gain_bound: Real  # k
    state_bound: Real  # x_b
    log_det: Array  # of W at the last update
    time: Array  # of the last update
    P: Matrix  # the last Riccati solution
    carry: UserTree  # the rule's own
    notes: UserTree  # of the part that revises its beliefs


class Learner(Options):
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
    _needs_a_gain: ClassVar[bool] = False  # if its rule finds none, the guard trips
    _by_matrix: ClassVar[bool] = False  # its built-in rule explores by a matrix

    # Lines 1–2: the update times.

    def timetable(self) -> schedules.Schedule:
        """Return the schedule in force."""
        return self._rule_timing.schedule

    def update_times(self, horizon: int) -> np.ndarray:
        times = self.timetable().times(self._rule_timing.first, horizon)
        times = times[times >= self._rule_timing.earliest]
        if self.prior is None and self.data is None and not self.free_warmup and 1 in times[:1]:
            raise InputError(
                "An update at step 1 has no data to fit. Give a longer warmup, a log with "
                "data=(x, u), or a model to start from with prior=(A0, B0)."
            )
        return times

    def due(self, state: UserTree, view: View) -> Array:
        due = jnp.array(True)
        age = view.time - state.time
        if self.trigger == "det":
            due = self.run_fit(view).log_det > state.log_det + math.log(2)
        if self.min_epoch > 1:
            due &= (age >= float(self.min_epoch)) | (view.epoch == 1)
        return due if self.max_epoch is None else due | (age >= float(self.max_epoch))

    # Lines 3–6: the warm-up.

    def init(self, known: Known) -> tuple[Policy, UserTree]:
        _, prior = self.penalty(known)
        off = jnp.array(jnp.inf, prior.dtype)
        notes = next(filter(None, (part.first_notes() for part in self._named_parts)), None)
        carry = self.init_carry(known)
        state = LearnerState(off, off, -off, jnp.zeros_like(off), 0 * known.Q, carry, notes)
        exploration = self.warmup_exploration * known.sigma
        is_own = overrides(self, "choose")
        if own_rule.explores_by_matrix(self, known, carry) if is_own else self._by_matrix:
            exploration *= jnp.eye(len(known.R), dtype=prior.dtype)
        return Policy(self.K0, exploration, prior, warming=True, probing=True), state

    def init_carry(self, known: Known) -> UserTree:
        """Return a pytree for `choose` to carry from update to update, or None for none.

        With one, the rule is `choose(fit, view, carry)`, and returns (choice, next carry).
        """
        return None

    # Lines 8–16: an update. The host may run `update`, `decide` and `guarded` for a whole chunk of
    # seeds, so they leave all arithmetic to programs.

    def update(self, policy: Policy, state: UserTree, view: View) -> tuple[Policy, UserTree]:
        """Play the rule's choice. If it found none, keep the last gain until the next update."""
        choice, state = self.decide(policy, state, view)
        if not (self._needs_a_gain and self.stabilizing):
            choice = _or_the_last_gain(choice, policy)
        return self.guarded(choice, state), state

    def decide(self, policy: Policy, memory: UserTree, view: View) -> tuple[Choice, UserTree]:
        """Fit and choose. At the end of the warm-up, also fix the guard's bounds."""
        state = memory  # the argument keeps its released name
        fit = self.run_fit(view)  # line 8
        if type(self).choose is Learner.choose:
            belief, cost, guess, state = self.__believe_anew(fit, view, state)  # lines 9 and 10
            gain, P, ok = riccati_gain(belief.model, cost, belief.ok, guess)  # line 11
            choice = Choice(gain, belief.model, ok, belief.exploration)
            state = state._replace(P=P)
        elif self.on_host and may_leave_jax():
            choice, state = self.__choose_anew(fit, view, state)
        else:
            choice, state = call(Learner.__choose_anew, self, fit, view, state)
        if self.prior_first:
            choice = _or_the_priors_gain(choice, fit, view)
        if self.stabilizing:
            derive = functools.partial(self.__with_bounds, policy, choice, view)
            state = when(policy.warming, derive, state)
        return choice, state

    def guarded(self, choice: Choice, memory: UserTree) -> Policy:
        """Return the policy that plays a choice under the guard. `memory` is the state."""
        has_gain = choice.ok if self._needs_a_gain and self.stabilizing else None
        return _under_guard(choice, memory.gain_bound, memory.state_bound, has_gain)

    def choose(self, fit: Fit, view: View) -> Choice:
        """The update rule: turn the ridge fit into a gain. By default, its Riccati gain."""
        belief, _ = self.__revised(fit, view, None)
        gain, _, ok = riccati_gain(belief.model, view.known.joint, belief.ok, None)
        return Choice(gain, belief.model, ok, belief.exploration)

    def _believe(self, fit: Fit, view: View) -> Belief:
        """Return the model that the default rule plays for. A built-in learner overrides this."""
        return Belief(fit.model)

    def _explore(self, view: View) -> Real | None:
        """Return the size of the noise that the default rule adds. Likewise."""
        return None

    def __revised(self, fit: Fit, view: View, notes: UserTree) -> tuple[Belief, UserTree]:
        """Return the belief as the parts have changed it, and their next notes."""
        belief = self._believe(fit, view)._replace(exploration=self._explore(view))
        for part in self._named_parts:
            belief, notes = part.revise(belief, fit, view, notes)
        return belief, notes

    @program
    def __believe_anew(
        self, fit: Fit, view: View, state: LearnerState
    ) -> tuple[Belief, Array, Array, UserTree]:
        """Return the belief, the cost, a guess at its Riccati solution, and the next state."""
        belief, notes = self.__revised(fit, view, state.notes)
        is_close = view.time - state.time <= _FEW_NEW_DATA * view.time
        guess = jnp.where(is_close, state.P, 0)
        state = self.__noted(fit, view, state._replace(notes=notes))
        return belief._replace(ok=belief.ok & fit.ok), view.known.joint, guess, state

    def __choose_anew(self, fit: Fit, view: View, state: LearnerState) -> tuple[Choice, UserTree]:
        """Return the choice of a rule that has its own `choose`, and the next state."""
        choice, carry = own_rule.ask(self, fit, view, state.carry)
        state = self.__noted(fit, view, state._replace(carry=carry))
        return choice._replace(ok=choice.ok & fit.ok), state

    @program
    def __noted(self, fit: Fit, view: View, state: LearnerState) -> LearnerState:
        """Note an update in the state, with the bounds that were given."""
        given = {name: getattr(self, name) for name in GUARD_BOUNDS}
        bounds: dict[str, Any] = {name: bound for name, bound in given.items() if bound is not None}
        return state._replace(log_det=fit.log_det, time=view.time, **bounds)

    def __with_bounds(
        self, policy: Policy, choice: Choice, view: View, state: UserTree
    ) -> UserTree:
        """Where the warm-up ends, derive the bounds that were not given."""
        prediction = None if self.prior is None else (choice.model, choice.gain)
        last = state.gain_bound, state.state_bound
        k, x_b = guard.derive_bounds(view.known, view.sums, prediction, policy.warming, last)
        return state._replace(
            gain_bound=k if self.gain_bound is None else state.gain_bound,
            state_bound=x_b if self.state_bound is None else state.state_bound,
        )

    # The fit of line 8.

    def penalty(self, known: Known) -> tuple[Real, Array]:
        """Return λ, and the model (A₀ B₀) that the penalty pulls toward."""
        n = len(known.Q)
        m = len(known.R)
        zero = jnp.zeros((n, n + m), known.Q.dtype)
        prior = zero if self.prior is None else jnp.hstack(self.prior)
        return self.derived_ridge(known) if self.ridge is None else self.ridge, prior

    def derived_ridge(self, known: Known) -> Array:
        """Return the λ that `ridge=None` stands for."""
        return self.run_traits().ridge * known.sigma**2

    @program
    def __penalty(self, known: Known) -> tuple[Real, Array]:
        return self.penalty(known)

    def run_fit(self, view: View) -> Fit:
        return view.sums.fit(*self.__penalty(view.known))

    # How it is run.

    def watches(self) -> bool:
        """Say whether updates are offered at even steps, and one that is due stays due.

        A run can then search for the first, and need not ask at each.
        """
        is_own = overrides(self, "due", "update_times", "timetable", "init", "update", "penalty")
        is_even = getattr(type(self.schedule), "times", None) is schedules.Every.times
        return not is_own and self.trigger == "det" and is_even

    def run_traits(self) -> Traits:
        is_own = overrides(self, "due", "update", "decide", "guarded")
        return super().run_traits()._replace(on_host=self.on_host, in_programs=not is_own)

    def run_updates(self, horizon: int, *, searched: bool = False) -> np.ndarray:
        first = schedules.At([self._rule_timing.first])
        planned = assign(self, "schedule", first, check=False) if searched else self
        times = np.asarray(planned.update_times(horizon), np.int64)
        for part in reversed(self._named_parts):
            times = part.updates(times, horizon)
        return times

    def run_lattice(self) -> schedules.Lattice | None:
        if self.watches() and isinstance(self.schedule, schedules.Every):
            return schedules.Lattice(self._rule_timing.first, self.schedule.k)
        return None

    def run_epoch_ratio(self) -> float:
        timetable = self.timetable()
        is_geometric = isinstance(timetable, schedules.Geometric)
        return vars(timetable)["ratio"] if is_geometric else super().run_epoch_ratio()

    def run_events(self, state: UserTree) -> dict[str, Array]:
        own = find_state(state)
        events = (part.events(own.notes) for part in self._named_parts if own)
        return {name: value for each in events for name, value in each.items()}


@program
def riccati_gain(model: Array, cost: Array, ok: Flag, guess: Array | None) -> tuple[Array, ...]:
    """Return a model's Riccati gain and solution, and whether both it and the model are sound."""
    P, K, solved, _ = riccati_of_model(model, cost, start=guess)
    return K, P, solved & ok


@program
def _under_guard(choice: Choice, k: Real, x_b: Real, has_gain: Flag | None) -> Policy:
    """Lines 13–16. The run itself tests ‖x‖² against x_b, before every step."""
    K = jax.lax.stop_gradient(choice.gain / k)
    abort = ~is_definite(jnp.eye(len(K), dtype=K.dtype) - K @ K.T)  # ‖gain‖₂ ≥ k
    if has_gain is not None:
        abort = jnp.where(has_gain, abort, NO_SOLUTION)
    policy = Policy(choice.gain, 0.0, choice.model, x_b, abort)
    if choice.exploration is None:
        return policy
    return policy._replace(exploration=choice.exploration, probing=True)


@program
def _or_the_last_gain(choice: Choice, last: Policy) -> Choice:
    gain, model = select(choice.ok, (choice.gain, choice.model), (last.gain, last.model))
    return choice._replace(gain=gain, model=model)


def _or_the_priors_gain(choice: Choice, fit: Fit, view: View) -> Choice:
    """Where there are no data yet, replace a choice by the Riccati gain of the prior."""
    has_no_data, cost, guess = _first_problem(view)

    def replaced(choice: Choice) -> Choice:
        gain, _, ok = riccati_gain(fit.model, cost, fit.ok, guess)
        return call(select, has_no_data, Choice(gain, fit.model, ok, choice.exploration), choice)

    return when(has_no_data, replaced, choice)


@program
def _first_problem(view: View) -> tuple[Array, Array, Array]:
    return view.sums.steps == 0, view.known.joint, jnp.zeros_like(view.known.Q)


def find_state(state: UserTree) -> LearnerState | None:
    """Return the learner's own state within a controller's."""
    parts = jax.tree.leaves(state, lambda part: isinstance(part, LearnerState))
    return next((part for part in parts if isinstance(part, LearnerState)), None)
