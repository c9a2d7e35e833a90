"""Computing one chunk of seeds on one device, for one cell or for several that share its noise."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlqr.core import stages
from jaxlqr.engine import noise
from jaxlqr.engine.advance import Engine, longest_call
from jaxlqr.engine.plan import Plan, pieces
from jaxlqr.engine.run import Probe, curves
from jaxlqr.engine.world import is_delicate
from jaxlqr.runner.job import Cell
from jaxlqr.runner.seeds import BLOCK, Seeds, step_together
from jaxlqr.runner.tally import tally
from jaxlqr.runner.trigger import Lattice, take_updates
from jaxlqr.runner.workers import halving
from jaxlqr.storage.files import Arrays

# watch(share done, or None) is called between programs. It raises to end the chunk.
Watch = Callable[[float | None], None]


def unwatched(share: float | None) -> None:
    """Report to no one."""


@contextlib.contextmanager
def working(cell: Cell, device: Any, watch: Watch = unwatched) -> Iterator[None]:
    """Set this thread up for a cell's programs."""
    stages.hooks.pulse = lambda: watch(None)
    try:
        with jax.enable_x64(cell.settings.precision == "float64"), jax.default_device(device):
            yield
    finally:
        stages.hooks.pulse = None


def begin(cell: Cell, keys: np.ndarray, probe: Probe = curves, first: int = 0) -> Seeds:
    """Return a cell's seeds before step 1."""
    engine = Engine(cell.settings.method == "leap")
    if cell.dense:
        brief = len(cell.plan.end) <= BLOCK
        fine = not engine.leaps and cell.settings.horizon <= 3 * len(cell.plan.end)
        careful = cell.each or is_delicate(cell.world)
        engine = dataclasses.replace(engine, careful=careful, brief=brief, fine=fine)
    fixed = cell.world, cell.controller
    if cell.each:
        fixed = jax.tree.map(lambda a: a.take(first + np.arange(len(keys)), 0, mode="clip"), fixed)
    seeds = Seeds(engine, *fixed, keys, probe)
    if steps := getattr(cell.controller, "free_warmup", 0):
        seeds.rehearse(steps)
    return seeds


def _compile_ahead(cells: Sequence[Cell], group: Sequence[Seeds], watch: Watch) -> None:
    """Each thread takes the next program that no other is compiling, so they work side by side."""
    for cell, seeds in zip(cells, group, strict=True):
        for program in () if cell.dense else seeds.programs(alone=len(group) == 1):
            watch(None)
            program.ready(wait=False)


def help_compile(cells: Sequence[Cell], size: int, watch: Watch, device: Any) -> None:
    """Compile for a chunk that another thread will run."""
    with working(cells[0], device, watch):
        keys = np.zeros((size, 2), np.uint32)
        _compile_ahead(cells, [begin(cell, keys) for cell in cells], watch)


def segments(cell: Cell) -> Iterator[Plan]:
    """Yield a cell's segments. Stepped ones are cut, so that no call is long."""
    is_stepped = cell.settings.method == "step"
    return pieces(cell.plan, longest_call(*cell.shape) if is_stepped else math.inf)


def _share(cell: Cell, end: int) -> float:
    horizon = cell.settings.horizon + 1
    return end / horizon if cell.settings.method == "step" else math.log(end, horizon)


def play_segment(cell: Cell, seeds: Seeds, start: int, piece: Plan) -> None:
    """Play one cell's seeds through a segment, with its updates."""
    if piece.update:
        seeds.update()
    if cell.lattice:
        take_updates(seeds, Lattice(*cell.lattice), start + bool(piece.update), piece.end)
    seeds.advance(piece.end)


def _sparse(cells: Sequence[Cell], group: list[Seeds], watch: Watch) -> None:
    start = 1
    for seeds in group:
        seeds.settle()
    for piece in segments(cells[0]):
        before = group[0].run.t
        if len(group) == 1:
            play_segment(cells[0], group[0], start, piece)
        else:
            for seeds in group if piece.update else ():
                seeds.update()
            step_together(group, piece.end)
        for seeds in group if piece.slot >= 0 else ():
            seeds.mark()
        before.block_until_ready()  # the host stays one segment ahead, and no more
        watch(_share(cells[0], start := piece.end))


def _dense(cell: Cell, seeds: Seeds, watch: Watch) -> None:
    """Segments are too short for the host here, so one call scans many."""
    start, most, left = 1, longest_call(*cell.shape), segments(cell)
    while True:
        block = []
        for piece in itertools.islice(left, BLOCK):
            block.append(piece)
            if piece.end - start >= most:
                break
        if not block:
            return
        start = block[-1].end
        end, update, slot = map(
            np.array, zip(*block, *[(start, False, -1)] * (BLOCK - len(block)), strict=True)
        )
        slot = np.where(slot >= 0, np.cumsum(slot >= 0) - 1, -1).astype(np.int32)
        seeds.play_block(Plan(end.astype(seeds.run.t.dtype), update, slot))
        watch(_share(cell, start))


def compute(
    cells: Sequence[Cell],
    first: int,
    count: int,
    size: int,
    watch: Watch = unwatched,
    device: Any = None,
    probe: Probe = curves,
) -> list[Arrays]:
    """Return each cell's arrays of `count` seeds, or their tally. The programs run `size` seeds."""
    settings = cells[0].settings

    def attempt(first: int, count: int, size: int) -> list[Arrays]:
        keys = noise.seed_keys(settings.seed, first + np.arange(size))
        group = [begin(cell, keys, probe, first) for cell in cells]
        _compile_ahead(cells, group, watch)
        if cells[0].dense:
            _dense(cells[0], group[0], watch)
        else:
            _sparse(cells, group, watch)
        return [{k: v[:count] for k, v in (s.records() | s.outcome()).items()} for s in group]

    with working(cells[0], device, watch):
        parts = halving(attempt, first, count, size)
    found = [
        {k: np.concatenate([p[k] for p in own]) for k in own[0]} for own in zip(*parts, strict=True)
    ]
    if not settings.summary_only:
        return found
    return [tally(a, settings.times, cell.windows) for a, cell in zip(found, cells, strict=True)]
