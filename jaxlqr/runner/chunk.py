"""Computing one chunk of seeds on one device."""

import functools
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.engine import noise
from jaxlqr.engine.advance import Engine, World
from jaxlqr.engine.plan import Plan
from jaxlqr.engine.run import Probe, curves, run_seed
from jaxlqr.runner.job import Cell
from jaxlqr.runner.tally import Arrays, tally

_compiling = threading.Lock()


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def run_chunk(
    engine: Engine, probe: Probe, slots: int, size: int, world: World, plan: Plan, first: Array
) -> dict[str, Array]:
    """Run seeds first, first + 1, ... of the key in `world`."""

    def one(index: Array) -> dict[str, Array]:
        seeded = world._replace(key=noise.seed_key(world.key, index))
        records, outcome = run_seed(engine, probe, slots, seeded, plan)
        return records | outcome._asdict()

    return jax.vmap(one)(first + jnp.arange(size, dtype=jnp.uint32))


def call_compiled(function: Any, statics: tuple[Any, ...], arguments: Any) -> Any:
    """Call a jitted function from one of several threads, of which only the first compiles it."""
    with _compiling:
        program = function.lower(*statics, *arguments).compile()  # JAX caches both steps
    return jax.device_get(program(*arguments))


def compute(
    cell: Cell, first: int, count: int, size: int, device: Any = None, probe: Probe = curves
) -> Arrays:
    """Return the arrays of `count` seeds, or their tally. The program always runs `size` seeds."""
    settings = cell.settings
    checkpoints = len(settings.times)
    budget = min(settings.step_budget, settings.horizon)
    world = World(
        cell.plant,
        cell.best,
        cell.controller,
        noise.seed_words(settings.seed),
        budget,
        settings.mixing_times,
    )
    statics = (
        Engine(settings.method == "leap", longest=0),
        probe,
        64 * math.ceil(checkpoints / 64),
        size,
    )
    with jax.enable_x64(settings.precision == "float64"):
        arguments = jax.device_put(
            (world, cell.plan, np.uint32(first)), device or jax.local_devices()[0]
        )
        result = call_compiled(run_chunk, statics, arguments)
    seeds = {k: v[:count, :checkpoints] if v.ndim > 1 else v[:count] for k, v in result.items()}
    return tally(seeds, settings.times, cell.windows) if settings.summary_only else seeds
