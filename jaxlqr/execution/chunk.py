"""Computing one chunk of seeds on one device, for one cell or for several that share work."""

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlqr._base import user_code
from jaxlqr._compile import programs, switch
from jaxlqr.engines import noise
from jaxlqr.engines.choice import engine_for
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.driver import HostMoves, Watch, drive, drive_in_blocks, unwatched
from jaxlqr.execution.program_text import check_text
from jaxlqr.execution.seeds import BLOCK, Seeds
from jaxlqr.execution.workers import halving
from jaxlqr.loop.probes import Probe, curves
from jaxlqr.loop.reference import against_reference
from jaxlqr.loop.setup import is_delicate
from jaxlqr.loop.state import Status
from jaxlqr.results.files import Arrays
from jaxlqr.results.tally import tally

_FINE = 3  # steps in a segment, on average, up to which short blocks are quicker
# Under plain jit, a user's LAPACK calls are batched, and can deadlock if every core makes one.
_one_at_a_time = threading.Lock()


@contextlib.contextmanager
def working(cell: Cell, device: jax.Device, watch: Watch = unwatched) -> Iterator[None]:
    """Set this thread up for a cell's programs."""
    must_wait = cell.scope and not switch.is_on()
    with (
        _one_at_a_time if must_wait else contextlib.nullcontext(),
        programs.pulsing(lambda: watch(None)),
        jax.enable_x64(cell.settings.precision == "float64"),
        jax.default_device(device),
        user_code.within(cell.scope),
    ):
        yield


def _with_scope(cells: Sequence[Cell]) -> Cell:
    """Return a cell that has the call's scope, if any of these has."""
    return next((cell for cell in cells if cell.scope), cells[0])


def begin(cell: Cell, keys: np.ndarray, probe: Probe = curves, first: int = 0) -> Seeds:
    """Return a cell's seeds before step 1."""
    settings = cell.settings
    segments = len(cell.plan.end)
    engine = engine_for(settings.method, is_linear=cell.stage.first.bend is None)
    if cell.dense:
        engine = dataclasses.replace(
            engine,
            careful=cell.each or is_delicate(cell.stage),
            brief=segments <= BLOCK,
            fine=not engine.leaps and settings.horizon <= _FINE * segments,
        )
        if engine.leaps:
            engine = engine.for_segments(
                cell.shape[0], 0.0, np.diff(cell.plan.end, prepend=1).max()
            )
    fixed = cell.stage, cell.controller
    if cell.each:
        fixed = jax.tree.map(lambda a: a.take(first + np.arange(len(keys)), 0, mode="clip"), fixed)
    return Seeds(engine, *fixed, keys, probe, cell.shadowed)


def _compile_ahead(cells: Sequence[Cell], group: Sequence[Seeds], watch: Watch) -> None:
    """Each thread takes the next program that no other is compiling, so they work side by side."""
    for cell, seeds in zip(cells, group, strict=True):
        for program in () if cell.dense else seeds.programs(alone=len(group) == 1):
            watch(None)
            program.ready(wait=False)


def help_compile(cells: Sequence[Cell], size: int, watch: Watch, device: jax.Device) -> None:
    """Compile for a chunk that another thread will run."""
    cells = cells[:1] if cells[0].reference else cells
    with working(_with_scope(cells), device, watch):
        keys = np.zeros((size, 2), np.uint32)
        _compile_ahead(cells, [begin(cell, keys) for cell in cells], watch)


def _part_of(watch: Watch, place: int, parts: int) -> Watch:
    """Return the watch of one of several equal parts of some work."""
    return lambda share: watch(None if share is None else (place + share) / parts)


def _alike(group: Sequence[Seeds]) -> list[list[Seeds]]:
    """Sort runs by their shapes. Only its first policy tells if one explores by a matrix."""
    found: dict[Hashable, list[Seeds]] = collections.defaultdict(list)
    for seeds in group:
        leaves, structure = jax.tree.flatten((seeds.stage, seeds.run))
        found[structure, *map(np.shape, leaves)].append(seeds)
    return list(found.values())


def _play(
    cells: Sequence[Cell], keys: np.ndarray, first: int, probe: Probe, watch: Watch
) -> list[Arrays]:
    """Run one cell, or several that step on one draw of the noise."""
    group = [begin(cell, keys, probe, first) for cell in cells]
    _compile_ahead(cells, group, watch)
    if cells[0].dense:
        drive_in_blocks(cells[0], group[0], watch)
    else:
        alike = _alike(group)
        for place, members in enumerate(alike):
            drive(HostMoves(cells[0], members), _part_of(watch, place, len(alike)))
    found = [seeds.records() | seeds.outcome() for seeds in group]
    if cells[0].shadowed:
        return [_against(own, {}, own["reference_lost"]) for own in found]
    return found


def _against(own: Any, theirs: Any, is_lost: Any) -> Arrays:
    own, status = against_reference(own, own["status"], theirs, is_lost)
    return own | {"status": status, "reference_lost": is_lost}


def _play_against(
    reference: Cell, cells: Sequence[Cell], keys: np.ndarray, watch: Watch
) -> list[Arrays]:
    """Run the reference once, and then each cell that is measured against it."""

    def alone(place: int, cell: Cell) -> Arrays:
        return _play([cell], keys, 0, curves, _part_of(watch, place, len(cells) + 1))[0]

    theirs = alone(0, reference)
    is_lost = theirs["status"] != Status.OK
    return [_against(alone(place, cell), theirs, is_lost) for place, cell in enumerate(cells, 1)]


def compute(
    cells: Sequence[Cell],
    first: int,
    count: int,
    size: int,
    watch: Watch = unwatched,
    device: jax.Device = None,
    probe: Probe = curves,
) -> list[Arrays]:
    """Return each cell's arrays of `count` seeds, or their tally. The programs run `size` seeds."""
    settings = cells[0].settings
    reference = cells[0].reference

    def attempt(first: int, count: int, size: int) -> list[Arrays]:
        keys = noise.seed_keys(settings.seed, first + np.arange(size))
        if reference and probe is curves:
            found = _play_against(reference, cells, keys, watch)
        else:
            found = _play(cells, keys, first, probe, watch)
        return [{name: values[:count] for name, values in own.items()} for own in found]

    with working(_with_scope(cells), device, watch):
        for cell in cells:
            check_text(cell)
        parts = halving(attempt, first, count, size)
    found = [
        {name: np.concatenate([part[name] for part in own]) for name in own[0]}
        for own in zip(*parts, strict=True)
    ]
    if not settings.summary_only:
        return found
    return [tally(a, settings.times, cell.windows) for a, cell in zip(found, cells, strict=True)]
