"""What every learning controller shares: warm-up, schedule, ridge fit, trigger and guard."""

import math
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import schedules
from jaxlqr.controllers import guard
from jaxlqr.controllers.base import Controller, Known, Policy, View
from jaxlqr.controllers.sums import Fit
from jaxlqr.core import checks
from jaxlqr.core.checks import Matrix, Real
from jaxlqr.core.errors import InputError, unknown
from jaxlqr.core.node import NONNEGATIVE, THRESHOLD, real, select, static
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.factor import is_definite
from jaxlqr.linalg.riccati import riccati

_TRIGGERS = ("always", "det")


class Choice(NamedTuple):
    """An update rule's answer."""

    gain: Array
    model: Array
    ok: Array  # false if the rule found no gain
    exploration: Real | None = None  # the standard deviation of the added input


class Memory(NamedTuple):
    """A learner's state."""

    gain_bound: Array
    state_bound: Array
    log_det: Array  # of W at the last update


def solve_model(model: Array, known: Known, *, retry: bool = True) -> DareSolution:
    """Solve the Riccati equation of a model (A B)."""
    return riccati(model[:, : len(model)], model[:, len(model) :], known.Q, known.R, retry=retry)


class Learner(Controller):
    """Warm up with u = K0 x + η, then at each update fit a model and let `choose` pick a gain.

    Args:
        K0: a stabilizing gain, with u = K0 x.
        warmup: τ₁, the step of the first update. With 1 there is no warm-up, and `prior` is used.
        r: updates are at ⌈τ₁ r^(2(i−1))⌉, unless `schedule` is given.
        schedule: other update times, from `jaxlqr.schedules`.
        trigger: "det" takes a scheduled update only if det W has doubled since the last one.
        ridge: λ; None is σ².
        prior: a pair (A₀, B₀) on which the ridge penalty is centred; None is zero.
        warmup_exploration: the standard deviation of η in the warm-up, in units of σ.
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

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(warmup=checks.whole("warmup", self.warmup))
        self._set(r=schedules.ratio_above_one("r", self.r))
        if not isinstance(self.schedule, schedules.Schedule | None):
            raise InputError(
                "schedule must come from jaxlqr.schedules, as schedules.every(10) does."
            )
        if self.trigger not in _TRIGGERS:
            raise unknown("trigger", self.trigger, _TRIGGERS)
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

    def timetable(self) -> schedules.Schedule:
        """Return the schedule in force."""
        return self.schedule or schedules.Geometric(self.r**2)

    def update_times(self, horizon: int) -> np.ndarray:
        times = self.timetable().times(self.warmup, horizon)
        if self.prior is None and 1 in times[:1]:
            raise InputError(
                "An update at step 1 has no data to fit. Give a longer warmup, or a model to "
                "start from with prior=(A0, B0)."
            )
        return times

    def penalty(self, known: Known) -> tuple[Array, Array]:
        """Return λ, and the model (A₀ B₀) that the penalty pulls toward."""
        n, m = len(known.Q), len(known.R)
        prior = (
            jnp.zeros((n, n + m), known.Q.dtype) if self.prior is None else jnp.hstack(self.prior)
        )
        return known.sigma**2 if self.ridge is None else self.ridge, prior

    def init(self, known: Known) -> tuple[Policy, Any]:
        exploration, model = self.warmup_exploration * known.sigma, self.penalty(known)[1]
        off = jnp.array(jnp.inf, model.dtype)
        warmup = Policy(self.K0, exploration, model, warming=True, probing=True)
        return warmup, Memory(off, off, -off)

    def due(self, state: Any, view: View) -> Array:
        if self.trigger == "always":
            return jnp.array(True)
        return view.sums.fit(*self.penalty(view.known)).log_det > state.log_det + math.log(2)

    def choose(self, fit: Fit, view: View) -> Choice:
        """The update rule: turn the ridge fit into a gain. By default, its Riccati gain."""
        solution = solve_model(fit.model, view.known)
        return Choice(solution.K, fit.model, solution.ok)

    def update(self, policy: Policy, state: Any, view: View) -> tuple[Policy, Any]:
        """Play the rule's choice. If it found none, keep the last gain until the next update."""
        choice, memory = self.decide(policy, state, view)
        gain, model = select(choice.ok, (choice.gain, choice.model), (policy.gain, policy.model))
        return self.guarded(choice._replace(gain=gain, model=model), memory), memory

    def decide(self, policy: Policy, memory: Memory, view: View) -> tuple[Choice, Memory]:
        """Fit and choose. At the end of the warm-up, also fix the guard's bounds."""
        fit = view.sums.fit(*self.penalty(view.known))
        choice = self.choose(fit, view)
        moments = view.sums.zz / jnp.maximum(view.sums.steps, 1)
        if self.prior is not None:
            predicted = guard.predicted_moments(view.known, choice.model, choice.gain)
            moments = jnp.where(view.sums.steps > 0, moments, predicted)
        k, x_b = guard.derive_bounds(view.known, moments)
        bounds = (
            k if self.gain_bound is None else self.gain_bound,
            x_b if self.state_bound is None else self.state_bound,
        )
        k, x_b = select(policy.warming, bounds, (memory.gain_bound, memory.state_bound))
        return choice._replace(ok=choice.ok & fit.ok), Memory(k, x_b, fit.log_det)

    def guarded(self, choice: Choice, memory: Memory) -> Policy:
        """Return the policy that plays a choice under the guard."""
        K = choice.gain / memory.gain_bound
        within = is_definite(jnp.eye(len(K), dtype=K.dtype) - K @ K.T)
        policy = Policy(choice.gain, 0.0, choice.model, memory.state_bound, abort=~within)
        if choice.exploration is None:
            return policy
        return policy._replace(exploration=choice.exploration, probing=True)
