"""Each seed's regret and its gradient, chunk by chunk on every core."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.core.lanes import is_wide, trace_settings
from jaxlqr.engine import traced
from jaxlqr.engine.advance import Engine
from jaxlqr.engine.plan import Plan
from jaxlqr.engine.run import Outcome
from jaxlqr.runner.workers import Workers, halving
from jaxlqr.storage.programs import SLIGHT_WORK, Compiled

_MOST_DRIVEN = 32  # segments
_COMPILERS = 4  # threads. Tracing holds Python's lock, so more would only wait.


class Sample(NamedTuple):
    """Per seed: the pseudo-regret at the horizon, its gradients if asked for, and the outcome."""

    regret: np.ndarray
    gradients: dict[Any, np.ndarray]
    outcome: Outcome


class Regret(NamedTuple):
    """Regret as a function of some values. `place(fixed, values)` is the plant and controller."""

    place: Callable[[Any, Any], Any]
    fixed: Any
    engine: Engine
    plan: Plan
    seed: Any

    def of_seeds(self, values: Any, first: Any, size: int, *, differentiate: bool) -> Any:
        """Trace the fields of a Sample, for seeds first, first + 1, and so on."""

        def regret(values: Any, index: Array) -> tuple[Array, Outcome]:
            plant, controller = self.place(self.fixed, values)
            return traced.final_regret(self.engine, plant, controller, self.plan, self.seed, index)

        def one(index: Array) -> Any:
            if differentiate:
                return jax.value_and_grad(regret, has_aux=True)(values, index)
            return regret(values, index), {}

        (regrets, outcomes), gradients = jax.vmap(one)(first + jnp.arange(size, dtype=jnp.uint32))
        return regrets, gradients, outcomes

    def sample(
        self,
        values: Any,
        seeds: range,
        size: int,
        workers: Workers,
        *,
        differentiate: bool,
        progress: Any = None,
    ) -> Sample:
        """Run these seeds in chunks of `size`, in JAX's current precision."""
        staged, x64 = len(self.plan.end) <= _MOST_DRIVEN and not is_wide(), trace_settings()[0]
        engine = dataclasses.replace(self.engine, staged=staged)

        def attempt(first: int, count: int, size: int) -> Any:
            program = _program(self.place, engine, size, differentiate)
            args = self.fixed, self.plan, self.seed, values, np.uint32(first)
            for part in program.outline(*args)[0]:
                part.ready(wait=False)
            if count > 0:
                return jax.tree.map(lambda array: np.asarray(array)[:count], program(*args))

        def run(first: int, device: Any) -> Any:
            with jax.enable_x64(x64), jax.default_device(device):
                return halving(attempt, first, min(size, seeds.stop - first), size)

        for _ in range(min(workers.count, _COMPILERS) - len(seeds[::size]) if staged else 0):
            workers.submit(run, seeds.stop)  # with no seeds left, it only helps to compile
        parts = []
        for part in workers.in_order(run, ((first,) for first in seeds[::size])):
            parts += part
            if progress:
                progress(sum(len(part[0]) for part in parts), len(seeds))
        return Sample(*jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))


@functools.cache
def _program(place: Any, engine: Engine, size: int, differentiate: bool) -> Compiled:
    def chunk(fixed: Any, plan: Plan, seed: Any, values: Any, first: Array) -> Any:
        regret = Regret(place, fixed, engine, plan, seed)
        return regret.of_seeds(values, first, size, differentiate=differentiate)

    # Beside the steps, all else that a small plant needs is slight.
    slight = 30_000 * size if engine.staged and not engine.leaps else SLIGHT_WORK
    return Compiled(chunk, staged=engine.staged, hot=False, slight=slight)
