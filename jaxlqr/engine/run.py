"""One seed's whole run: updates, segments and checkpoints. `vmap` it over keys for many."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import Block, Controller, columns
from jaxlqr.controllers.learner import Learner
from jaxlqr.core.lanes import KEPT, namespace, precise
from jaxlqr.engine import agent as agents
from jaxlqr.engine.advance import Engine, Run, Status, advance, pseudo_regret, unless_stopped
from jaxlqr.engine.plan import Plan
from jaxlqr.engine.world import World, make_world
from jaxlqr.hints import Hint, Query
from jaxlqr.linalg.batch import careful
from jaxlqr.plants.optimum import suboptimality
from jaxlqr.plants.problem import Plant

# probe(world, run) returns a dict of arrays to record at each checkpoint.
Probe = Callable[[World, Run], dict[str, Array]]

_FLAT_SEGMENTS = 256  # a longer plan is checkpointed in two levels


class Outcome(NamedTuple):
    """What is known of a seed at the horizon."""

    status: Array  # a Status
    abort_time: Array
    n_s: Array
    warmup_steps: Array  # played before the warm-up ended
    warmup_regret: Array  # the pseudo-regret of those steps
    leapt: Array  # the share of the steps played that were leapt
    abort_reason: Array  # an index into REASONS
    trips: Array
    peak_state: Array


def begin(world: World, controller: Controller, key: Array) -> Run:
    """Return a seed before step 1."""
    zero, count = jnp.zeros((), world.A.dtype), jnp.zeros((), int)
    stopped = jnp.where(world.best.ok, 0, Status.FAILED.value).astype(int)
    agent = agents.start(controller, world.known)
    return Run(key, count + 1, world.x1, agent, stopped, zero, zero, count, zero, count, zero)


def rehearsing(run: Run) -> Run:
    """Return a seed that is about to warm up for free, on noise that the run never meets."""
    return run._replace(key=~run.key)


def reset(first: Run, rehearsed: Run) -> Run:
    """Return the seed before step 1, with the data of its free warm-up."""
    return first._replace(agent=rehearsed.agent, stopped=rehearsed.stopped)


def outcome(run: Run) -> Outcome:
    """Return what is known of a seed that has ended. NumPy values stay in NumPy."""
    xp, agent, real = namespace(run), run.agent, run.regret.dtype
    return Outcome(
        xp.where(run.stopped == 0, agent.abort_time > 0, run.stopped),
        agent.abort_time,
        agent.n_s,
        run.warmup_steps,
        run.warmup_regret,
        run.leapt.astype(real) / xp.maximum(run.t - 1, 1).astype(real),
        agent.reason * (agent.abort_time > 0),
        agent.trips,
        xp.sqrt(run.peak),
    )


def curves(world: World, run: Run) -> dict[str, Array]:
    """The probe of an ordinary run."""
    policy = run.agent.policy
    error = world.units.model(policy.model - jnp.hstack([world.A, world.B]), back=True)
    exact = (error := jnp.sum(error**2)) == 0
    gap = suboptimality(world.A, world.B, world.known.covariance, world.best, policy.gain)
    return {
        "regret": unless_stopped(run, run.regret),
        "pseudo_regret": pseudo_regret(world, run),
        "suboptimality": unless_stopped(run, gap),
        "model_error": jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, error))),
    }


def pseudo_regret_only(world: World, run: Run) -> dict[str, Array]:
    """The probe for gradients, which have no use for the other curves."""
    return {"pseudo_regret": pseudo_regret(world, run)}


def setting_of(world: World, controller: Controller) -> agents.Setting:
    """Return the setting of an update, in which hints are told the truth."""

    def answer(hint: Hint, block: Block, query: Query, outward: Any) -> Array:
        truth = jnp.hstack([world.A, world.B])[:, columns(block, len(world.A))]
        return hint(query._replace(truth=outward(truth)))

    return agents.Setting(controller, world.known, world.fallback, world.units, answer)


def update(world: World, controller: Controller, run: Run, offered: Any = True) -> Run:
    """Offer an update before the seed's next step."""
    offered &= run.stopped == 0
    agent, sound = agents.update(setting_of(world, controller), run.agent, run.t, run.key, offered)
    return run._replace(agent=agent, stopped=jnp.where(sound, run.stopped, Status.FAILED.value))


def may_be_due(world: World, controller: Learner, run: Run) -> Array:
    """Say whether an update is due by now, or the seed's data no longer tell."""
    view = agents.view_at(setting_of(world, controller), run.agent, run.t, run.key, jnp.array(True))
    fit = view.sums.fit(*controller.penalty(world.known))
    return controller.due(run.agent.state, view) | ~fit.ok | (run.stopped != 0)


def _scan_plan(segment: Callable[..., Any], carry: Any, plan: Plan) -> Any:
    """Scan over the segments, so that reverse mode stores O(√segments) carries and no more."""
    kernels = jax.checkpoint_policies.save_only_these_names(KEPT)
    body = jax.checkpoint(segment, policy=kernels, prevent_cse=False)
    count = len(plan.end)
    if count <= _FLAT_SEGMENTS:
        return lax.scan(body, carry, plan)[0]
    inner = math.isqrt(count)
    extra = (0, -count % inner)
    plan = Plan(
        jnp.pad(plan.end, extra),
        jnp.pad(plan.update, extra),
        jnp.pad(plan.slot, extra, constant_values=-1),
    )
    stretch = jax.checkpoint(lambda c, part: (lax.scan(body, c, part)[0], None), prevent_cse=False)
    return lax.scan(stretch, carry, jax.tree.map(lambda a: a.reshape(-1, inner), plan))[0]


@precise
def play(
    engine: Engine,
    probe: Probe,
    slots: int,
    world: World,
    controller: Controller,
    run: Run,
    plan: Plan,
) -> tuple[Run, dict[str, Array]]:
    """Play a plan's segments. Also return what the probe saw at each of `slots` checkpoints."""

    @jax.jit
    def see(run: Run) -> dict[str, Array]:
        with careful(engine.careful):
            return probe(world, run)

    seen = jax.eval_shape(see, run)
    records = {name: jnp.zeros((slots, *like.shape), like.dtype) for name, like in seen.items()}

    def segment(carry: Any, step: Plan) -> tuple[Any, None]:
        run, records = carry
        with careful(engine.careful):
            run = lax.cond(step.update, lambda: update(world, controller, run), lambda: run)
        run = advance(engine, world, run, step.end)

        def record() -> dict[str, Array]:
            put = lax.dynamic_update_index_in_dim
            return {k: put(records[k], v, step.slot, 0) for k, v in see(run).items()}

        return (run, lax.cond(step.slot >= 0, record, lambda: records)), None

    if engine.longest:
        return _scan_plan(segment, (run, records), plan)
    # A plan may end in empty segments, so that its shape does not depend on its length.
    return lax.fori_loop(
        0,
        jnp.argmax(plan.end) + 1,
        lambda k, carry: segment(carry, Plan(*(part[k] for part in plan)))[0],
        (run, records),
    )


@precise
def run_seed(
    engine: Engine,
    probe: Probe,
    slots: int,
    plant: Plant,
    controller: Controller,
    key: Array,
    plan: Plan,
) -> tuple[dict[str, Array], Outcome]:
    """Run one seed from its start, in one traceable call."""
    with careful(engine.careful):
        world, controller = make_world(plant, controller)
    run = begin(world, controller, key)
    if steps := getattr(controller, "free_warmup", 0):
        run = reset(run, advance(engine, world, rehearsing(run), jnp.array(steps + 1)))
    run, records = play(engine, probe, slots, world, controller, run, plan)
    return records, outcome(run)
