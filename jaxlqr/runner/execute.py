"""Carrying out a job: chunks go out to the workers, and come back into one result."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.core.errors import warn
from jaxlqr.runner import chunk, dataset, tally
from jaxlqr.runner.job import Demand, Job
from jaxlqr.runner.tally import Arrays
from jaxlqr.runner.workers import Workers
from jaxlqr.storage.folder import Store

# progress(done, total) is told of seeds finished, summed over the cells.
Progress = Callable[[int, int], None]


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
    worst, target = float(np.max(errors)), demand.target_error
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


def execute(
    job: Job, demand: Demand, workers: Workers, size: int, store: Store | None, progress: Progress
) -> xr.Dataset:
    """Run the seeds in chunks of `size`. Chunks merge in order, so timing never shows."""
    cells = job.distinct
    shared = {name: workers.share(cell) for name, cell in cells.items()}
    gathered = {name: _Gathered(job.settings.summary_only) for name in cells}
    seeds, wanted, done = 0, demand.seeds, 0
    while wanted > seeds:
        if demand.target_error is not None:
            wanted = min(math.ceil(wanted / size) * size, demand.max_seeds)
        pieces = functools.partial(_pieces, list(cells), range(seeds, wanted, size))
        kept = {piece for piece in pieces() if store and store.read(*piece) is not None}
        tasks = ((shared[p[0]], p[1], p[2], size) for p in pieces() if p not in kept)
        progress(done, wanted * len(cells))
        fresh: Any = workers.in_order(chunk.compute, tasks)
        with closing(fresh):
            for piece in pieces():
                part = store.read(*piece) if store and piece in kept else next(fresh)
                if part is None:
                    raise OSError(
                        "A chunk file changed during the run. Run the same command again."
                    )
                if store and piece not in kept:
                    store.write(*piece, part)
                gathered[piece[0]].add(part)
                done += piece[2]
                progress(done, wanted * len(cells))
        seeds = wanted
        if demand.target_error is not None:
            wanted = _more_seeds([g.relative_error() for g in gathered.values()], seeds, demand)
    return dataset.make_dataset(job, seeds, {name: g.variables() for name, g in gathered.items()})


def _pieces(cells: list[str], firsts: range) -> Iterator[tuple[str, int, int]]:
    """Yield each chunk's cell, first seed and number of seeds."""
    for cell in cells:
        for first in firsts:
            yield cell, first, min(firsts.step, firsts.stop - first)
