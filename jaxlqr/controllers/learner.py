"""What every learning controller shares: warm-up, schedule, ridge fit, trigger and guard."""

import dataclasses
import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import schedules
from jaxlqr.controllers import foreign, guard
from jaxlqr.controllers.base import Controller, Fallback, Known, Policy, View
from jaxlqr.controllers.log import Log, as_log
from jaxlqr.controllers.sums import Fit, Sums
from jaxlqr.core import checks
from jaxlqr.core.checks import Matrix, Real
from jaxlqr.core.errors import InputError, unknown
from jaxlqr.core.lanes import if_any
from jaxlqr.core.node import NONNEGATIVE, THRESHOLD, assign, real, select, static
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.riccati import riccati
from jaxlqr.plants.units import Units, natural_units

_TIMING = "due", "update_times", "timetable", "init", "update", "penalty"


class Choice(NamedTuple):
    """An update rule's answer."""

    gain: Array
    model: Array
    ok: Array  # false if the rule found no gain
    exploration: Real | None = None  # the standard deviation of the added input


class Belief(NamedTuple):
    """A model whose Riccati gain is to be played."""

    model: Array
    ok: Any = True


class Memory(NamedTuple):
    """A learner's state."""

    gain_bound: Array
    state_bound: Array
    log_det: Array  # of W at the last update
    time: Array  # of the last update
    P: Array  # the last Riccati solution
    carry: Any  # the rule's own


def solve_model(model: Array, known: Known, **options: Any) -> DareSolution:
    """Solve the Riccati equation of a model (A B)."""
    return riccati(model[:, : len(model)], model[:, len(model) :], known.Q, known.R, **options)


class Learner(Controller):
    """Warm up with u = K0 x + η, then at each update fit a model and let `choose` pick a gain.

    Args that matter most:
        K0: a stabilizing gain, with u = K0 x.
        warmup: τ₁, the step of the first update. With 1 there is none, and `prior` or `data` serve.
        units: "natural" explores, fits and guards in units set by the noise and the costs, so that
            the result does not depend on the plant's own. "given" is the paper's algorithm.
        recover: after a trip of the guard, warm up again until the next update, and do not abort.

    When it updates:
        r: updates are at ⌈τ₁ r^(2(i−1))⌉, unless `schedule` is given.
        schedule: other update times, from `jaxlqr.schedules`.
        trigger: "det" takes a scheduled update only if det W has doubled since the last one.
        min_epoch, max_epoch: refuse a scheduled update sooner, or take one from so many steps on.

    What it fits:
        ridge: λ; None is σ².
        prior: a pair (A₀, B₀) on which the ridge penalty is centred; None is zero.
        data: a log (x, u) recorded beforehand, with a row for each step. It enters every fit.

    How it starts:
        warmup_exploration: the standard deviation of η in the warm-up, in units of σ.
        free_warmup: steps of warm-up before step 1 that cost nothing. The state is then reset.
        prior_first: with no data yet, play the prior's own Riccati gain, whatever the rule.
        stabilizing: False says that K0 is only a first gain, such as zero. There is then no guard.

    The guard:
        gain_bound: k. Abort if ‖K‖₂ exceeds it. None derives it, and inf turns it off.
        state_bound: x_b. Abort if ‖x‖² exceeds it. None derives it, and inf turns it off.
    """

    _: KW_ONLY
    warmup: int = static(default=200, timing=True)
    r: float = static(default=2.0, timing=True)
    schedule: schedules.Schedule | None = static(default=None, timing=True)
    trigger: str = static(default="always")
    ridge: Real | None = real(NONNEGATIVE, default=None)
    prior: tuple[Matrix, Matrix] | None = None
    warmup_exploration: Real = real(NONNEGATIVE, default=1.0)
    gain_bound: Real | None = real(THRESHOLD, default=None)
    state_bound: Real | None = real(THRESHOLD, default=None)
    units: str = static(default="given", added=True)
    recover: bool = static(default=False, added=True)
    data: Any = dataclasses.field(default=None, metadata={"added": True})
    min_epoch: int = static(default=1, added=True)
    max_epoch: int | None = static(default=None, added=True)
    free_warmup: int = static(default=0, added=True)
    prior_first: bool = static(default=False, added=True)
    stabilizing: bool = static(default=True, added=True)

    _words: ClassVar[dict[str, tuple[str, ...]]] = {
        "trigger": ("always", "det"),
        "units": ("given", "natural"),
    }
    on_host: ClassVar[bool] = False  # `choose` is plain Python, and gets NumPy arrays

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(warmup=checks.whole("warmup", self.warmup))
        self._set(r=schedules.ratio_above_one("r", self.r))
        if not isinstance(self.schedule, schedules.Schedule | None):
            raise InputError(
                "schedule must come from jaxlqr.schedules, as schedules.every(10) does."
            )
        for name, choices in self._words.items():
            if not isinstance(word := getattr(self, name), str) or word not in choices:
                raise unknown(name, word, choices)
        for name in "recover", "prior_first", "stabilizing":
            self._set(**{name: checks.flag(name, getattr(self, name))})
        self._set(free_warmup=checks.whole("free_warmup", self.free_warmup, low=0))
        self._set(min_epoch=checks.whole("min_epoch", self.min_epoch))
        if self.max_epoch is not None:
            self._set(max_epoch=checks.whole("max_epoch", self.max_epoch, low=self.min_epoch))
        bounds = (b for b in (self.gain_bound, self.state_bound) if isinstance(b, float))
        if not self.stabilizing and (self.recover or any(map(math.isfinite, bounds))):
            raise InputError(
                "With stabilizing=False there is no gain to fall back on, so there can be no guard "
                "and no recovery. Leave gain_bound, state_bound and recover out."
            )
        if self.data is not None:
            self._set(data=as_log(self.data, *self._sizes))
        if self.prior is not None:
            if not isinstance(self.prior, tuple | list) or len(self.prior) != 2:
                raise InputError("prior must be a pair of matrices (A0, B0).")
            A = checks.matrix("The prior's A", self.prior[0])
            self._set(prior=(A, checks.matrix("The prior's B", self.prior[1], column=len(A) > 1)))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        if self.prior is not None:
            checks.check_shape("The prior's A", self.prior[0], (n, n), "it stands for A")
            checks.check_shape("The prior's B", self.prior[1], (n, m), "it stands for B")

    def coordinates(self, known: Known) -> Units | None:
        return natural_units(*known, self.K0) if self.units == "natural" else None

    def converted(self, units: Units) -> Self:
        moved = super().converted(units)
        if self.data is not None:
            steps, zz, next_z = self.data
            inward, n = units.inward, len(next_z)
            log = Log(steps, inward @ zz @ inward.T, inward[:n, :n] @ next_z @ inward.T)
            moved = assign(moved, "data", log, check=False)
        if self.prior is None:
            return moved
        n = len(self.prior[0])
        prior = units.model(self.prior[0], slice(n)), units.model(self.prior[1], slice(n, None))
        return assign(moved, "prior", prior, check=False)

    def first_sums(self, known: Known) -> Sums:
        empty = super().first_sums(known)
        return empty if self.data is None else empty.plus(*self.data)

    def fallback(self, known: Known) -> Fallback:
        return Fallback(self.K0, self.recover * self.warmup_exploration * known.sigma, self.recover)

    @property
    def _sizes(self) -> tuple[int, int]:
        """The numbers of states and of inputs."""
        return self.K0.shape[-1], self.K0.shape[-2]

    def timetable(self) -> schedules.Schedule:
        """Return the schedule in force."""
        return self.schedule or schedules.Geometric(self.r**2)

    def update_times(self, horizon: int) -> np.ndarray:
        times = self.timetable().times(self.warmup, horizon)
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
        own = all(getattr(type(self), k).__module__.startswith("jaxlqr.") for k in _TIMING)
        return own and self.trigger == "det" and isinstance(self.schedule, schedules.Every)

    def penalty(self, known: Known) -> tuple[Array, Array]:
        """Return λ, and the model (A₀ B₀) that the penalty pulls toward."""
        n, m = len(known.Q), len(known.R)
        prior = (
            jnp.zeros((n, n + m), known.Q.dtype) if self.prior is None else jnp.hstack(self.prior)
        )
        return known.sigma**2 if self.ridge is None else self.ridge, prior

    def init_carry(self, known: Known) -> Any:
        """Return a pytree for `choose` to carry from update to update, or None for none.

        With one, the rule is `choose(fit, view, carry)`, and returns (choice, next carry).
        """
        return None

    def init(self, known: Known) -> tuple[Policy, Any]:
        exploration, model = self.warmup_exploration * known.sigma, self.penalty(known)[1]
        off = jnp.array(jnp.inf, model.dtype)
        warmup = Policy(self.K0, exploration, model, warming=True, probing=True)
        blank = jnp.zeros_like(off), jnp.zeros_like(known.Q), self.init_carry(known)
        return warmup, Memory(off, off, -off, *blank)

    def due(self, state: Any, view: View) -> Array:
        due, age = jnp.array(True), view.time - state.time
        if self.trigger == "det":
            due = view.sums.fit(*self.penalty(view.known)).log_det > state.log_det + math.log(2)
        if self.min_epoch > 1:
            due &= (age >= self.min_epoch) | (view.epoch == 1)
        return due if self.max_epoch is None else due | (age >= self.max_epoch)

    def _believe(self, fit: Fit, view: View) -> Belief:
        """Return the model that the default rule plays for."""
        return Belief(fit.model)

    def _explore(self, view: View) -> Real | None:
        """Return the size of the noise that the default rule adds, if it adds any."""
        return None

    def _solve(self, fit: Fit, view: View, start: Array | None) -> tuple[Choice, Array]:
        model, sound = self._believe(fit, view)
        P, K, ok, _ = solve_model(model, view.known, start=start)
        return Choice(K, model, ok & sound, self._explore(view)), P

    def choose(self, fit: Fit, view: View) -> Choice:
        """The update rule: turn the ridge fit into a gain. By default, its Riccati gain."""
        return self._solve(fit, view, None)[0]

    def _checked(self, answer: Any, carry: Any, n: int, m: int) -> tuple[Choice, Any]:
        """Return what `choose` returned as a choice and a carry, or say what is wrong with it."""
        name, pair = f"{type(self).__name__}.choose", (answer, None) if carry is None else answer
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], Choice)):
            wanted = "a controllers.Choice" + " and the next carry" * (carry is not None)
            raise InputError(f"{name} must return {wanted}, but it returned {answer!r:.80}.")
        shapes = (m, n), (n, n + m), (), ()
        for field, value, shape in zip(Choice._fields, pair[0], shapes, strict=True):
            if value is not None or field != "exploration":
                foreign.check_shape(f"The {field} that {name} returned", value, shape)
        return pair[0], pair[1]

    def _apply_rule(self, fit: Fit, view: View, memory: Memory) -> tuple[Choice, Memory]:
        if type(self).choose is Learner.choose:
            # The last solution is a close start only if few of the data are new.
            start = jnp.where(16 * (view.time - memory.time) <= view.time, memory.P, 0)
            choice, P = self._solve(fit, view, start)
            return choice, memory._replace(P=P)
        m, n = view.sums.gain.shape

        def rule(learner: Learner, fit: Fit, view: View, carry: Any) -> tuple[Choice, Any]:
            answer = learner.choose(fit, view, *([] if carry is None else [carry]))
            return self._checked(answer, carry, n, m)

        if self.on_host:
            choice, carry = _on_host(rule, self, fit, view, memory.carry)
        else:
            choice, carry = rule(self, fit, view, memory.carry)
        carry = foreign.like("The carry", carry, memory.carry)
        return choice, memory._replace(carry=carry)

    def update(self, policy: Policy, state: Any, view: View) -> tuple[Policy, Any]:
        """Play the rule's choice. If it found none, keep the last gain until the next update."""
        choice, memory = self.decide(policy, state, view)
        gain, model = select(choice.ok, (choice.gain, choice.model), (policy.gain, policy.model))
        return self.guarded(choice._replace(gain=gain, model=model), memory), memory

    def decide(self, policy: Policy, memory: Memory, view: View) -> tuple[Choice, Memory]:
        """Fit and choose. At the end of the warm-up, also fix the guard's bounds."""
        fit = view.sums.fit(*self.penalty(view.known))
        choice, memory = self._apply_rule(fit, view, memory)
        if self.prior_first:
            blank, own = view.sums.steps == 0, choice[:3]

            def plain() -> Any:
                solution = solve_model(fit.model, view.known)
                return select(blank, (solution.K, fit.model, solution.ok), own)

            gain, model, ok = if_any(blank, plain, own)
            choice = Choice(gain, model, ok, choice.exploration)
        kept = memory.gain_bound, memory.state_bound

        def derived() -> tuple[Array, Array]:
            moments = view.sums.zz / jnp.maximum(view.sums.steps, 1)
            if self.prior is not None:
                predicted = guard.predicted_moments(view.known, choice.model, choice.gain)
                moments = jnp.where(view.sums.steps > 0, moments, predicted)
            return select(policy.warming, guard.derive_bounds(view.known, moments), kept)

        k, x_b = if_any(policy.warming, derived, kept) if self.stabilizing else kept
        memory = memory._replace(
            gain_bound=k if self.gain_bound is None else self.gain_bound,
            state_bound=x_b if self.state_bound is None else self.state_bound,
            log_det=fit.log_det,
            time=view.time,
        )
        return choice._replace(ok=choice.ok & fit.ok), memory

    def guarded(self, choice: Choice, memory: Memory) -> Policy:
        """Return the policy that plays a choice under the guard."""
        within = guard.is_within(choice.gain, memory.gain_bound)
        policy = Policy(choice.gain, 0.0, choice.model, memory.state_bound, abort=~within)
        if choice.exploration is None:
            return policy
        return policy._replace(exploration=choice.exploration, probing=True)


def _on_host(rule: Any, learner: Learner, fit: Fit, view: View, carry: Any) -> tuple[Choice, Any]:
    """Run a rule in NumPy. Its key is then two words, which seed numpy.random.default_rng."""
    name = type(learner).__name__

    def ask(*_: Any) -> Array:
        raise InputError(f"{name} runs on the host (on_host = True), so it cannot ask for hints.")

    def call(learner: Learner, fit: Fit, seen: Any, carry: Any) -> tuple[Choice, Any]:
        choice, moved = rule(learner, fit, View(**seen, ask=ask), carry)
        moved = foreign.like("The carry", moved, carry)
        return choice._replace(exploration=choice.exploration or 0.0), moved

    blank = Choice(view.sums.gain, fit.model, fit.ok, view.time), carry
    # A seed that takes no update now is shown no data.
    live = (view.sums.steps > 0) | (view.epoch == 1)
    seen = view._replace(key=jax.random.key_data(view.key))._asdict()
    del seen["ask"]
    return foreign.on_host(name, call, blank, live, learner, fit, seen, carry)
