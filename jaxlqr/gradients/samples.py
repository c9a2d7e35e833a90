"""Each seed's regret and its gradient, chunk by chunk on every worker.

On a CPU the host takes a chunk through the small programs of `simulate`, and then back through
their pullbacks. A run of many segments, or on an accelerator, is one program.
"""

import contextlib
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import user_code
from jaxlqr._base.types import Tree, Vector
from jaxlqr._compile import chunks
from jaxlqr._compile.programs import Effort, Program
from jaxlqr._compile.room import Room, is_lacking
from jaxlqr._compile.tape import Tape, with_pullback
from jaxlqr._kernels.lanes import is_wide, own_copy, trace_settings
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines import noise
from jaxlqr.engines.engine import Engine
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.chunk import effort_for
from jaxlqr.execution.program_text import check_text
from jaxlqr.execution.progress import Progress
from jaxlqr.execution.sizing import size_gradient_chunk
from jaxlqr.execution.workers import Workers
from jaxlqr.loop import whole
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.rollout import Prepared, mean_regret
from jaxlqr.loop.state import Outcome
from jaxlqr.loop.whole import Plans
from jaxlqr.plants.table import Table

Place = Callable[[Any, Any], tuple[Table, Controller]]
Seeds = range | np.ndarray  # their numbers

_MOST_DRIVEN = 64  # segments. A longer run is one program, to spare the host its calls.
_MOST_ROW_NUMBERS = 2**21
_COST = 4  # of a gradient, in runs
_COMPILERS = 4  # threads. Tracing holds Python's lock, so more would only wait.


class Mode(enum.Enum):
    """What is run."""

    GRADIENT = enum.auto()
    GLANCE = enum.auto()  # the regret alone, but by the gradient's programs, so that none compiles
    REGRET = enum.auto()
    APART = enum.auto()  # the regret, with a first axis of seeds in the values

    @property
    def is_taped(self) -> bool:
        """Whether its programs return their pullbacks."""
        return self in (Mode.GRADIENT, Mode.GLANCE)


class Sample(NamedTuple):
    """Per seed: the fields of `whole.Final`, and the regret's gradients if they were asked for."""

    regret: Vector
    branch: Vector
    outcome: Outcome
    gradients: dict[Any, Any]


class Regret(NamedTuple):
    """Regret as a function of some values. `place(fixed, values)` is the plant and controller."""

    place: Place
    fixed: Tree
    engine: Engine
    plans: Plans
    seed: int
    rows: int  # n + m
    size: int  # of a chunk
    few: int  # seeds in a trial run. That is a CPU's chunk, so that no device changes an estimate.
    has_table: bool  # of signals that move, which the host's calls would copy for each seed
    workers: Workers
    room: Room
    witness: Cell | None = None  # by whose text a Dask worker tells that it has the same code

    @classmethod
    def of(
        cls, place: Place, fixed: Tree, run: Prepared, seed: int, seeds: int, workers: Workers
    ) -> "Regret":
        """Return it with the engine and the chunks that suit so many seeds."""
        n = run.table.first.n
        d = n + run.table.first.m
        plans = jax.tree.map(np.asarray, run.plans)
        engine = run.engine.for_steps(_COST * seeds * int(plans.own.end[-1]), n)
        table = run.table.moving  # each seed may have a derivative in every row
        most = max(_MOST_ROW_NUMBERS // (len(table.load) * d), 1) if table else 2**31
        few = min(size_gradient_chunk(d, seeds), most)
        size = min(size_gradient_chunk(d, seeds, workers.foreseen, workers.memory()), most)
        has_table = table is not None
        return cls(place, fixed, engine, plans, seed, d, size, few, has_table, workers, Room())

    def mean(self, values: Tree, seeds: int) -> Array:
        """Trace the mean over the first seeds."""
        pair = self.place(self.fixed, values)
        return mean_regret(self.engine, seeds, *pair, self.plans, noise.seed_words(self.seed))[0]

    def _in_one_program(self, values: Tree, keys: np.ndarray, mode: Mode) -> Sample:
        program = _whole_run(self.place, mode.is_taped, mode is Mode.APART)
        return program(self.engine, self.fixed, self.plans, values, keys)

    def _through_programs(self, values: Tree, keys: np.ndarray, plans: Plans, mode: Mode) -> Sample:
        """Seeds that start from the same players each have a copy, for their own gradients."""
        args = self.engine, self.fixed, values, keys
        set_up = _set_up(self.place, plans.compares, mode is Mode.APART)
        setting_up = set_up.lowered(*jax.tree.flatten(args))
        players, pullback = chunks.run(setting_up, jax.tree.leaves(args))
        tape = Tape()
        with chunks.noting(tape if mode.is_taped else None):
            final = whole.final_regret(self.engine, players, keys, plans)
        if mode is not Mode.GRADIENT:
            return Sample(*final, {})
        weights = tape.gradient(final.regret, players)
        slopes = chunks.run_sequel(setting_up, _for_each_seed, pullback, weights)
        return Sample(*final, jax.tree.unflatten(jax.tree.structure(values), slopes))

    def _driving(self, size: int) -> contextlib.AbstractContextManager[None]:
        effort = effort_for(_COST * size, self.rows, self.plans.own)
        return chunks.driving(size, effort, chunks.Common(), lambda: None)

    def _compile_ahead(self, values: Tree, size: int, mode: Mode) -> None:
        """One segment with an update has all the programs that a run is sure to need."""
        brief = Plan(self.plans.own.end[:1], np.ones(1, bool), np.zeros(1, int))
        plans = Plans(brief, self.plans.reference and brief)
        with self._driving(size), chunks.compiling_ahead():
            self._through_programs(values, np.zeros((size, 2), np.uint32), plans, mode)

    def _by_the_host(self, values: Tree, keys: np.ndarray, mode: Mode) -> Sample:
        """A pullback is for all of a program's numbers, whether or not they matter to the regret.

        So a user's `while_loop` or callback may have none, and a result that nothing uses may give
        0 × ∞. Nor can a function that closes over a value pass from one program to the next. One
        program has none of these limits, and has the last word.
        """
        try:
            self._compile_ahead(values, len(keys), mode)
            with self._driving(len(keys)):
                found = self._through_programs(values, keys, self.plans, mode)
        except (ValueError, TypeError, NotImplementedError) as error:
            if user_code.current() is None or is_lacking(error):
                raise
        else:
            has_regret = np.isfinite(found.regret)
            slopes = map(np.asarray, jax.tree.leaves(found.gradients))
            if all(np.isfinite(slope[has_regret]).all() for slope in slopes):
                return found
        return self._in_one_program(values, keys, mode)

    @property
    def _is_driven(self) -> bool:
        return len(self.plans.own.end) <= _MOST_DRIVEN and not (is_wide() or self.has_table)

    def _chunk(self, values: Tree, numbers: np.ndarray, mode: Mode) -> list[Sample]:
        """Run the seeds of these numbers, in as many parts as this worker's memory needs."""
        of_keys = self._by_the_host if self._is_driven else self._in_one_program

        def attempt(first: int, count: int, size: int) -> Sample:
            places = first + np.arange(size) % count
            keys = noise.seed_keys(self.seed, numbers[places])
            found = of_keys(_of_seeds(values, places, mode), keys, mode)
            return jax.tree.map(lambda array: np.asarray(array)[:count], found)

        if self.witness:
            check_text(self.witness)
        return self.room.in_parts(attempt, len(numbers), self.size)

    def samples(
        self, points: Sequence[Tree], seeds: Seeds, mode: Mode, progress: Progress | None = None
    ) -> list[Sample]:
        """Run these seeds at each of some values, in JAX's current precision."""
        workers = self.workers
        bare = self._replace(workers=None)  # type: ignore[arg-type]
        shared = workers.share((bare, user_code.current(), trace_settings().x64))
        numbers = np.asarray(seeds)
        total = len(numbers)
        spans = [slice(k, k + self.size) for k in range(0, total, self.size)]
        tasks = [
            (shared, Regret._chunk, _of_seeds(values, span, mode), numbers[span], mode)
            for values in points
            for span in spans
        ]
        is_helped = workers.local and self._is_driven
        for _ in range(min(workers.count, _COMPILERS) - len(tasks) if is_helped else 0):
            like = _of_seeds(points[0], np.zeros(self.size, int), mode)
            workers.submit(_on_a_worker, shared, Regret._compile_ahead, like, self.size, mode)
        parts = []
        done = 0
        for part in workers.in_order(_on_a_worker, tasks):
            parts += part
            done += sum(len(each.regret) for each in part)
            if progress:
                progress(done, len(points) * total)
        joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        return [
            jax.tree.map(lambda array, k=k: array[k : k + total], joined)
            for k in range(0, len(points) * total, total)
        ]


def _of_seeds(values: Tree, places: slice | np.ndarray, mode: Mode) -> Tree:
    return jax.tree.map(lambda each: each[places], values) if mode is Mode.APART else values


def _on_a_worker(shared: Any, method: Callable[..., Any], *given: Any) -> Any:
    regret, scope, x64 = shared
    *args, device = given
    with jax.enable_x64(x64), jax.default_device(device), user_code.within(scope):
        return method(regret, *args)


@functools.cache
def _whole_run(place: Place, differentiate: bool, apart: bool) -> Program:
    def one_seed(engine: Engine, fixed: Tree, plans: Plans, values: Tree, key: Array) -> Sample:
        fixed, values = own_copy((fixed, values), key)

        def regret(values: Tree) -> tuple[Array, whole.Final]:
            players = whole.set_up(engine, *place(fixed, values), plans.compares)
            final = whole.final_regret(engine, players, key, plans)
            return final.regret, final

        if not differentiate:
            final: whole.Final = regret(values)[1]
            return Sample(*final, {})
        gradients, final = jax.grad(regret, has_aux=True)(values)
        return Sample(*final, gradients)

    return Program(jax.vmap(one_seed, (None, None, None, 0 if apart else None, 0)))


@functools.cache
def _set_up(place: Place, compares: bool, apart: bool) -> Program:
    def players(engine: Engine, fixed: Tree, values: Tree, keys: Array) -> Any:
        def of_values(values: Tree) -> Tree:
            players = whole.set_up(engine, *place(fixed, values), compares)
            return jax.tree.map(jnp.asarray, players)

        if apart:
            return jax.vmap(of_values)(values), None
        found, pullback = with_pullback(of_values, values)
        return jax.vmap(lambda _: found)(keys), pullback

    return Program(players, Effort.ROUGH)


def _for_each_seed(pullback: Any, weights: list[Array]) -> list[Array]:
    return jax.vmap(pullback)(weights)[0]
