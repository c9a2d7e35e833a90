"""Carrying out a job: chunks go out to the workers, and come back into one result."""

import bisect
import collections
import math
from collections.abc import Hashable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxlqr._base.errors import warn
from jaxlqr.engines.linear import Stepping, is_large
from jaxlqr.execution import chunk
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.progress import Monitor, Progress
from jaxlqr.execution.workers import Task, Workers
from jaxlqr.results import tally
from jaxlqr.results.folder import Store
from jaxlqr.results.tally import Arrays
from jaxlqr.simulation import dataset
from jaxlqr.simulation.job import Demand, Job

_MOST_COPIES = 8  # cells that step together on one draw of the noise
_WORTH_SHARING = 2e7  # steps of all seeds and cells, below which one more program would not pay


class _Gathered:
    """One cell's finished chunks."""

    def __init__(self, summary_only: bool) -> None:
        self.summary_only = summary_only
        self.parts: list[Arrays] = []

    def add(self, part: Arrays) -> None:
        merging = self.summary_only and self.parts
        self.parts.append(tally.merge(self.parts.pop(), part) if merging else part)

    def relative_error(self) -> float:
        """Return the relative standard error of the mean pseudo-regret at the last checkpoint."""
        finals = [part["pseudo_regret"][:, -1] for part in self.parts]
        moments = finals[0] if self.summary_only else tally.moments(np.concatenate(finals))
        found = tally.statistics(moments)
        return float(found["std"] / math.sqrt(max(moments[0], 1)) / abs(found["mean"]))

    def variables(self) -> dataset.Variables:
        if self.summary_only:
            return dataset.summary_variables(self.parts[0])
        names = list(self.parts[0])
        return dataset.seed_variables(
            {k: np.concatenate([p.pop(k) for p in self.parts]) for k in names}
        )


def _more_seeds(errors: list[float], seeds: int, demand: Demand) -> int:
    """Return the seeds that the target needs. Warn if it is out of reach."""
    worst = float(np.max(errors))
    target = demand.target_error
    if target is None or worst <= target:
        return seeds
    if math.isnan(worst):
        warn("target_error cannot be met: some seeds have no finite regret. See their status.")
        return seeds
    if seeds >= demand.max_seeds:
        warn(
            f"Stopped at max_seeds = {seeds:,} with a relative error of {worst:.2g}, not "
            f"{target:g}."
        )
        return seeds
    return math.ceil(seeds * min(max((worst / target) ** 2, 1.1), 8))


def _can_share_noise(cell: Cell) -> bool:
    """The noise is most of a small plant's step, and little of a large one's."""
    is_plain = not (cell.in_blocks or cell.lattice or cell.each)
    return isinstance(cell.engine, Stepping) and is_plain and not is_large(cell.shape[0])


def _groups(cells: list[Cell], seeds: int, size: int, workers: int) -> Iterator[list[Cell]]:
    """Gather cells that have one reference, or that can step on one draw of the noise."""
    alike: dict[Hashable, list[Cell]] = collections.defaultdict(list)
    for cell in cells:
        if cell.reference:
            alike[cell.reference.name].append(cell)
        elif _can_share_noise(cell):
            alike[id(cell.plan), cell.shape, jax.tree.structure(cell.timeline)].append(cell)
        else:
            alike[cell.name].append(cell)
    for members in alike.values():
        if members[0].reference:
            yield members
        elif len(members) * seeds * members[0].settings.horizon < _WORTH_SHARING:
            yield from ([cell] for cell in members)
        else:  # leave no worker without a chunk
            chunks = math.ceil(seeds / size)
            count = math.ceil(len(members) / _MOST_COPIES)
            count = min(max(count, math.ceil(workers / chunks)), len(members))
            yield from (members[k::count] for k in range(count))


def _usable(group: list[Cell], firsts: range, store: Store) -> dict[int, int]:
    """Return the sound chunks of a folder, whatever their size. A short last one is redone."""
    spans = sorted(set.intersection(*(store.spans(cell.name) for cell in group)))
    found = {}
    for first, count in spans:
        is_whole = count % store.chunk_size == 0 or count % firsts.step == 0
        fits = first + count == firsts.stop or (is_whole and first + count < firsts.stop)
        if fits and first >= firsts.start and all(store.read(c.name, first, count) for c in group):
            found[first] = count
    return found


def _cover(firsts: range, stored: dict[int, int]) -> Iterator[tuple[int, int]]:
    """Yield chunks that cover the seeds: the stored ones, and new ones in the gaps."""
    first = firsts.start
    marks = [*sorted(stored), firsts.stop]
    while first < firsts.stop:
        count = stored.get(first) or min(firsts.step, marks[bisect.bisect(marks, first)] - first)
        yield first, count
        first += count


class _Piece(NamedTuple):
    """A chunk of seeds of one group of cells."""

    group: int
    first: int
    seeds: int


def _chunks(
    cells: list[Cell], firsts: range, workers: Workers, store: Store | None, monitor: Monitor
) -> Iterator[tuple[str, Arrays]]:
    """Yield each cell's chunks in order, from the folder where it has them."""
    size = firsts.step
    groups = list(_groups(cells, firsts.stop - firsts.start, size, workers.foreseen))
    shared = [workers.share(group) for group in groups]
    by_handle = {id(handle): group for handle, group in zip(shared, groups, strict=True)}
    usable = [_usable(group, firsts, store) if store else {} for group in groups]
    kept = {_Piece(k, *span) for k, spans in enumerate(usable) for span in spans.items()}

    def pieces() -> Iterator[_Piece]:
        for place, spans in enumerate(usable):
            yield from (_Piece(place, *span) for span in _cover(firsts, spans))

    def stored(piece: _Piece) -> list[Any]:
        names = (cell.name for cell in groups[piece.group])
        return [store and store.read(name, piece.first, piece.seeds) for name in names]

    def task(piece: _Piece) -> Task:
        runs = piece.seeds * len(groups[piece.group])
        watch = monitor.watch(runs) if workers.local else chunk.unwatched
        return shared[piece.group], piece.first, piece.seeds, size, watch

    def keep(task: Task, parts: list[Arrays]) -> None:
        """Store a chunk at once, though earlier ones may still be under way."""
        handle, first, seeds, *_ = task
        monitor.add(seeds * len(parts) * (not workers.local))
        for cell, part in zip(by_handle[id(handle)], parts, strict=True) if store else ():
            cast(Store, store).write(cell.name, first, seeds, part)

    has_idle_thread = workers.local and workers.count > 1 and len(groups) * len(firsts) == 1
    if has_idle_thread and not (kept or cells[0].in_blocks):
        workers.submit(chunk.help_compile, groups[0], size, monitor.watch(0))
    tasks = (task(piece) for piece in pieces() if piece not in kept)
    fresh: Any = workers.in_order(chunk.compute, tasks, keep)
    with closing(fresh):
        for piece in pieces():
            parts = stored(piece) if piece in kept else next(fresh)
            if not all(parts):
                raise OSError("A chunk file changed during the run. Run the same command again.")
            monitor.add(piece.seeds * len(parts) * (piece in kept))
            for cell, part in zip(groups[piece.group], parts, strict=True):
                yield cell.name, tally.upgraded(part)


def gather(
    job: Job, demand: Demand, workers: Workers, size: int, store: Store | None, progress: Progress
) -> tuple[int, dict[str, dataset.Variables]]:
    """Run the seeds in chunks of `size`. Return their number, and each cell's variables.

    Chunks merge in order, so timing never shows.
    """
    cells = job.distinct
    monitor = Monitor(progress)
    gathered = {name: _Gathered(job.settings.summary_only) for name in cells}
    seeds = 0
    wanted = demand.seeds
    try:
        while wanted > seeds:
            if demand.target_error is not None:
                wanted = min(math.ceil(wanted / size) * size, demand.max_seeds)
            monitor.total = wanted * len(cells)
            monitor.add(0)
            firsts = range(seeds, wanted, size)
            for name, part in _chunks(list(cells.values()), firsts, workers, store, monitor):
                gathered[name].add(part)
            seeds = wanted
            if demand.target_error is not None:
                wanted = _more_seeds([g.relative_error() for g in gathered.values()], seeds, demand)
    finally:
        monitor.stop()
    return seeds, {name: g.variables() for name, g in gathered.items()}
