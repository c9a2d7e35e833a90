"""Runs that users jit, vmap and differentiate themselves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._base import checks, devices
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import without_timing
from jaxlqr._base.record import Record
from jaxlqr._base.types import ArrayLike, SameTree
from jaxlqr._base.user_code import afresh, library
from jaxlqr._compile import transformable
from jaxlqr._kernels.lanes import own_copy
from jaxlqr.controllers import Controller, Stepwise
from jaxlqr.controllers.baselines import Reference
from jaxlqr.engines import noise
from jaxlqr.engines.choice import engine_for
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.environment import Timeline
from jaxlqr.loop import preflight
from jaxlqr.loop.law_trace import check_steps
from jaxlqr.loop.plan import Plan, check_horizon, checkpoints, make_plan, update_steps
from jaxlqr.loop.probes import Records, curves
from jaxlqr.loop.setup import (
    DEFAULT_STEP_BUDGET,
    is_delicate,
    known_of,
    make_timeline,
    rounded,
    slowest_gap,
)
from jaxlqr.loop.state import Outcome
from jaxlqr.loop.whole import Plans, final_regret, run_seed, set_up
from jaxlqr.plants.problem import as_numpy
from jaxlqr.plants.table import Table, tabulated
from jaxlqr.plants.world import World

_BRIEF = 20_000  # steps, up to which a run takes longer to compile than to play


class Rollout(Record, unpacks=14):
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


class Prepared(NamedTuple):
    """A checked run, in the precision of its plant."""

    engine: Engine
    table: Table
    controller: Controller
    plans: Plans
    times: np.ndarray


def undifferentiated(tree: SameTree) -> SameTree:
    """Strip derivatives. That leaves plain values under `grad`, but not under `jit` or `vmap`."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf, tree
    )


def _known_timeline(table: Table, controller: Controller, dtype: np.dtype) -> Timeline | None:
    """Return the run's timeline in NumPy, if its values are known."""
    pair = undifferentiated((table, controller))
    if checks.is_traced(pair):
        return None
    timeline, _ = make_timeline(*as_numpy(pair))
    return rounded(timeline, dtype)


def prepare(
    world: World, controller: Controller, horizon: Any, times: ArrayLike | None, method: str
) -> Prepared:
    """Check the arguments, and lay out the run."""
    preflight.check_pair(world, controller)
    leaps = engine_for(method, world, controller).leaps
    plant = world.linear
    dtype = jnp.result_type(plant.A, plant.B, plant.Q, plant.R)
    horizon = check_horizon(horizon, dtype)
    times = checkpoints(times, horizon)
    changes = world.changes(horizon)

    def plan_of(player: Controller) -> Plan:
        return make_plan(update_steps(player, changes, horizon), changes, times, horizon, dtype)

    plans = Plans(plan_of(controller), None if world.has_optimal_cost else plan_of(Reference()))
    table = tabulated(world, horizon)
    preflight.check_table(table, controller)
    preflight.warn_if_unholdable(table, horizon)
    longest = max(np.diff(plan.end, prepend=1).max() for plan in plans[: 2 - leaps] if plan)
    stepped = min(longest, DEFAULT_STEP_BUDGET) if leaps else longest
    timeline = _known_timeline(table, controller, dtype)
    engine = engine_for(
        method,
        world,
        controller,
        longest=2 ** int(max(stepped, controller.run_traits().free_steps)).bit_length(),
        careful=timeline is None or is_delicate(timeline),
        brief=not leaps and horizon <= _BRIEF,
    )
    if leaps and not world.output_plant:  # a policy's memory makes its loop larger and slower
        engine = engine.for_segments(
            plant.n, slowest_gap(timeline.at(1)) if timeline else 0.0, longest
        )
    pair = table, without_timing(controller)
    table, controller = jax.tree.map(lambda leaf: _as_real(leaf, dtype), pair)
    if isinstance(controller, Stepwise):
        first = table.first
        known = known_of(first)._replace(limits=first.input_limits)
        check_steps(controller, known, horizon)
    return Prepared(engine, table, controller, plans, times)


@library
def _as_real(leaf: Any, dtype: np.dtype) -> Any:
    if not isinstance(leaf, Array):
        return np.array(leaf, dtype)  # a copy, since JAX reads it after the call has returned
    is_ready = leaf.dtype == dtype and not jax.typeof(leaf).weak_type
    return leaf if is_ready else jnp.asarray(leaf, dtype)  # which is slow under `grad`


@functools.partial(transformable.jit, statics=2)
def _one_run(
    engine: Engine, slots: int, table: Table, controller: Controller, plans: Plans, key: Array
) -> tuple[Records, Outcome]:
    players = set_up(engine, *own_copy((table, controller), key), plans.compares)
    return run_seed(curves, slots, engine, players, key, plans)


@functools.partial(transformable.jit, statics=2)
def mean_regret(
    engine: Engine, seeds: int, table: Table, controller: Controller, plans: Plans, seed: Array
) -> tuple[Array, Array]:
    """Return the mean regret of the first seeds, and whether they took different branches."""
    players = set_up(engine, table, controller, plans.compares)
    keys = jax.vmap(noise.seed_key, (None, 0))(seed, jnp.arange(seeds))
    regrets, branches, _ = jax.vmap(lambda key: final_regret(engine, players, key, plans))(keys)
    return regrets.mean(), (branches != branches[0]).any()


@afresh
def rollout(
    plant: World,
    controller: Controller,
    key: Array,
    horizon: int,
    *,
    times: ArrayLike | None = None,
    method: str = "step",
) -> Rollout:
    """Run one seed, in a function that `jit`, `vmap` and `grad` can transform.

    Args:
        plant: The true plant.
        controller: The controller.
        key: A JAX key. Seed i of `simulate(..., seed=s)` has `jax.random.fold_in(jax.random.key(s),
            i)`.
        horizon: T, the number of steps. It is static.
        times: The steps at which regret is recorded, as in `simulate`. They are static.
        method: "step", the default, "leap" or "scan", as in `simulate`.

    Returns:
        A `Rollout`, in JAX's current precision.

    Raises:
        InputError: If the plant cannot be stabilized, or the controller does not fit it. Traced
            values are not checked.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> jaxlqr.rollout(plant, learner, jax.random.key(0), 300, times=[10, 300]).regret.shape
        (2,)
    """
    devices.local()
    words = preflight.key_words(key)
    if words is None:
        raise InputError("key must be one Threefry key, as from jax.random.key(0). vmap over many.")
    engine, table, controller, plan, times = prepare(plant, controller, horizon, times, method)
    records, outcome = _one_run(engine, len(times), table, controller, plan, words)
    return Rollout(time=library(jnp.asarray)(times), **records, **outcome._asdict())
