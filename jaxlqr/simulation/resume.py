"""Taking up an output folder, provided that its seeds are of this very computation.

No reading of Python's objects can tell that. So stored seeds are run again, and must come out the
same. One chunk is enough where the code can be traced, and nothing points to an edit. Otherwise
every chunk is run, since an edit may touch only a few seeds.
"""

import hashlib
from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from jaxlqr._base.errors import InputError
from jaxlqr.execution import chunk
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.workers import Workers
from jaxlqr.results import tally
from jaxlqr.results.description import digest_of_numbers, fingerprint
from jaxlqr.results.files import Arrays, versions
from jaxlqr.results.folder import Store
from jaxlqr.simulation.job import Demand, Job

# How far rounding may move a curve, relative to its largest value.
_ROUNDING = {"float64": 1e-7, "float32": 1e-3}
# Between releases, the built-in rules that search for their model magnify rounding further.
_ROUNDING_OF_BUILT_INS = {"float64": 1e-4, "float32": 1e-2}
_COUNTS = "status", "abort_time", "n_s", "status_count"
_MEAN = 1  # the row of a tally's moments


class _Stored(NamedTuple):
    """A chunk in the folder."""

    cell: Cell
    first: int
    seeds: int


def _signs(job: Job) -> dict[str, Any]:
    """Return what would change with most edits of the code."""

    def setup(cell: Cell) -> str:
        """Digest what a user's code has decided before the run, to a few digits."""
        decided = cell.scene.fallback, cell.scene.units, cell.controller
        return digest_of_numbers(decided) + hashlib.sha256(cell.plan.updates.tobytes()).hexdigest()

    own = {name: cell for name, cell in job.distinct.items() if cell.holds_user_code}
    return {
        "versions": versions(),
        "source": fingerprint(job.record),
        "setups": {name: setup(cell) for name, cell in own.items()},
        "traces": {name: [e and e.digest for e in cell.editions] for name, cell in own.items()},
    }


def _seems_edited(name: str, stored: dict[str, Any], now: dict[str, Any]) -> bool:
    if stored.get("source") != now["source"] or stored["setups"].get(name) != now["setups"][name]:
        return True
    return stored["versions"] == now["versions"] and stored["traces"][name] != now["traces"][name]


def _to_run_again(store: Store, job: Job, signs: dict[str, Any]) -> Iterator[_Stored]:
    """Yield the stored chunks that must prove themselves."""
    for name, cell in job.distinct.items():
        spans = sorted(store.spans(name))
        if cell.holds_user_code:
            is_opaque = any(edition and not edition.digest for edition in cell.editions)
            wanted = len(spans) if is_opaque or _seems_edited(name, store.signs, signs) else 1
        else:  # only another release could have computed anything else
            wanted = int(store.signs.get("versions") != signs["versions"])
        for first, count in spans:
            if wanted and store.read(name, first, count):
                wanted -= 1
                yield _Stored(cell, first, count)


def _compared(cell: Cell, arrays: Arrays) -> Arrays:
    curves = {name: arrays[name] for name in tally.CURVES}
    if cell.settings.summary_only:
        curves = {name: moments[_MEAN : _MEAN + 1] for name, moments in curves.items()}
    return curves | {name: arrays[name][:, None] for name in _COUNTS if name in arrays}


def _difference(cell: Cell, first: int, stored: Arrays, fresh: Arrays) -> str | None:
    """Say where a chunk that was run again departs from the stored one, if it does."""
    table = _ROUNDING if cell.holds_user_code else _ROUNDING_OF_BUILT_INS
    rounding = table[cell.settings.precision]
    again = _compared(cell, fresh)
    for name, old in _compared(cell, stored).items():
        scale = np.where(np.isfinite(old), np.abs(old), 0).max(1, keepdims=True)
        if name == "suboptimality":  # which is all rounding for the optimal gain
            scale = np.maximum(scale, rounding * cell.scene.best.cost)
        allowed = 0 if name in _COUNTS else rounding * scale
        differs = ~np.isclose(again[name], old, rtol=0, atol=allowed, equal_nan=True)
        if differs.any():
            row = differs.any(1).argmax()
            column = np.flatnonzero(differs[row])[-1]
            who = f"the seeds from {first}" if cell.settings.summary_only else f"seed {first + row}"
            return (
                f"for {who}, {name} is stored as {old[row, column]:.8g} and is now "
                f"{again[name][row, column]:.8g}"
            )
    return None


def _verify(store: Store, chunks: list[_Stored], workers: Workers, size: int) -> str | None:
    """Run stored chunks again, and describe the first difference."""
    cells = {stored.cell.name: stored.cell for stored in chunks}
    shared = {name: workers.share([cell]) for name, cell in cells.items()}
    tasks = ((shared[cell.name], *seeds, size, chunk.unwatched) for cell, *seeds in chunks)
    results: Any = workers.in_order(chunk.compute, tasks)
    with closing(results):
        for (cell, first, count), (fresh,) in zip(chunks, results, strict=True):
            stored = store.read(cell.name, first, count)
            difference = _difference(cell, first, stored, fresh) if stored else None
            if difference:
                kind = cell.controller.run_traits().name
                cause = "Your code" if cell.holds_user_code else "What jaxlqr computes"
                return f"with {kind}, {difference}. {cause} has changed since it was stored"
    return None


def _only_reads(store: Store, job: Job, demand: Demand) -> bool:
    """Say whether the job has built-in controllers only, and the folder has all its seeds."""

    def is_whole(name: str) -> bool:
        reached = 0
        for first, count in sorted(store.spans(name)):
            if first == reached and store.read(name, first, count):
                reached += count
        return reached == demand.max_seeds

    return all(not cell.holds_user_code and is_whole(name) for name, cell in job.distinct.items())


def take_up(
    store: Store, job: Job, demand: Demand, workers: Workers, size: int, *, force: bool
) -> None:
    """Claim a folder for a job. Refuse one of another computation, or with `force` clear it."""
    signs = _signs(job)
    try:
        store.resume(corrected=job.corrected)
    except InputError:
        if not force:
            raise
        store.clear()
    if _only_reads(store, job, demand):  # so whoever adds to it later still has to check it
        signs["versions"] = store.signs.get("versions")
        difference = None
    else:
        difference = _verify(store, list(_to_run_again(store, job, signs)), workers, size)
    if difference:
        if not force:
            raise store.refusal(difference)
        store.clear()
    store.claim(signs)
