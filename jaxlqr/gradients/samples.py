"""Each seed's regret and its gradient, chunk by chunk on every core."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import user_code
from jaxlqr._base.checks import Matrix, Real, Tree, Vector
from jaxlqr._compile.programs import Program
from jaxlqr._kernels.lanes import trace_settings
from jaxlqr.engines.engine import Engine
from jaxlqr.execution.progress import Progress
from jaxlqr.execution.workers import Workers, halving
from jaxlqr.loop import rollout
from jaxlqr.loop.state import Outcome
from jaxlqr.loop.traced import Plans

Place = Callable[[Tree, Tree], Tree]


class Sample(NamedTuple):
    """Per seed: the pseudo-regret at the horizon, its gradients if asked for, and the outcome."""

    regret: Vector
    gradients: dict[Any, Matrix]
    outcome: Outcome


class Regret(NamedTuple):
    """Regret as a function of some values. `place(fixed, values)` is the plant and controller."""

    place: Place
    fixed: Tree
    engine: Engine
    plans: Plans
    seed: Vector  # the two words of its key

    def of_seeds(self, values: Tree, first: Real, size: int, *, differentiate: bool) -> Sample:
        """Trace the seeds first, first + 1, and so on."""

        def regret(values: Tree, index: Array) -> tuple[Array, Outcome]:
            plant, controller = self.place(self.fixed, values)
            return rollout.final_regret(
                self.engine, plant, controller, self.plans, self.seed, index
            )

        def one(index: Array) -> Any:
            if differentiate:
                return jax.value_and_grad(regret, has_aux=True)(values, index)
            return regret(values, index), {}

        (regrets, outcomes), gradients = jax.vmap(one)(first + jnp.arange(size, dtype=jnp.uint32))
        return Sample(regrets, gradients, outcomes)

    def sample(
        self,
        values: Tree,
        seeds: range,
        size: int,
        workers: Workers,
        *,
        differentiate: bool,
        progress: Progress | None = None,
    ) -> Sample:
        """Run these seeds in chunks of `size`, in JAX's current precision."""
        x64 = trace_settings().x64
        scope = user_code.current()

        def attempt(first: int, count: int, size: int) -> Any:
            program = _program(self.place, self.engine, size, differentiate)
            args = self.fixed, self.plans, self.seed, values, np.uint32(first)
            return jax.tree.map(lambda array: np.asarray(array)[:count], program(*args))

        def run(first: int, device: jax.Device) -> Any:
            with jax.enable_x64(x64), jax.default_device(device), user_code.within(scope):
                return halving(attempt, first, min(size, seeds.stop - first), size)

        parts = []
        for part in workers.in_order(run, ((first,) for first in seeds[::size])):
            parts += part
            if progress:
                progress(sum(len(part.regret) for part in parts), len(seeds))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


@functools.cache
def _program(place: Place, engine: Engine, size: int, differentiate: bool) -> Program:
    def chunk(fixed: Tree, plans: Plans, seed: Vector, values: Tree, first: Array) -> Sample:
        regret = Regret(place, fixed, engine, plans, seed)
        return regret.of_seeds(values, first, size, differentiate=differentiate)

    return Program(chunk)
