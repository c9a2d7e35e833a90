"""The controller's side of the loop. A simulated run and a live loop share it."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr.controllers import foreign
from jaxlqr.controllers.base import Block, Controller, Fallback, Known, Policy, View, columns
from jaxlqr.controllers.sums import Sums
from jaxlqr.core.errors import InputError
from jaxlqr.core.lanes import if_any, shared
from jaxlqr.core.node import fields, select
from jaxlqr.engine import noise
from jaxlqr.hints import Custom, Hint, Query
from jaxlqr.plants.units import Units

# answer(hint, block, query, outward) returns the hinted matrix. The query's truth is not filled in
# yet, and `outward` takes a matrix from the controller's units to the user's.
Answer = Callable[[Hint, Block, Query, Callable[[Array], Array]], Array]


class Agent(NamedTuple):
    """A controller in mid-run."""

    policy: Policy
    state: Any
    sums: Sums
    epoch: Array  # updates taken
    first_update: Array  # τ₁, or 0 before it
    n_s: Array  # the epoch that ended the warm-up, or 0
    abort_time: Array  # the first step played after an abort, or 0
    reason: Array  # the code of the last trip's reason
    trips: Array  # of the guard
    recovering: Array  # it plays the warm-up's policy, after a trip


def _as_arrays(policy: Any, known: Known) -> Policy:
    """Give every policy the same shapes and types, whatever shorthand its controller used."""
    if not isinstance(policy, Policy):
        raise InputError(f"A controller must return a Policy, but it returned {policy!r:.80}.")
    n, m, real = len(known.Q), len(known.R), known.Q.dtype
    shapes = (m, n), (), (n, n + m), (), (), (), ()
    dtypes: list[Any] = [real] * 4 + [bool] * 3
    for field, value, shape in zip(Policy._fields, policy, shapes, strict=True):
        foreign.check_shape(f"The {field} of the controller's policy", value, shape)
    arrays = (jnp.asarray(value, dtype) for value, dtype in zip(policy, dtypes, strict=True))
    parts = zip(arrays, shapes, strict=True)
    return Policy(*(jnp.broadcast_to(v, s) if s else v.reshape(()) for v, s in parts))


def start(controller: Controller, known: Known) -> Agent:
    """Return the agent before step 1."""
    policy, state = controller.init(known)
    policy, zero = _as_arrays(policy, known), jnp.zeros((), int)
    sums = controller.first_sums(known).around(policy.gain)
    state = jax.tree.map(jnp.asarray, state)
    return Agent(policy, state, sums, zero, zero, zero, zero, zero, zero, jnp.array(False))


def trip(fallback: Fallback, agent: Agent, reason: Array, t: Array) -> Agent:
    """Where there is a reason, fall back from step t on: for good, or until the next update.

    The caller then moves the sums to the gain in force.
    """
    flag, (gain, exploration, recovers) = reason > 0, fallback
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
    (n, _), dtype = query.estimate.shape, query.estimate.dtype
    convert = functools.partial(setting.units.model, columns=columns(block, n))
    truth: Any = functools.partial(convert, back=True)
    if getattr(setting.controller, "units", "given") != "natural":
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
    policy = (moved := trip(fallback, moved, reason, t)).policy
    sound = jnp.isfinite(policy.gain).all() & jnp.isfinite(policy.exploration)
    sound &= ~jnp.isnan(policy.model).any() & ~jnp.isnan(policy.state_bound)
    moved = moved._replace(sums=agent.sums.around(policy.gain))
    return select(due & sound, moved, agent), sound | ~due


def _key_words(key: Array, t: Array, use: Array) -> Array:
    return jax.random.key_data(noise.subkey(key, t, noise.CONTROLLER + use))


_shared_settle, _shared_words = shared("settle", _settle), shared("key", _key_words)


def is_built_in(rule: Controller | Hint) -> bool:
    """Say whether neither a controller nor its hints run any code of a user's."""
    parts = (getattr(rule, name) for name in fields(rule))
    hints = (part for part in parts if isinstance(part, Hint))
    return not (foreign.is_foreign(rule) or isinstance(rule, Custom)) and all(
        map(is_built_in, hints)
    )


def update(
    setting: Setting, agent: Agent, t: Array, key: Array, offered: Array
) -> tuple[Agent, Array]:
    """Offer the controller the update that is scheduled before step t.

    Also say whether its answer was free of NaN. If not, the agent stays as it was.
    """
    controller, learning = setting.controller, offered & (agent.abort_time == 0)
    view = view_at(setting, agent, t, key, learning)
    due = learning & (controller.due(agent.state, view) | (agent.recovering & controller.retries))

    def updated() -> tuple[Agent, Array]:
        def rule() -> Any:
            seen = view._replace(sums=view.sums._replace(steps=due * view.sums.steps))
            return controller.update(agent.policy, agent.state, seen)

        policy, state = rule() if is_built_in(controller) else foreign.unbatched_lapack(rule)
        state = foreign.like("The controller's state", state, agent.state)
        arrays, reason = _as_arrays(policy, setting.known), jnp.asarray(policy.abort, int)
        bare = agent._replace(state=())
        # This gives every part an axis of seeds, whatever the rule, so that one program serves.
        arrays, reason = select(due, arrays, agent.policy), due * reason.reshape(())
        moved, sound = _shared_settle(setting.fallback, bare, arrays, reason, t, due)
        return moved._replace(state=select(due & sound, state, agent.state)), sound

    return if_any(due, updated, (agent, jnp.array(True)))


def probe(policy: Policy, key: Array, t: Array) -> Array:
    """Return the exploring input of step t: the same draw that the step kernel makes."""
    return policy.exploration * noise.at_step(
        key, t, noise.streams(0, len(policy.gain)), policy.gain.dtype
    )
