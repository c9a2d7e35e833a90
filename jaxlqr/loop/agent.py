"""The controller's side of the loop. A simulated run and a live loop share it."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._base.node import select
from jaxlqr._base.user_code import holds_user_code
from jaxlqr._compile.lapack import unbatched_lapack
from jaxlqr._kernels.lanes import if_any, shared
from jaxlqr.controllers.common import foreign
from jaxlqr.controllers.common.contract import (
    Block,
    Controller,
    Fallback,
    Policy,
    View,
    as_arrays,
    columns,
    exploring,
)
from jaxlqr.controllers.common.known import Known
from jaxlqr.controllers.common.sums import Sums
from jaxlqr.engines import noise
from jaxlqr.hints import Hint, Query
from jaxlqr.plants.units import Units

# answer(hint, block, query, outward) returns the hinted matrix. The query's truth is not filled in
# yet, and `outward` takes a matrix from the controller's units to the user's.
Answer = Callable[[Hint, Block, Query, Callable[[Array], Array]], Array]


class Agent(NamedTuple):
    """A controller in mid-run."""

    policy: Policy
    state: Any
    sums: Sums
    epoch: Array  # updates taken, less those that come before epoch 1
    first_update: Array  # τ₁, or 0 before it
    n_s: Array  # the epoch that ended the warm-up, or 0
    abort_time: Array  # the first step played after an abort, or 0
    reason: Array  # the code of the last trip's reason
    trips: Array  # of the guard
    recovering: Array  # it plays the warm-up's policy, after a trip


def start(controller: Controller, known: Known) -> Agent:
    """Return the agent before step 1."""
    policy, state = controller.init(known)
    sums = controller.first_sums(known)
    policy = as_arrays(policy, known)
    zero = jnp.zeros((), int)
    return Agent(
        policy=policy,
        state=jax.tree.map(jnp.asarray, state),
        sums=sums.around(policy.gain),
        epoch=zero - controller.run_traits().opening_updates,
        first_update=zero,
        n_s=zero,
        abort_time=zero,
        reason=zero,
        trips=zero,
        recovering=jnp.array(False),
    )


def trip(fallback: Fallback, agent: Agent, reason: Array, t: Array) -> Agent:
    """Where there is a reason, fall back from step t on: for good, or until the next update.

    The caller then moves the sums to the gain in force.
    """
    flag = reason > 0
    gain, exploration, recovers = fallback
    if agent.policy.exploration.ndim:
        exploration = exploration * jnp.eye(len(gain), dtype=gain.dtype)
    fallen = Policy(gain, exploration, agent.policy.model, probing=recovers)
    return agent._replace(
        policy=select(flag, fallen, agent.policy),
        abort_time=select(flag & ~recovers, t, agent.abort_time),
        reason=select(flag, reason, agent.reason),
        trips=agent.trips + flag,
        recovering=agent.recovering | (flag & recovers),
    )


class Setting(NamedTuple):
    """What an update needs, besides the agent."""

    controller: Controller
    known: Known
    fallback: Fallback
    units: Units
    answer: Answer


def ask_hint(setting: Setting, hint: Hint, block: Block, query: Query, key: Any = None) -> Array:
    """Ask a hint in the user's units. Only a random direction has its size in natural ones."""
    n, _ = query.estimate.shape
    dtype = query.estimate.dtype
    convert = functools.partial(setting.units.model, columns=columns(block, n))
    truth: Any = functools.partial(convert, back=True)
    if not setting.controller.run_traits().natural_units:
        convert = truth = lambda matrix: matrix  # type: ignore[assignment]

    class InRun(Query):
        def scaled(self, error: Array) -> Array:
            return truth(error)

        def lasting_key(self) -> Array:
            return (
                self.key if key is None else noise.subkey(key, jnp.zeros((), int), noise.CONTROLLER)
            )

    query = InRun(*query._replace(estimate=truth(query.estimate)))
    hinted = jnp.asarray(setting.answer(hint, block, query, truth), dtype)
    if hinted.shape != query.estimate.shape:
        raise InputError(
            f"The hint has shape {hinted.shape}, but {block} has {query.estimate.shape}."
        )
    return convert(hinted)


def view_at(setting: Setting, agent: Agent, t: Array, key: Array, shown: Array) -> View:
    """Return what the controller sees before step t. Unless `shown`, it sees no data."""
    first = jnp.where(agent.epoch == 0, t, agent.first_update)
    epoch, time, first_time = (v.astype(setting.known.Q.dtype) for v in (agent.epoch + 1, t, first))
    uses = itertools.count()

    def next_key() -> Array:
        return jax.random.wrap_key_data(_shared_words(key, t, next(uses)), impl="threefry2x32")

    def ask(hint: Hint, block: Block, estimate: Array) -> Array:
        query = Query(estimate, estimate, epoch, time, first_time, next_key())
        return ask_hint(setting, hint, block, query, key)

    # A seed that has stopped learning may hold huge sums, whose fit would put NaN in a gradient.
    sums = select(shown, agent.sums, jax.tree.map(jnp.zeros_like, agent.sums))
    return View(setting.known, sums, epoch, time, next_key(), ask)


def _settle(
    fallback: Fallback, agent: Agent, policy: Policy, reason: Array, t: Array, due: Array
) -> Any:
    """Where it is due, put a new policy in force, provided that it is sound. Say if it was."""
    moved = agent._replace(
        policy=policy,
        epoch=agent.epoch + 1,
        first_update=jnp.where(agent.epoch == 0, t, agent.first_update),
        n_s=jnp.where(agent.policy.warming & ~policy.warming, agent.epoch + 1, agent.n_s),
        recovering=jnp.array(False),
    )
    moved = trip(fallback, moved, reason, t)
    policy = moved.policy
    sound = jnp.isfinite(policy.gain).all() & jnp.isfinite(policy.exploration).all()
    sound &= ~jnp.isnan(policy.model).any() & ~jnp.isnan(policy.state_bound)
    moved = moved._replace(sums=agent.sums.around(policy.gain))
    return select(due & sound, moved, agent), sound | ~due


def _key_words(key: Array, t: Array, use: Array) -> Array:
    return jax.random.key_data(noise.subkey(key, t, noise.CONTROLLER + use))


_shared_settle = shared("settle", _settle)
_shared_words = shared("key", _key_words)


def is_due(controller: Controller, agent: Agent, view: View) -> Array:
    """Say whether the controller takes an update that it is offered."""
    return controller.due(agent.state, view) | (agent.recovering & controller.retries)


def update(
    setting: Setting, agent: Agent, t: Array, key: Array, offered: Array
) -> tuple[Agent, Array]:
    """Offer the controller the update that is scheduled before step t.

    Also say whether its answer was free of NaN. If not, the agent stays as it was.
    """
    controller = setting.controller
    learning = offered & (agent.abort_time == 0)
    view = view_at(setting, agent, t, key, learning)
    due = learning & is_due(controller, agent, view)

    def updated() -> tuple[Agent, Array]:
        def rule() -> Any:
            seen = view._replace(sums=view.sums._replace(steps=due * view.sums.steps))
            return controller.update(agent.policy, agent.state, seen)

        policy, state = unbatched_lapack(rule) if holds_user_code(controller) else rule()
        state = foreign.like("The controller's state", state, agent.state)
        arrays = as_arrays(policy, setting.known, agent.policy)
        reason = jnp.asarray(policy.abort, int)
        bare = agent._replace(state=())
        # This gives every part an axis of seeds, whatever the rule, so that one program serves.
        arrays = select(due, arrays, agent.policy)
        reason = due * reason.reshape(())
        moved, sound = _shared_settle(setting.fallback, bare, arrays, reason, t, due)
        return moved._replace(state=select(due & sound, state, agent.state)), sound

    return if_any(due, updated, (agent, jnp.array(True)))


def probe(policy: Policy, key: Array, t: Array) -> Array:
    """Return the exploring input of step t: the same draw that the step kernel makes."""
    streams = noise.streams(0, len(policy.gain))
    return exploring(policy, noise.at_step(key, t, streams, policy.gain.dtype))
