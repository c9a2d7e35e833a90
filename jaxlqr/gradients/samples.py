"""Each seed's regret and its gradient, chunk by chunk on every core.

On a CPU the host takes a chunk through the small programs of `simulate`, and then back through
their pullbacks. A run of many segments, or on an accelerator, is one program.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import user_code
from jaxlqr._base.types import AnyArray, Tree, Vector
from jaxlqr._compile import chunks
from jaxlqr._compile.programs import Effort, Program
from jaxlqr._compile.tape import Tape, with_pullback
from jaxlqr._kernels.lanes import is_wide, trace_settings
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines import noise
from jaxlqr.engines.engine import Engine
from jaxlqr.execution.chunk import effort_for
from jaxlqr.execution.progress import Progress
from jaxlqr.execution.workers import Workers, halving
from jaxlqr.loop import whole
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.rollout import mean_regret
from jaxlqr.loop.state import Outcome
from jaxlqr.loop.whole import Plans
from jaxlqr.plants.table import Table

Place = Callable[[Any, Any], tuple[Table, Controller]]

_MOST_DRIVEN = 64  # segments. A longer run is one program, to spare the host its calls.
_COST = 4  # of a gradient, in runs
_COMPILERS = 4  # threads. Tracing holds Python's lock, so more would only wait.


class Sample(NamedTuple):
    """Per seed: the pseudo-regret at the horizon, its gradients if asked for, and the outcome."""

    regret: Vector
    gradients: dict[Any, AnyArray]
    outcome: Outcome


class Regret(NamedTuple):
    """Regret as a function of some values. `place(fixed, values)` is the plant and controller."""

    place: Place
    fixed: Tree
    engine: Engine
    plans: Plans
    seed: int
    shape: tuple[int, int]  # n and m

    def mean(self, values: Tree, seeds: int) -> Array:
        """Trace the mean over the first seeds."""
        pair = self.place(self.fixed, values)
        return mean_regret(self.engine, seeds, *pair, self.plans, noise.seed_words(self.seed))

    def _in_one_program(self, values: Tree, keys: np.ndarray, differentiate: bool) -> Sample:
        program = _whole_run(self.place, differentiate)
        return program(self.engine, self.fixed, self.plans, values, keys)

    def _through_programs(
        self, values: Tree, keys: np.ndarray, plans: Plans, differentiate: bool
    ) -> Sample:
        """All seeds start from the same players, but each has a copy, for its own gradient."""
        args = self.engine, self.fixed, values, keys
        setting_up = _set_up(self.place, plans.compares).lowered(*jax.tree.flatten(args))
        players, pullback = chunks.run(setting_up, jax.tree.leaves(args))
        tape = Tape() if differentiate else None
        with chunks.noting(tape):
            regrets, outcomes = whole.final_regret(self.engine, players, keys, plans)
        if tape is None:
            return Sample(regrets, {}, outcomes)
        weights = tape.gradient(regrets, players)
        slopes = chunks.run_sequel(setting_up, _for_each_seed, pullback, weights)
        return Sample(regrets, jax.tree.unflatten(jax.tree.structure(values), slopes), outcomes)

    def _driving(self, size: int) -> contextlib.AbstractContextManager[None]:
        effort = effort_for(_COST * size, sum(self.shape), self.plans.own)
        return chunks.driving(size, effort, (), lambda: None)

    def _compile_ahead(self, values: Tree, size: int, differentiate: bool) -> None:
        """One segment with an update has all the programs that a run is sure to need."""
        brief = Plan(self.plans.own.end[:1], np.ones(1, bool), np.zeros(1, int))
        plans = Plans(brief, self.plans.reference and brief)
        with self._driving(size), chunks.compiling_ahead():
            self._through_programs(values, np.zeros((size, 2), np.uint32), plans, differentiate)

    def _by_the_host(self, values: Tree, keys: np.ndarray, differentiate: bool) -> Sample:
        """A pullback is for all of a program's numbers, whether or not they matter to the regret.

        So a user's `while_loop` or callback may have none, and a result that nothing uses may give
        0 × ∞. Nor can a function that closes over a value pass from one program to the next. One
        program has none of these limits, and has the last word.
        """
        try:
            self._compile_ahead(values, len(keys), differentiate)
            with self._driving(len(keys)):
                found = self._through_programs(values, keys, self.plans, differentiate)
        except (ValueError, TypeError, NotImplementedError):
            if user_code.current() is None:
                raise
        else:
            has_regret = np.isfinite(found.regret)
            slopes = map(np.asarray, jax.tree.leaves(found.gradients))
            if all(np.isfinite(slope[has_regret]).all() for slope in slopes):
                return found
        return self._in_one_program(values, keys, differentiate)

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
        is_driven = len(self.plans.own.end) <= _MOST_DRIVEN and not is_wide()
        steps = _COST * len(seeds) * int(self.plans.own.end[-1])
        sized = self._replace(engine=self.engine.for_steps(steps, self.shape[0]))
        of_keys = sized._by_the_host if is_driven else sized._in_one_program

        def attempt(first: int, count: int, size: int) -> Sample:
            keys = noise.seed_keys(self.seed, first + np.arange(size))
            found = of_keys(values, keys, differentiate)
            return jax.tree.map(lambda array: np.asarray(array)[:count], found)

        def on_a_worker(function: Callable[..., Any], *args: Any) -> Any:
            *args, device = args  # type: ignore[assignment]
            with jax.enable_x64(x64), jax.default_device(device), user_code.within(scope):
                return function(*args)

        for _ in range(min(workers.count, _COMPILERS) - len(seeds[::size]) if is_driven else 0):
            workers.submit(on_a_worker, sized._compile_ahead, values, size, differentiate)
        tasks = ((halving, attempt, k, min(size, seeds.stop - k), size) for k in seeds[::size])
        parts = []
        for part in workers.in_order(on_a_worker, tasks):
            parts += part
            if progress:
                progress(sum(len(part.regret) for part in parts), len(seeds))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


@functools.cache
def _whole_run(place: Place, differentiate: bool) -> Program:
    def one_seed(engine: Engine, fixed: Tree, plans: Plans, values: Tree, key: Array) -> Sample:
        def regret(values: Tree) -> tuple[Array, Outcome]:
            players = whole.set_up(engine, *place(fixed, values), plans.compares)
            return whole.final_regret(engine, players, key, plans)

        if not differentiate:
            found, outcome = regret(values)
            return Sample(found, {}, outcome)
        (found, outcome), gradients = jax.value_and_grad(regret, has_aux=True)(values)
        return Sample(found, gradients, outcome)

    return Program(jax.vmap(one_seed, (None, None, None, None, 0)))


@functools.cache
def _set_up(place: Place, compares: bool) -> Program:
    def players(engine: Engine, fixed: Tree, values: Tree, keys: Array) -> Any:
        def of_values(values: Tree) -> Tree:
            players = whole.set_up(engine, *place(fixed, values), compares)
            return jax.tree.map(jnp.asarray, players)

        found, pullback = with_pullback(of_values, values)
        return jax.vmap(lambda _: found)(keys), pullback

    return Program(players, Effort.ROUGH)


def _for_each_seed(pullback: Any, weights: list[Array]) -> list[Array]:
    return jax.vmap(pullback)(weights)[0]
