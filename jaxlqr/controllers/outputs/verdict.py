"""What a fit says: a controller, whether the data speak for it, and where the bank should look."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.node import select
from jaxlqr._compile.chunks import program
from jaxlqr._kernels.lanes import traced_once
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.memory import Memory
from jaxlqr.controllers.outputs import trial
from jaxlqr.controllers.parts.doubt import Rejection, is_unlikely
from jaxlqr.controllers.parts.safe_start import NO_CHEAPER, NO_GAIN, UNSTABLE
from jaxlqr.predictors import bank as banks
from jaxlqr.predictors.fit import Fitted, whitener
from jaxlqr.predictors.predictor import Normal, Predictor
from jaxlqr.predictors.regression import Regression, coefficients

_DEARER = 0.02  # the share by which it may cost more on the draws than the one in force
_LEAST_COUNTED = 0.5
_STEPS_TO_MOVE = 4  # for each of the bank's states, before its poles follow a fit
_LEAST_KEPT = 0.01  # of the data's weight at an update
_GROSS = 1e-4  # of the innovation's variance, that a fit leaves unexplained if it is far off
_IN_CONFLICT = 3.0  # the factor by which data fade if they deny a hint. The fault may be theirs.
_TOLERATED = 10.0  # the χ² that a bank may have missed, before its data count for less


class Belief(NamedTuple):
    """The model that a learner goes by."""

    played: Normal  # whose controller it proposes
    fitted: Fitted  # on which that is tried. It is the same, unless the data deny a hint.
    share: Array  # of the usual exploration, that it needs
    conflict: Array  # it does not fit both the data and the hint
    left: Array  # the χ² that the best model without a hint leaves
    is_sound: Array  # its hint is a number
    rejection: Rejection | None = None


class Verdict(NamedTuple):
    """A fit's LQG controller, beside the one in force."""

    gain: Array
    memory: Memory  # with the state that it would have by now, and the bank to go on with
    model: Array  # (A B)
    reason: Array  # why it should not be played, as an index into HOLDS, or 0
    own: trial.Outcome  # on the fitted model
    in_force: trial.Outcome
    lacks_states: Array  # the residuals are not white


def _padded(model: Predictor, order: int) -> Predictor:
    rows = (0, order - len(model.F)), (0, 0)
    return Predictor(
        jnp.pad(model.F, rows[0]), jnp.pad(model.G, rows), jnp.pad(model.C, rows[::-1])
    )


def _next_bank(data: Regression, fitted: Fitted, excess: Array, is_sure: Array) -> banks.Bank:
    """Data whose bank could not hold the predictor are biased, and so count for less from now on.

    That shows in the part of the fitted predictor that the bank misses, and in the residuals.
    """
    bank, model = data.bank, fitted.model.predictor
    whole = jnp.sum(model.G**2)
    missed = jnp.maximum(whole * (1 - 1e-13) - jnp.sum(coefficients(model, bank)[1] ** 2), 0)
    kept = jnp.maximum(1 / (excess + bank.steps * missed / _TOLERATED), _LEAST_KEPT)
    # A pole that is slower than the data are long would only keep the bank from settling.
    poles = model.F * jnp.maximum(1 - _STEPS_TO_MOVE / jnp.maximum(bank.steps, 1), 0)
    is_ready = bank.steps > _STEPS_TO_MOVE * bank.state.size
    return select(is_ready, banks.with_poles(bank, poles, kept, is_sure), bank)


@program
@traced_once
def judge(
    known: Known, in_force: trial.Law, data: Regression, belief: Belief, has_left: Array, key: Array
) -> Verdict:
    """Judge a fit by the data alone, or once K0 has been left, with a hint that they bear out."""
    fitted, conflict = belief.fitted, belief.conflict
    left = jnp.maximum(belief.left - data.blur, 0)
    scales, steps = data.scales, jnp.maximum(data.bank.steps, 1)
    model = fitted.model.predictor.outward(scales)
    padded = _padded(belief.played.predictor.outward(scales), len(in_force.dynamics))
    _, gain, is_solved, _ = trial.lqg_of(padded.model, known)
    law = trial.Law(gain, padded.model[len(model.C) :])
    laws = jax.tree.map(lambda *each: jnp.stack(each), law, in_force)
    both = jax.vmap(trial.outcome, (None, 0, None, None))(model, laws, known, scales)
    own, last = (jax.tree.map(lambda leaf, k=k: leaf[k], both) for k in range(2))

    # A fit that the data do not bear out is doubted by as much. The floor under its information
    # keeps a state that the model does not need from being drawn at random.
    information = jnp.where(has_left & ~conflict, fitted.hinted_information, fitted.information)
    information /= jnp.maximum((fitted.misfit - data.blur) / data.target.size, 1)
    W = whitener(information, jnp.sqrt(steps))
    tried = trial.on_draws(fitted.model, W, laws, known, scales, key)
    # The controller in force has been seen to work, so a model that denies this is not the plant.
    counts = tried.stable[1] | (has_left & ~last.stable)
    is_stable = (tried.stable[0] | ~counts).all() & (counts.mean() >= _LEAST_COUNTED)
    new, old = jnp.where(counts, tried.cost, 0).sum(1)
    is_cheaper = (new <= (1 + _DEARER) * old) | ~last.stable
    faults = ~(is_solved & own.stable), ~is_stable, ~is_cheaper
    reason = jnp.select(faults, (NO_GAIN, UNSTABLE, NO_CHEAPER), 0)

    freedom = data.target.size - fitted.model.size
    estimate = coefficients(padded, data.bank)[0] @ data.bank.state.ravel()
    lacks_states = is_unlikely(left / 2, freedom, 1 / steps)
    is_sure = has_left & (reason == 0) & ~(lacks_states & (left > _GROSS * steps))
    excess = jnp.maximum(left / (2 * freedom), jnp.where(conflict, _IN_CONFLICT, 1))
    bank = _next_bank(data, fitted, excess, is_sure)
    memory = Memory(law.dynamics, estimate, bank, estimate)
    return Verdict(gain, memory, padded.model, reason, own, last, lacks_states)
