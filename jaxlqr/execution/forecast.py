"""Estimating the time and the memory of a long run, from a short one."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlqr.execution import chunk, workload
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.workers import Workers
from jaxlqr.loop.plan import Plan, pieces

_WORTH_ASKING = 1e10  # arithmetic, below which a run is over in seconds
_PILOT_WORK = 20_000  # steps of each seed
_MOST_PILOTS = 8  # cells that are timed. The others are taken to be like them.
_UNITS = {"years": 31_557_600, "days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}


class Forecast(NamedTuple):
    """What a run will take, once it is compiled."""

    seconds: float
    memory: int  # bytes

    def __str__(self) -> str:
        name = next((k for k, size in _UNITS.items() if self.seconds >= 2 * size), "seconds")
        amount = self.seconds / _UNITS[name]
        return f"about {amount:,.0f} {name} and {max(self.memory / 1e9, 0.1):,.1f} GB"


def _shortened(cell: Cell) -> Cell:
    """Return a cell with only its first segments."""
    settings = dataclasses.replace(cell.settings, summary_only=False)
    reach = int(np.searchsorted(workload.work(cell), _PILOT_WORK)) + 1
    plan = Plan(*(part[:reach] for part in cell.plan))
    if not settings.leaps:
        cut = pieces(plan, _PILOT_WORK)
        kept = [piece for piece, _ in zip(cut, range(reach), strict=False)]
        plan = Plan(*map(np.array, zip(*kept, strict=True)))
    plan = plan._replace(slot=np.r_[plan.slot[:-1], 0])
    return dataclasses.replace(cell, plan=plan, settings=settings, reference=None)


def _seconds(cell: Cell, workers: Workers, size: int) -> float:
    """Return the time of one chunk of a cell."""
    pilot = _shortened(cell)
    handle = workers.share([pilot])
    for _ in range(2):  # the first call compiles the very programs that the run will use
        started = time.perf_counter()
        workers.result(workers.submit(chunk.compute, handle, 0, size, size, chunk.unwatched))
    return (time.perf_counter() - started) * workload.work(cell)[-1] / workload.work(pilot)[-1]


def forecast(
    cells: Sequence[Cell], seeds: int, workers: Workers, size: int, result_bytes: int
) -> Forecast | None:
    """Estimate a run, unless it is plainly short."""
    d = sum(cells[0].shape)
    if (
        sum(workload.work(cell)[-1] for cell in cells) * max(seeds, size) * d * max(d / 8, 1)
        < _WORTH_ASKING
    ):
        return None
    references = {cell.reference.name: cell.reference for cell in cells if cell.reference}
    every = [*cells, *references.values()]
    each = np.mean([_seconds(cell, workers, size) for cell in every[:_MOST_PILOTS]])
    chunks = len(every) * math.ceil(seeds / size)
    running = min(chunks, workers.count) * size * workload.bytes_for_a_seed(d)
    return Forecast(float(each) * math.ceil(chunks / workers.count), running + result_bytes)
