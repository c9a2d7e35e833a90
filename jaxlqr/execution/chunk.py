"""Computing one chunk of seeds on one device, for one cell or for several that share work."""

import collections
import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlqr._base import user_code
from jaxlqr._compile import chunks
from jaxlqr._compile.programs import Effort
from jaxlqr._kernels.lanes import own_copy
from jaxlqr.controllers import Controller, Known
from jaxlqr.controllers.contract.controller import Fallback
from jaxlqr.engines import noise
from jaxlqr.engines.environment import Environment, Timeline
from jaxlqr.engines.hinting import Truth
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.driver import HostMoves, Watch, drive, drive_in_blocks, unwatched
from jaxlqr.execution.program_text import check_text
from jaxlqr.execution.seeds import Seeds
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import Probe, curves
from jaxlqr.loop.reference import against_reference
from jaxlqr.loop.state import Status
from jaxlqr.plants.units import Units
from jaxlqr.results.files import Arrays
from jaxlqr.results.tally import tally

_LITTLE_WORK = 250_000  # seeds × updates × (n + m)³, up to which compiling is most of the time


def effort_for(size: int, dimension: int, plan: Plan) -> Effort:
    """Return how far to optimise the programs beside the step kernel, for so many seeds."""
    is_small = size * dimension**3 * max(plan.update.sum(), 1) <= _LITTLE_WORK
    return Effort.ROUGH if is_small else Effort.QUICK


def _for_one_seed(shared: Any, seed: jax.Array) -> Any:
    if isinstance(shared, Plan | Timeline):  # which may be long, and are in no product
        return shared
    return shared.for_one_seed(seed) if isinstance(shared, Environment) else own_copy(shared, seed)


@contextlib.contextmanager
def working(cell: Cell, size: int, device: jax.Device, watch: Watch = unwatched) -> Iterator[None]:
    """Set this thread up for a cell's programs, on so many seeds."""
    fixed = () if cell.each else (Timeline, Environment, Controller, Known, Fallback, Units, Truth)
    common = chunks.Common((Plan, *fixed), _for_one_seed)
    effort = Effort.QUICK if cell.lattice else effort_for(size, sum(cell.shape), cell.plan)
    with (
        jax.enable_x64(cell.settings.precision == "float64"),
        jax.default_device(device),
        user_code.within(cell.scope),
        chunks.driving(size, effort, common, lambda: watch(None)),
    ):
        yield


def _with_scope(cells: Sequence[Cell]) -> Cell:
    """Return a cell that has the call's scope, if any of these has."""
    return next((cell for cell in cells if cell.scope), cells[0])


def _prepared(cells: Sequence[Cell], keys: np.ndarray, probe: Probe, first: int) -> list[Seeds]:
    """Return each cell's seeds, with their programs compiled or being compiled."""
    group = [Seeds(cell, keys, probe, first) for cell in cells]
    for seeds in () if cells[0].in_blocks else group:
        seeds.compile_ahead(alone=len(group) == 1)
    return group


def help_compile(cells: Sequence[Cell], size: int, watch: Watch, device: jax.Device) -> None:
    """Compile for a chunk that another thread will run."""
    cells = cells[:1] if cells[0].reference else cells
    with working(_with_scope(cells), size, device, watch):
        _prepared(cells, np.zeros((size, 2), np.uint32), curves, 0)


def _part_of(watch: Watch, place: int, parts: int) -> Watch:
    """Return the watch of one of several equal parts of some work."""
    return lambda share: watch(None if share is None else (place + share) / parts)


def _alike(group: Sequence[Seeds]) -> list[list[Seeds]]:
    """Sort runs by their shapes. Only its first policy tells if one explores by a matrix."""
    found: dict[Hashable, list[Seeds]] = collections.defaultdict(list)
    for seeds in group:
        leaves, structure = jax.tree.flatten((seeds.env, seeds.run.with_state(())))
        found[structure, *map(np.shape, leaves)].append(seeds)
    return list(found.values())


def _play(
    cells: Sequence[Cell], keys: np.ndarray, first: int, probe: Probe, watch: Watch
) -> list[Arrays]:
    """Run one cell, or several that step on one draw of the noise."""
    group = _prepared(cells, keys, probe, first)
    for seeds in group:
        seeds.begin()
    if all(cell.in_blocks for cell in cells):
        for place, (cell, seeds) in enumerate(zip(cells, group, strict=True)):
            drive_in_blocks(cell, seeds, _part_of(watch, place, len(group)))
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

    def attempt(done: int, more: int, size: int) -> list[Arrays]:
        def own_watch(share: float | None) -> None:
            watch(None if share is None else (done + share * more) / count)

        keys = noise.seed_keys(settings.seed, first + done + np.arange(size))
        with working(_with_scope(cells), size, device, watch):
            if reference and probe is curves:
                found = _play_against(reference, cells, keys, own_watch)
            else:
                found = _play(cells, keys, first + done, probe, own_watch)
        return [{name: values[:more] for name, values in own.items()} for own in found]

    for cell in cells:
        check_text(cell)
    parts = cells[0].room.in_parts(attempt, count, size)
    found = [
        {name: np.concatenate([part[name] for part in own]) for name in own[0]}
        for own in zip(*parts, strict=True)
    ]
    if not settings.summary_only:
        return found
    return [tally(a, settings.times, cell.windows) for a, cell in zip(found, cells, strict=True)]
