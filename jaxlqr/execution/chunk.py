"""Computing one chunk of seeds on one device, for one cell or for several that share work."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlqr._base.errors import InputError
from jaxlqr._compile import programs, switch
from jaxlqr._compile.editions import adopt, is_native
from jaxlqr.engines import noise
from jaxlqr.engines.choice import engine_for
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.driver import HostMoves, Watch, drive, drive_in_blocks, unwatched
from jaxlqr.execution.seeds import BLOCK, Seeds
from jaxlqr.execution.workers import halving
from jaxlqr.loop.current import current_stage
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
    must_wait = cell.holds_user_code and not switch.is_on()
    with (
        _one_at_a_time if must_wait else contextlib.nullcontext(),
        programs.pulsing(lambda: watch(None)),
        jax.enable_x64(cell.settings.precision == "float64"),
        jax.default_device(device),
    ):
        yield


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
    return Seeds(engine, *fixed, keys, probe)


def _compile_ahead(cells: Sequence[Cell], group: Sequence[Seeds], watch: Watch) -> None:
    """Each thread takes the next program that no other is compiling, so they work side by side."""
    for cell, seeds in zip(cells, group, strict=True):
        for program in () if cell.dense else seeds.programs(alone=len(group) == 1):
            watch(None)
            program.ready(wait=False)


def help_compile(cells: Sequence[Cell], size: int, watch: Watch, device: jax.Device) -> None:
    """Compile for a chunk that another thread will run."""
    cells = cells[:1] if cells[0].reference else cells
    with working(cells[0], device, watch):
        keys = np.zeros((size, 2), np.uint32)
        _compile_ahead(cells, [begin(cell, keys) for cell in cells], watch)


def _check_edition(cell: Cell) -> None:
    """Refuse a cell from another process, if a user's code does something else in this one."""
    if all(map(is_native, cell.editions)):
        return
    fixed = cell.stage, cell.controller
    stage, controller = current_stage(*jax.tree.map(lambda a: a[0], fixed) if cell.each else fixed)
    again = dataclasses.replace(cell, stage=stage, controller=controller)
    for sent, here in zip(cell.editions, again.editions, strict=True):
        if sent and here and not adopt(sent, here):
            raise InputError(
                "A Dask worker has another version of your code than this process has. Restart "
                "the workers with client.restart(), or give them the same files."
            )


def _play(
    cells: Sequence[Cell], keys: np.ndarray, first: int, probe: Probe, watch: Watch
) -> list[Arrays]:
    """Run one cell, or several that step on one draw of the noise."""
    group = [begin(cell, keys, probe, first) for cell in cells]
    _compile_ahead(cells, group, watch)
    if cells[0].dense:
        drive_in_blocks(cells[0], group[0], watch)
    else:
        drive(HostMoves(cells[0], group), watch)
    return [seeds.records() | seeds.outcome() for seeds in group]


def _play_against(
    reference: Cell, cells: Sequence[Cell], keys: np.ndarray, watch: Watch
) -> list[Arrays]:
    """Run the reference once, and then each cell that is measured against it."""

    def alone(place: int, cell: Cell) -> Arrays:
        def report(share: float | None) -> None:
            watch(None if share is None else (place + share) / (len(cells) + 1))

        return _play([cell], keys, 0, curves, report)[0]

    theirs = alone(0, reference)
    found = []
    for place, cell in enumerate(cells, 1):
        own: Any = alone(place, cell)
        own, status = against_reference(own, own["status"], theirs, theirs["status"])  # type: ignore[arg-type]
        found.append(own | {"status": status, "reference_lost": theirs["status"] != Status.OK})
    return found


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

    with working(next((c for c in cells if c.holds_user_code), cells[0]), device, watch):
        for cell in cells:
            _check_edition(cell)
        parts = halving(attempt, first, count, size)
    found = [
        {name: np.concatenate([part[name] for part in own]) for name in own[0]}
        for own in zip(*parts, strict=True)
    ]
    if not settings.summary_only:
        return found
    return [tally(a, settings.times, cell.windows) for a, cell in zip(found, cells, strict=True)]
