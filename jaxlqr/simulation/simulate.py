"""`simulate`: many seeds of one or more controllers, in one call."""

import dataclasses
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from jaxlqr._base import checks
from jaxlqr._base.errors import warn
from jaxlqr._base.types import ArrayLike
from jaxlqr.controllers import Controller
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.cluster import ClusterError, workers_for
from jaxlqr.execution.forecast import forecast
from jaxlqr.execution.program_text import with_text
from jaxlqr.execution.progress import progress_bar
from jaxlqr.execution.sizing import check_room, size_chunk
from jaxlqr.execution.workers import Workers
from jaxlqr.plants.population import Plants
from jaxlqr.plants.world import World
from jaxlqr.rare_events.risk import check_assessable
from jaxlqr.results.folder import RUNS, open_store
from jaxlqr.results.netcdf import save
from jaxlqr.simulation import tails
from jaxlqr.simulation.dataset import make_dataset
from jaxlqr.simulation.gather import gather
from jaxlqr.simulation.job import Demand, Job, make_job, result_bytes
from jaxlqr.simulation.resume import take_up
from jaxlqr.simulation.with_risk import with_risk

_LONG_SECONDS = 10  # a shorter run needs no forecast


def simulate(
    plant: World | Plants | Callable[..., World],
    controllers: Controller | Mapping[str, Controller],
    horizon: int,
    seeds: int | None = None,
    seed: int = 0,
    times: ArrayLike | None = None,
    method: str = "step",
    *,
    sweep: Mapping[str, Any] | None = None,
    summary_only: bool = False,
    target_error: float | None = None,
    max_seeds: int = Demand.max_seeds,
    precision: str = "float64",
    step_budget: int = Settings.step_budget,
    mixing_times: float = Settings.mixing_times,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    client: Any = None,
    threads: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
    risk: bool = False,
) -> xr.Dataset:
    """Run one or more controllers many times on the same noise, and return their regret.

    One independent run is called a seed. Seed i depends on `seed` and i alone.

    Args:
        plant: A `Plant` or an `OutputPlant`; one that saturates, bends or changes, from `plants`;
            many plants, one for each seed; or a function of named parameters with defaults, which a
            sweep changes as "plant.NAME".
        controllers: One controller, or a dict of them, which adds a `controller` dimension.
        horizon: T, the number of steps.
        seeds: How many independent runs. The default is 1,024, or one for each plant.
        seed: Picks the noise: a whole number or a JAX key; 0.
        times: The steps at which regret is recorded. The default is about 60, spaced by their
            logarithm.
        method: "step", the default, plays every step. "leap" draws long stretches at once, for
            horizons up to 1e15. "scan" is a slow and plain loop, to check the others against.
        sweep: Lists of values, each a new dimension, under keys such as "plant.sigma",
            "controller.hint.decay" and "controllers.NAME.warmup"; None.
        summary_only: Keep only statistics over the seeds, in memory that does not grow; False.
        target_error: Add seeds until mean pseudo-regret has this relative standard error; None.
        max_seeds: The cap on those seeds; a million.
        precision: "float64", the default, or "float32" for GPUs, up to a horizon of 1e7.
        step_budget: Under "leap", a seed that must step more than this is marked stalled; 1e7.
        mixing_times: Under "leap", a larger value leaps less and errs less; 400.
        out: A folder for runs.nc and finished chunks. The same call resumes or extends it; None.
        force: Replace a different study in that folder; False.
        client: A `distributed.Client` whose workers do the work; None.
        threads: Local threads. The default is one for each core or accelerator.
        chunk_size: The seeds in one compiled call. It changes no result, and is chosen by default.
        progress: Estimate the time and memory of a long run, and show a progress bar; False.
        risk: Also run `abort_risk`, so that means include aborts too rare for the seeds to show;
            False.

    Returns:
        An `xarray.Dataset`. Its curves, such as `pseudo_regret`, have the dimensions (controller,
        sweep keys, seed, time), and each seed has a `status`.

    Raises:
        InputError: If the plant cannot be stabilized, a controller does not fit it, the result
            would not fit in memory, `out` holds another computation, or JAX is asked for a GPU
            that is not there.
        OSError: If the disk is full or a cluster fails. The chunks in `out` are kept.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> named = {"hint": learner, "none": controllers.certainty_equivalent(-0.4)}
        >>> runs = jaxlqr.simulate(plant, named, 1e5, 64)
        >>> runs.pseudo_regret.dims
        ('controller', 'seed', 'time')
    """
    settings = Settings(
        horizon, seed, times, method, precision, summary_only, step_budget, mixing_times
    )
    if isinstance(plant, Plants):
        max_seeds = len(plant)
    seeds = (len(plant) if isinstance(plant, Plants) else 1024) if seeds is None else seeds
    demand = Demand(seeds, target_error, max_seeds, checks.flag("risk", risk))
    chunk_size = None if chunk_size is None else checks.whole("chunk_size", chunk_size)
    folder = None if out is None else Path(out)
    with workers_for(client, threads) as workers, _saying_how_to_resume(folder):
        job = make_job(plant, controllers, sweep, settings, demand.max_seeds)
        with running(job, demand, workers, folder, force, chunk_size, progress) as runs:
            return runs


@contextmanager
def _saying_how_to_resume(folder: Path | None) -> Iterator[None]:
    try:
        yield
    except ClusterError as error:
        advice = (
            f"Finished chunks are kept in {folder}, and the same call resumes on a sound cluster."
            if folder
            else "Nothing was kept. With out=, finished chunks are, and the same call resumes."
        )
        raise ClusterError(f"{error}. {advice}") from error.__cause__


def _announce(job: Job, demand: Demand, workers: Workers, size: int) -> None:
    """Say what a long run will take."""
    cells = list(job.distinct.values())
    kept = result_bytes(job.settings, len(job.cells) * demand.seeds)
    found = forecast(cells, demand.seeds, workers, size, kept)
    if found and found.seconds > _LONG_SECONDS:
        could_leap = not job.settings.leaps and all(cell.engine.is_linear for cell in cells)
        advice = ' With method="leap" (--method leap), the time hardly grows with the horizon.'
        print(
            f"Note: all seeds will take {found}.{advice * could_leap}", file=sys.stderr, flush=True
        )


@contextmanager
def running(
    job: Job,
    demand: Demand,
    workers: Workers,
    folder: Path | None,
    force: bool = False,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Iterator[xr.Dataset]:
    """Run a job, and yield its result. The folder stays locked within the block."""
    for pair in job.pairs if demand.risk else ():
        check_assessable(*pair)
    if demand.target_error is not None and any(tails.is_heavy(world) for world, _ in job.pairs):
        warn(f"target_error cannot be relied on. {tails.NO_INTERVAL}")
    size = chunk_size or size_chunk(
        job.cells[0], demand.max_seeds, workers.foreseen, workers.memory(), len(job.distinct)
    )
    if workers.local and workers.memory() is None:
        check_room(job.cells[0], size, workers.count)
    if folder or not workers.local:
        job = dataclasses.replace(job, cells=[with_text(cell) for cell in job.cells])
    with nullcontext() if folder is None else open_store(folder, job.record, size) as store:
        if store:
            take_up(store, job, demand, workers, size, force=force)
        if progress:
            _announce(job, demand, workers, size)
        with progress_bar("seeds", progress) as bar:
            seeds, found = gather(job, demand, workers, size, store, bar)
        runs = make_dataset(job, seeds, found)
        if demand.risk is not False:
            runs = with_risk(runs, job, workers, everywhere=bool(demand.risk), progress=progress)
        if store:
            save(runs, store.folder / RUNS)
        yield runs
