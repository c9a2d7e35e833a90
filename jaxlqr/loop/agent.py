"""The controller's side of the loop. A simulated run and a live loop share it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.node import select
from jaxlqr._base.types import AnyArray, Flag, Matrix, SameTree, Vector
from jaxlqr._compile.chunks import call, program, when
from jaxlqr._kernels.lanes import if_any, own_copy, traced_once
from jaxlqr.controllers.contract import feedforward as feedforwards
from jaxlqr.controllers.contract.controller import (
    STATE,
    Controller,
    Fallback,
    Policy,
    View,
    as_arrays,
    exploring,
    in_kind,
)
from jaxlqr.controllers.contract.feedforward import Feedforward
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.memory import at_rest
from jaxlqr.controllers.contract.stepwise import Acting
from jaxlqr.controllers.contract.sums import Means, Sums
from jaxlqr.engines import noise
from jaxlqr.engines.hinting import Clock, HintSource, Oracle
from jaxlqr.plants.units import Units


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
    cost: Array  # of the steps since its last update
    feedforward: Feedforward | None = None  # under a load or a target
    acting: Acting | None = None  # if it has a law that acts at each step

    @property
    def is_on_fallback(self) -> Array:
        """Whether the guard has put K0 in its place."""
        return (self.abort_time > 0) | self.recovering


def _with_means(tree: SameTree, target: Vector) -> SameTree:
    """Give all the sums within a tree means, of no steps so far."""

    def given(part: Any) -> Any:
        if not isinstance(part, Sums):
            return part
        zero = jnp.zeros(len(part.gram), part.gram.dtype)
        return part._replace(means=Means(zero[0], zero, zero[: len(target)], jnp.asarray(target)))

    return jax.tree.map(given, tree, is_leaf=lambda part: isinstance(part, Sums))


def _around(sums: Sums, policy: Policy) -> Sums:
    """Return sums in the coordinates of a policy's gain on what is measured."""
    return sums.around(policy.gain[:, : len(sums.cross)])


def start(controller: Controller, known: Known, target: Vector | None = None) -> Agent:
    """Return the agent before step 1. A plant with signals has a `target`, if only zero."""
    policy, state = controller.init(known)
    sums = controller.first_sums(known)
    policy = as_arrays(policy, known)
    feedforward = None
    if target is not None:
        state, sums = _with_means((state, sums), target)
        feedforward = Feedforward.none(len(known.Q), len(known.R), known.Q.dtype)
    law = controller.run_law()
    zero = jnp.zeros((), int)
    return Agent(
        policy=policy,
        state=jax.tree.map(jnp.asarray, state),
        sums=_around(own_copy(sums, policy.gain), policy),
        epoch=zero - controller.run_traits().opening_updates,
        first_update=zero,
        n_s=zero,
        abort_time=zero,
        reason=zero,
        trips=zero,
        recovering=jnp.array(False),
        cost=jnp.zeros((), known.Q.dtype),
        feedforward=feedforward,
        acting=None if law is None else law.run_start(known, feedforward),
    )


def _trip(fallback: Fallback, agent: Agent, reason: Array, t: Array) -> Agent:
    """Where there is a reason, fall back from step t on: for good, or until the next update.

    The caller then moves the sums to the gain in force.
    """
    flag = reason > 0
    gain, exploration, recovers, dynamics = fallback
    if np.ndim(agent.policy.exploration):
        exploration = exploration * jnp.eye(len(gain), dtype=gain.dtype)
    memory = agent.policy.memory and at_rest(dynamics, agent.policy.memory.bank)
    fallen = Policy(gain, exploration, agent.policy.model, probing=recovers, memory=memory)
    return agent._replace(
        policy=select(flag, fallen, agent.policy),
        abort_time=select(flag & ~recovers, t, agent.abort_time),
        reason=select(flag, reason, agent.reason),
        trips=agent.trips + flag,
        recovering=agent.recovering | (flag & recovers),
        feedforward=jax.tree.map(lambda part: jnp.where(flag, 0, part), agent.feedforward),
    )


def trip_on_state(fallback: Fallback, agent: Agent, flag: Array, t: Array) -> Agent:
    """Where the state has tripped the guard, fall back from step t on."""

    def fallen() -> Agent:
        moved = _trip(fallback, agent, flag * STATE, t)
        return moved._replace(sums=_around(moved.sums, moved.policy))

    return if_any(flag, fallen, agent, cheap=True)


class Context(NamedTuple):
    """What an update needs, besides the agent."""

    controller: Controller
    known: Known
    fallback: Fallback
    units: Units
    source: HintSource


@program
def _moment(
    agent: Agent, t: Array, key: AnyArray, offered: Flag | None
) -> tuple[Sums, Clock, Array, Array]:
    """Return the data and the clock that a controller sees, its key, and whether it is learning."""
    first = jnp.where(agent.epoch == 0, t, agent.first_update)
    epoch, time, first_time = (v.astype(agent.sums.gram.dtype) for v in (agent.epoch + 1, t, first))
    clock = Clock(epoch, time, first_time, t, jnp.asarray(key))
    is_learning = jnp.array(True) if offered is None else offered & (agent.abort_time == 0)
    # A seed that has stopped learning may hold huge sums, whose fit would put NaN in a gradient.
    sums = jax.tree.map(lambda values: jnp.where(is_learning, values, 0), agent.sums)
    return sums, clock, clock.subkey(0), jnp.asarray(is_learning)


def view_at(
    context: Context, agent: Agent, t: Array, key: AnyArray, offered: Flag | None
) -> tuple[View, Array]:
    """Return what the controller sees before step t, and whether it may take an update.

    If not, it sees no data. With `offered=None` it sees them in any case.
    """
    sums, clock, own_key, is_learning = _moment(agent._replace(state=()), t, key, offered)
    units = context.units if context.controller.run_traits().natural_units else None
    ask = Oracle(context.source, units, clock)
    return View(context.known, sums, clock.epoch, clock.time, own_key, ask, agent.cost), is_learning


def is_due(controller: Controller, agent: Agent, view: View) -> Array:
    """Say whether the controller takes an update that it is offered."""
    return controller.due(agent.state, view) | (agent.recovering & controller.retries)


@program
def _taken(
    controller: Controller, agent: Agent, view: View, is_learning: Array
) -> tuple[Array, Array, Array]:
    """Return where an update is taken, the steps of data to show, and a flag that all is sound."""
    due = is_learning & is_due(controller, agent, view)
    return due, due * view.sums.steps, jnp.array(True)


@program
@traced_once
def _settle(
    fallback: Fallback, agent: Agent, policy: Policy, t: Array, due: Array
) -> tuple[Agent, Array, Array]:
    """Where it is due, put a new policy in force, provided that it is sound.

    Also say where that was done, and where nothing was unsound.
    """
    moved = agent._replace(
        policy=policy._replace(abort=policy.abort != 0),
        epoch=agent.epoch + 1,
        first_update=jnp.where(agent.epoch == 0, t, agent.first_update),
        n_s=jnp.where(agent.policy.warming & ~policy.warming, agent.epoch + 1, agent.n_s),
        recovering=jnp.array(False),
        cost=jnp.zeros_like(agent.cost),
    )
    moved = _trip(fallback, moved, jnp.asarray(policy.abort), t)
    policy = moved.policy
    sound = jnp.isfinite(policy.gain).all() & jnp.isfinite(policy.exploration).all()
    sound &= ~jnp.isnan(policy.model).any() & ~jnp.isnan(policy.state_bound)
    moved = moved._replace(sums=_around(agent.sums, policy))
    return select(due & sound, moved, agent), due & sound, sound | ~due


@program
def _for_model(known: Known, agent: Agent, sums: Sums, is_taken: Array) -> Feedforward:
    policy = agent.policy
    assert agent.feedforward is not None
    is_wanted = is_taken & ~policy.warming & ~agent.is_on_fallback
    model = jnp.where(is_wanted, policy.model, 0)
    found = feedforwards.for_model(known, model, policy.gain, sums.load(model), agent.feedforward)
    return select(is_wanted, found, agent.feedforward)


@program
def _with_foresight(last: Feedforward, is_taken: Array) -> Feedforward:
    return last._replace(foresight=jnp.where(is_taken, 1, last.foresight))


def _feedforward(context: Context, agent: Agent, is_taken: Array) -> Feedforward | None:
    """Return the feedforward that goes with a new policy."""
    traits = context.controller.run_traits()
    if traits.foresees and agent.feedforward:
        return _with_foresight(agent.feedforward, is_taken)
    if not traits.feeds_forward:
        return agent.feedforward
    sums = context.controller.run_sums(agent.state, agent.sums)
    return _for_model(context.known, agent._replace(state=(), acting=None), sums, is_taken)


@program
def _learned(controller: Controller, agent: Agent, view: View, is_taken: Array) -> Acting | None:
    law = controller.run_law()
    if not (law and agent.acting and law.run_learns):
        return agent.acting
    state = law.run_learn(agent.acting.state, view, agent.policy, agent.feedforward)
    return agent.acting._replace(state=select(is_taken, state, agent.acting.state))


class Judged(NamedTuple):
    """What is recorded of an agent."""

    gain: Matrix
    model: Matrix
    dynamics: Matrix | None  # of a compensator


def judged(law: Any, agent: Agent) -> Judged:
    """Return that, given the agent's law or None."""
    policy = agent.policy
    own = policy.gain, policy.model
    if agent.acting is not None:
        own = call(_judged_by_law, law, agent._replace(state=()))
    return Judged(*own, policy.memory and policy.memory.dynamics)


def _judged_by_law(law: Any, agent: Agent) -> tuple[Matrix, Matrix]:
    assert agent.acting is not None
    gain, model = law.run_judged(agent.acting.state, agent.policy)
    if agent.policy.memory:  # a law's gain is on y alone
        gain = jnp.pad(gain, ((0, 0), (0, len(agent.policy.memory.state))))
    return jnp.where(agent.is_on_fallback, agent.policy.gain, gain), model


def update(
    context: Context, agent: Agent, t: Array, key: AnyArray, offered: Flag
) -> tuple[Agent, Array]:
    """Offer the controller the update that is scheduled before step t.

    Also say whether its answer was free of NaN. If not, the agent stays as it was.
    """
    view, is_learning = view_at(context, agent, t, key, offered)
    due, steps, is_sound = _taken(context.controller, agent, view, is_learning)
    view = view._replace(sums=view.sums._replace(steps=steps))

    def take(_: tuple[Agent, Array]) -> tuple[Agent, Array]:
        last = agent.policy, agent.state
        policy, state = in_kind(context.known, context.controller.update(*last, view), last)
        moved, is_taken, is_sound = _settle(
            context.fallback, agent._replace(state=()), policy, t, due
        )
        moved = moved._replace(state=call(select, is_taken, state, agent.state))
        if moved.feedforward is not None:
            moved = moved._replace(feedforward=_feedforward(context, moved, is_taken))
        if moved.acting is not None:
            moved = moved._replace(acting=_learned(context.controller, moved, view, is_taken))
        return moved, is_sound

    return when(due, take, (agent, is_sound))


def probe(policy: Policy, key: AnyArray, t: Array) -> Vector:
    """Return the exploring input of step t: the same draw that the step kernel makes."""
    streams = noise.streams(0, len(policy.gain))
    return exploring(policy, noise.at_step(jnp.asarray(key), t, streams, policy.gain.dtype))
