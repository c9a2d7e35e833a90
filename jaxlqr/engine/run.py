"""One seed's whole run: updates, segments and checkpoints. `vmap` it over keys for many."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import Block, Known
from jaxlqr.core.lanes import precise
from jaxlqr.core.node import select
from jaxlqr.engine import agent as agents
from jaxlqr.engine.advance import Engine, Run, Status, World, advance
from jaxlqr.engine.derivative import STEPPED
from jaxlqr.engine.plan import Plan
from jaxlqr.hints import Hint, Query
from jaxlqr.plants.optimum import suboptimality
from jaxlqr.plants.problem import first_state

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


def _unless_stopped(run: Run, value: Array) -> Array:
    lost = jnp.where(run.stopped == Status.DIVERGED.value, jnp.inf, jnp.nan)
    return jnp.where(run.stopped == 0, value, lost)


def pseudo_regret(world: World, run: Run) -> Array:
    """Return the regret so far, less its martingale."""
    x1, P = first_state(world.plant), world.best.P
    return _unless_stopped(run, run.excess + x1 @ P @ x1 - run.x @ P @ run.x)


def curves(world: World, run: Run) -> dict[str, Array]:
    """The probe of an ordinary run."""
    plant, policy = world.plant, run.agent.policy
    error = jnp.sum((policy.model - jnp.hstack([plant.A, plant.B])) ** 2)
    exact = error == 0
    return {
        "regret": _unless_stopped(run, run.regret),
        "pseudo_regret": pseudo_regret(world, run),
        "suboptimality": _unless_stopped(run, suboptimality(plant, world.best, policy.gain)),
        "model_error": jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, error))),
    }


def pseudo_regret_only(world: World, run: Run) -> dict[str, Array]:
    """The probe for gradients, which have no use for the other curves."""
    return {"pseudo_regret": pseudo_regret(world, run)}


def _update(world: World, known: Known, run: Run) -> Run:
    def answer(hint: Hint, block: Block, query: Query) -> Array:
        return hint(query._replace(truth=getattr(world.plant, block)))

    alive = run.stopped == 0
    agent = agents.update(world.controller, known, run.agent, run.t, world.key, answer, alive)
    policy = agent.policy
    sound = jnp.isfinite(policy.gain).all() & jnp.isfinite(policy.exploration)
    sound &= ~jnp.isnan(policy.model).any() & ~jnp.isnan(policy.state_bound)
    return select(
        sound, run._replace(agent=agent), run._replace(stopped=jnp.array(Status.FAILED.value))
    )


def _scan_plan(segment: Callable[..., Any], carry: Any, plan: Plan) -> Any:
    """Scan over the segments, so that reverse mode stores O(√segments) carries and no more."""
    keep_steps = jax.checkpoint_policies.save_only_these_names(STEPPED)
    body = jax.checkpoint(segment, policy=keep_steps, prevent_cse=False)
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
def run_seed(
    engine: Engine, probe: Probe, slots: int, world: World, plan: Plan
) -> tuple[dict[str, Array], Outcome]:
    """Return what the probe saw at each of `slots` checkpoints, and the seed's outcome."""
    plant = world.plant
    known = Known(plant.Q, plant.R, plant.covariance)
    zero, count = jnp.zeros((), plant.A.dtype), jnp.zeros((), int)
    stopped = jnp.where(world.best.ok, 0, Status.FAILED.value).astype(int)
    run = Run(
        count + 1,
        first_state(plant),
        agents.start(world.controller, known),
        stopped,
        zero,
        zero,
        count,
    )
    seen = jax.eval_shape(probe, world, run)
    records = {name: jnp.zeros((slots, *like.shape), like.dtype) for name, like in seen.items()}

    def segment(carry: Any, step: Plan) -> tuple[Any, None]:
        run, warmup, records = carry
        run = lax.cond(step.update, lambda: _update(world, known, run), lambda: run)
        warming = run.agent.policy.warming
        run = advance(engine, world, run, step.end)
        warmup = select(warming, (run.t - 1, pseudo_regret(world, run)), warmup)

        def record() -> dict[str, Array]:
            put = lax.dynamic_update_index_in_dim
            return {k: put(records[k], v, step.slot, 0) for k, v in probe(world, run).items()}

        return (run, warmup, lax.cond(step.slot >= 0, record, lambda: records)), None

    run, warmup, records = _scan_plan(segment, (run, (count, zero), records), plan)
    status = jnp.where(run.stopped == 0, run.agent.abort_time > 0, run.stopped)
    leapt = run.leapt.astype(zero.dtype) / jnp.maximum(run.t - 1, 1).astype(zero.dtype)
    return records, Outcome(
        status, run.agent.abort_time, run.agent.n_s, warmup[0], warmup[1], leapt
    )
