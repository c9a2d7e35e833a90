"""The frame of a learner on outputs: its fit, its safe start and its exploration.

It begins with very little noise on K0, and at each update does this:

    fit a predictor to the bank's sums
    if its LQG controller stabilizes the models drawn from the fit, and is no dearer on them:
        play it, from the state that the bank says it would have by now
    else:
        keep the controller in force
    give the bank the fitted poles
    explore at a share of the running cost: up to all of it while K0 is played, and later a share
    that fades as 1/√t, unless a hint makes that needless
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._base.node import select
from jaxlqr._compile.chunks import program, when
from jaxlqr._kernels.lanes import traced_once
from jaxlqr.controllers.contract.controller import Policy, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.memory import as_law, at_rest
from jaxlqr.controllers.outputs.options import OutputOptions
from jaxlqr.controllers.outputs.past import Past
from jaxlqr.controllers.outputs.sizing import Sizes
from jaxlqr.controllers.outputs.trial import Law
from jaxlqr.controllers.outputs.verdict import Belief, Verdict, judge
from jaxlqr.controllers.parts.doubt import Rejection
from jaxlqr.controllers.parts.guard import STATE_MARGIN
from jaxlqr.controllers.parts.safe_start import NO_GAIN, TOO_EARLY, UNSTABLE
from jaxlqr.predictors import bank as banks
from jaxlqr.predictors.bank import Bank
from jaxlqr.predictors.fit import Fitted, completed, fit
from jaxlqr.predictors.predictor import Normal, Predictor
from jaxlqr.predictors.regression import Regression, regress, truncated

_STEPS_TO_LEAVE = 50  # for each parameter
_MARGIN = 10.0  # the χ² by which the last model must beat a new one. It may have fitted noise.
_PASSES_TO_LEAVE = 2  # updates in a row at which the evidence holds


class State(NamedTuple):
    """What a learner on outputs keeps between updates."""

    model: Predictor  # the last one, in the given units
    sizes: Sizes
    since: Array  # the step of the last update
    has_left: Array  # that left another controller than K0 in force
    unsure: Array  # it kept the controller in force, or found a fault: so it searches anew
    passes: Array  # updates in a row whose controller passed its trial
    leaving_time: Array
    hold_reason: Array
    order_too_low: Array
    rejection: Rejection | None


class OutputLearner(OutputOptions):
    """A learner on outputs. A subclass may say which model to go by."""

    def init(self, known: Known) -> tuple[Policy, State]:
        real = known.Q.dtype
        if real != np.float64:
            raise InputError(
                f'{type(self).__name__} needs float64 for its fit. In simulate that is precision="'
                'float64"; elsewhere, jax.config.update("jax_enable_x64", True).'
            )
        m, p = self.K0.shape
        n = self.order
        bank = banks.empty(n, p, m)
        C = jnp.tile(bank.B[:n], (p, 1))
        model = Predictor(bank.A[:n, :n].T, jnp.zeros((n, p + m), real), C)  # which predicts zero
        if self.data is not None:
            past: Any = Past._make(jnp.asarray(part, real) for part in self.data)
            bank, model = (
                Bank(past.A, past.B, bank.state, past.steps, past.gram),
                Predictor(past.F, past.G, past.C),
            )
        gain, dynamics = as_law(self.K0, n)
        count, no = jnp.zeros((), int), jnp.array(False)
        sizes, since = Sizes.unknown(known.R), jnp.ones((), real)
        state = State(model, sizes, since, no, ~no, count, count, count + TOO_EARLY, no, None)
        policy = Policy(gain, jnp.zeros((m, m), real), warming=True, memory=at_rest(dynamics, bank))
        return policy, state

    @property
    def _needs_free_fit(self) -> bool:
        """Whether it needs the fit without a hint even while it is sure."""
        return True

    @program
    def _searches(self, data: Regression, state: State) -> tuple[Array, Array]:
        """Say where the fit without a hint is improved, and where it is also begun anew."""
        improves = state.unsure | self._needs_free_fit
        return data.has_enough & improves, data.has_enough & state.unsure

    def _believe(self, data: Regression, free: Fitted, state: State, view: View) -> Belief:
        """Return the model to go by, given the best one without a hint."""
        return _as_it_is(free)

    def update(self, policy: Policy, state: State, view: View) -> tuple[Policy, State]:
        assert policy.memory and policy.memory.bank
        data, last = _regress(policy.memory.bank, state.model)
        improves, restarts = self._searches(data, state)
        free = fit(data, last, None, improves)

        def anew(free: Fitted) -> Fitted:
            return _better(free, fit(data, _cut(data, last), None, restarts), restarts)

        free = when(restarts, anew, free)
        belief = self._believe(data, free, state, view)
        in_force = Law(policy.gain, policy.memory.dynamics)
        has_left = self._has_left(policy, view)
        verdict = judge(view.known, in_force, data, belief, has_left, view.key)
        return self._decide(policy, state, data, belief, verdict, view)

    @program
    def _has_left(self, policy: Policy, view: View) -> Array:
        """Say where another controller than K0 is in force."""
        return jnp.any(policy.gain != self.fallback(view.known).gain)

    def _steps(self, view: View) -> Array:
        """Return the steps that it has seen, with those of its `data`."""
        return view.time + (0 if self.data is None else self.data.steps)

    def _hold_reason(self, verdict: Verdict, has_left: Array, passes: Array, view: View) -> Array:
        """Return why the controller in force is kept, or 0."""
        if self.start == "fixed":
            return jnp.select([view.epoch < 1, verdict.reason == NO_GAIN], [TOO_EARLY, NO_GAIN], 0)
        m, p = self.K0.shape
        is_early = (view.epoch < 1) | (
            self._steps(view) < _STEPS_TO_LEAVE * self.order * (2 * p + m)
        )
        is_new = ~has_left & (passes < _PASSES_TO_LEAVE) & (verdict.reason == 0)
        return jnp.select([is_early, is_new], [TOO_EARLY, UNSTABLE], verdict.reason)

    @program
    def _decide(
        self,
        policy: Policy,
        state: State,
        data: Regression,
        belief: Belief,
        verdict: Verdict,
        view: View,
    ) -> tuple[Policy, State]:
        assert policy.memory and view.cost is not None
        has_left = self._has_left(policy, view)
        has_tripped = state.has_left & ~has_left
        # The controller in force is known to work, so a fit which denies that is no evidence.
        passed = (verdict.reason == 0) & verdict.in_force.stable
        passes = jnp.where(passed & ~has_tripped, state.passes + 1, 0)
        reason = self._hold_reason(verdict, has_left, passes, view)
        plays = reason == 0
        unsure = ~plays | verdict.lacks_states | belief.conflict

        steps = jnp.maximum(view.time - state.since, 1)
        sizes = state.sizes.after_epoch(
            view.cost / steps, steps, data, verdict.in_force, view.known.R
        )
        sizes = select(has_tripped, state.sizes, sizes)
        sizes = select(plays, sizes.under(verdict.own), sizes)
        bound = jnp.where(view.epoch < 1, jnp.inf, STATE_MARGIN * sizes.size)

        # On K0 it spends what a change promises to save, and doubles the cost while it cannot tell.
        fading = self._fading(view.time)
        saving = verdict.in_force.cost / jnp.where(verdict.own.cost > 0, verdict.own.cost, 1) - 1
        at_first = jnp.where(passed, jnp.clip(saving, fading, 1), 1)
        later = fading * self.exploration**2 * jnp.where(unsure, 1, belief.share)
        share = jnp.where(has_left | plays, later, at_first)

        kept = policy.gain, policy.memory._replace(bank=verdict.memory.bank)
        gain, memory = select(plays, (verdict.gain, verdict.memory), kept)
        moved = Policy(
            gain,
            sizes.exploration(share),
            jnp.where(belief.is_sound, verdict.model, jnp.nan),
            state_bound=bound if self.state_bound is None else self.state_bound,
            warming=policy.warming & ~plays,
            probing=share > 0,
            memory=memory,
        )
        is_first = plays & (state.leaving_time == 0)
        return moved, State(
            model=belief.fitted.model.predictor.outward(data.scales),
            sizes=sizes,
            since=view.time,
            has_left=has_left | plays,
            unsure=unsure,
            passes=jnp.minimum(passes, _PASSES_TO_LEAVE),
            leaving_time=jnp.where(is_first, view.time.astype(int), state.leaving_time),
            hold_reason=reason,
            order_too_low=verdict.lacks_states,
            rejection=belief.rejection,
        )

    def _fading(self, time: Array) -> Array:
        """Return the share of the running cost that exploration takes, where it is needed."""
        return jnp.minimum(jnp.sqrt(self.order * self.K0.shape[0] / time), 1)

    def run_events(self, state: State) -> dict[str, Array]:
        names = "leaving_time", "hold_reason", "order_too_low"
        events = {name: getattr(state, name) for name in names}
        return events | (state.rejection.events if state.rejection else {})


_regress = program(traced_once(regress))


@program
def _cut(data: Regression, like: Normal) -> Normal:
    return truncated(data, len(like.G))


@program
def _better(first: Fitted, second: Fitted, wanted: Array) -> Fitted:
    return select(wanted & ~(first.loss + _MARGIN <= second.loss), second, first)


@program
def _as_it_is(free: Fitted) -> Belief:
    left = completed(free, hinted=False)[1]
    return Belief(free.model, free, jnp.ones_like(left), jnp.array(False), left, jnp.array(True))
