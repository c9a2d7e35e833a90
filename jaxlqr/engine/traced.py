"""Runs that users jit, vmap and differentiate themselves."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.controllers import Controller
from jaxlqr.core import checks
from jaxlqr.core.errors import InputError
from jaxlqr.core.node import without_timing
from jaxlqr.engine import noise, preflight
from jaxlqr.engine.advance import Engine
from jaxlqr.engine.plan import Plan, check_horizon, checkpoints, make_plan
from jaxlqr.engine.run import Outcome, curves, pseudo_regret_only, run_seed
from jaxlqr.engine.world import DEFAULT_STEP_BUDGET, is_delicate, make_world, rounded
from jaxlqr.plants.problem import Plant, as_numpy

_BRIEF = 20_000  # steps


class Rollout(NamedTuple):
    """One seed's run. The variables are those of `simulate`, but codes stand for words.

    Attributes:
        time, regret, pseudo_regret, suboptimality, model_error: by checkpoint.
        status: a `jaxlqr.Status`.
        abort_time, abort_reason: 0 if it never aborted. The reason is 1 for the gain, 2 for the
            state and 3 for no solution.
        n_s, warmup_steps, warmup_regret: the epoch that ended the warm-up, its length and regret.
        leapt, trips, peak_state: the share of steps leapt, the guard's trips, the largest ‖x‖.
    """

    time: Array
    regret: Array
    pseudo_regret: Array
    suboptimality: Array
    model_error: Array
    status: Array
    abort_time: Array
    n_s: Array
    warmup_steps: Array
    warmup_regret: Array
    leapt: Array
    abort_reason: Array
    trips: Array
    peak_state: Array


class Setup(NamedTuple):
    """A checked run, in the precision of its plant."""

    engine: Engine
    plant: Plant
    controller: Controller
    plan: Plan
    times: np.ndarray


def undifferentiated(tree: Any) -> Any:
    """Strip derivatives. That leaves plain values under `grad`, but not under `jit` or `vmap`."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf, tree
    )


def _is_careful(plant: Plant, controller: Controller) -> bool:
    """Judge by the values, where they are known."""
    if checks.is_traced(pair := undifferentiated((plant, controller))):
        return True
    world = make_world(*as_numpy(pair))[0]
    return is_delicate(rounded(world, jnp.result_type(plant.A, plant.B, plant.Q, plant.R)))


def prepare(plant: Plant, controller: Controller, horizon: Any, times: Any, method: str) -> Setup:
    """Check the arguments, and lay out the run."""
    preflight.check_pair(plant, controller)
    leaps = preflight.check_method(method, plant)
    dtype = jnp.result_type(plant.A, plant.B, plant.Q, plant.R)
    horizon = check_horizon(horizon, dtype)
    times = checkpoints(times, horizon)
    plan = make_plan(controller.update_times(horizon), times, horizon, dtype)
    longest = min(np.diff(plan.end, prepend=1).max(), DEFAULT_STEP_BUDGET if leaps else math.inf)
    longest = max(longest, getattr(controller, "free_warmup", 0))
    brief = not leaps and horizon <= _BRIEF
    engine = Engine(leaps, 2 ** int(longest).bit_length(), 1, _is_careful(plant, controller), brief)
    pair = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (plant, without_timing(controller)))
    return Setup(engine, pair[0], pair[1], plan, times)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _one_run(
    engine: Engine, slots: int, plant: Plant, controller: Controller, plan: Plan, key: Array
) -> Any:
    return run_seed(engine, curves, slots, plant, controller, key, plan)


def final_regret(
    engine: Engine, plant: Plant, controller: Controller, plan: Plan, seed: Array, index: Array
) -> tuple[Array, Outcome]:
    """Return one seed's pseudo-regret at the plan's only checkpoint, and its outcome."""
    key = noise.seed_key(seed, index)
    records, outcome = run_seed(engine, pseudo_regret_only, 1, plant, controller, key, plan)
    return records["pseudo_regret"][0], outcome


@functools.partial(jax.jit, static_argnums=(0, 1))
def mean_regret(
    engine: Engine, seeds: int, plant: Plant, controller: Controller, plan: Plan, seed: Array
) -> Array:
    """Return the mean of `final_regret` over the first seeds."""
    one_seed = functools.partial(final_regret, engine, plant, controller, plan, seed)
    return jax.vmap(one_seed)(jnp.arange(seeds))[0].mean()


def rollout(
    plant: Plant,
    controller: Controller,
    key: Array,
    horizon: int,
    *,
    times: Any = None,
    method: str = "step",
) -> Rollout:
    """Run one seed. `horizon`, `times` and `method` are static.

    Seed i of `simulate(..., seed=s)` has the key `jax.random.fold_in(jax.random.key(s), i)`.
    """
    if (words := preflight.key_words(key)) is None:
        raise InputError("key must be one Threefry key, as from jax.random.key(0). vmap over many.")
    engine, plant, controller, plan, times = prepare(plant, controller, horizon, times, method)
    records, outcome = _one_run(engine, len(times), plant, controller, plan, words)
    return Rollout(time=jnp.asarray(times), **records, **outcome._asdict())
