"""The controller's side of the loop. A simulated run and a live loop share it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr.controllers.base import Block, Controller, Known, Policy, View
from jaxlqr.controllers.sums import Sums
from jaxlqr.core.errors import InputError
from jaxlqr.core.lanes import if_any
from jaxlqr.core.node import select
from jaxlqr.engine import noise
from jaxlqr.hints import Hint, Query

# answer(hint, block, query) returns the hinted matrix. The query's truth is not filled in yet.
Answer = Callable[[Hint, Block, Query], Array]


class Agent(NamedTuple):
    """A controller in mid-run."""

    policy: Policy
    state: Any
    sums: Sums
    epoch: Array  # updates taken
    first_update: Array  # τ₁, or 0 before it
    n_s: Array  # the epoch that ended the warm-up, or 0
    abort_time: Array  # the first step played after an abort, or 0


def _as_arrays(policy: Policy, known: Known) -> Policy:
    """Give every policy the same shapes and types, whatever shorthand its controller used."""
    n, m, real = len(known.Q), len(known.R), known.Q.dtype
    if jnp.shape(policy.gain) not in ((), (m, n)):
        raise InputError(f"The controller's gain has shape {policy.gain.shape}, not {(m, n)}.")
    shapes = (m, n), (), (n, n + m), (), (), (), ()
    dtypes: list[Any] = [real] * 4 + [bool] * 3
    parts = zip(policy, dtypes, shapes, strict=True)
    return Policy(*(jnp.broadcast_to(jnp.asarray(v, dtype), shape) for v, dtype, shape in parts))


def start(controller: Controller, known: Known) -> Agent:
    """Return the agent before step 1."""
    policy, state = controller.init(known)
    policy, zero = _as_arrays(policy, known), jnp.zeros((), int)
    sums = Sums.empty(len(known.Q), len(known.R), known.Q.dtype)._replace(gain=policy.gain)
    return Agent(policy, jax.tree.map(jnp.asarray, state), sums, zero, zero, zero, zero)


def abort(controller: Controller, agent: Agent, flag: Array, t: Array) -> Agent:
    """Where the flag is set, fall back to K0 from step t on, for good."""
    policy = agent.policy
    gain = policy.gain if controller.K0 is None else controller.K0
    fallback = select(flag, Policy(gain, model=policy.model), policy)
    return agent._replace(policy=fallback, abort_time=jnp.where(flag, t, agent.abort_time))


def update(
    controller: Controller,
    known: Known,
    agent: Agent,
    t: Array,
    key: Array,
    answer: Answer,
    alive: Array,
) -> Agent:
    """Offer the controller the update that is scheduled before step t."""
    learning = alive & (agent.abort_time == 0)
    first = jnp.where(agent.epoch == 0, t, agent.first_update)
    epoch, time, first_time = (v.astype(known.Q.dtype) for v in (agent.epoch + 1, t, first))
    asked = 0

    def key_of(use: int) -> Array:
        return noise.subkey(key, t, noise.CONTROLLER + use)

    def ask(hint: Hint, block: Block, estimate: Array) -> Array:
        nonlocal asked
        asked += 1
        query = Query(estimate, estimate, epoch, time, first_time, key_of(asked))
        hinted = jnp.asarray(answer(hint, block, query), estimate.dtype)
        if hinted.shape != estimate.shape:
            raise InputError(
                f"The hint has shape {hinted.shape}, but {block} has {estimate.shape}."
            )
        return hinted

    # A seed that has stopped learning may hold huge sums, whose fit would put NaN in a gradient.
    sums = select(learning, agent.sums, jax.tree.map(jnp.zeros_like, agent.sums))
    view = View(known, sums, epoch, time, key_of(0), ask)

    def updated() -> Agent:
        policy, state = controller.update(agent.policy, agent.state, view)
        policy = _as_arrays(policy, known)
        n_s = jnp.where(agent.policy.warming & ~policy.warming, agent.epoch + 1, agent.n_s)
        moved = agent._replace(
            policy=policy, state=state, epoch=agent.epoch + 1, first_update=first, n_s=n_s
        )
        moved = abort(controller, moved, policy.abort, t)
        return moved._replace(sums=agent.sums.around(moved.policy.gain))

    due = learning & controller.due(agent.state, view)
    return if_any(due, lambda: select(due, updated(), agent), agent)


def probe(policy: Policy, key: Array, t: Array) -> Array:
    """Return the exploring input of step t: the same draw that the step kernel makes."""
    return policy.exploration * noise.at_step(
        key, t, noise.streams(0, len(policy.gain)), policy.gain.dtype
    )
