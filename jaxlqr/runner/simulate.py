"""`simulate`: many seeds of one or more controllers, in one call."""

import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from jaxlqr.controllers import Controller
from jaxlqr.core import checks
from jaxlqr.plants.population import Plants
from jaxlqr.plants.problem import Plant
from jaxlqr.runner.cluster import Cluster
from jaxlqr.runner.execute import execute
from jaxlqr.runner.job import Demand, Job, Settings, make_job
from jaxlqr.runner.progress import progress_bar
from jaxlqr.runner.rare import with_risk
from jaxlqr.runner.risk import check_assessable
from jaxlqr.runner.workers import Workers, size_chunk
from jaxlqr.storage.folder import RUNS, open_store
from jaxlqr.storage.runs import save


def simulate(
    plant: Plant | Plants | Callable[..., Plant],
    controllers: Controller | Mapping[str, Controller],
    horizon: int,
    seeds: int | None = None,
    seed: int = 0,
    times: Any = None,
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
    """Run seeds 0 … seeds−1 of each controller on the same noise, and return their regret.

    Args:
        plant: the system; or `plants.random`'s many, one for each seed; or a function of named
            parameters with defaults, which a sweep can then change as "plant.NAME".
        controllers: one controller, or a dict of them, which adds a `controller` dimension.
        horizon: T, the number of steps.
        seeds: how many independent runs: by default 1,024, or one for each plant.
        seed: picks the noise: a whole number or a JAX key. Run i depends on (seed, i) alone.
        times: the checkpoints; by default about 60, spaced by their logarithm.
        method: "step" is exact. "leap" draws long segments at once, for horizons to 1e15.
        sweep: lists of values, each a new dimension, under keys such as "plant.sigma",
            "controller.hint.decay" and "controllers.NAME.warmup".
        risk: also run `abort_risk`, so that means include aborts too rare for the seeds to show.
        summary_only: keep statistics over the seeds only, in memory that does not grow.
        target_error: add seeds until mean pseudo-regret has this relative standard error.
        max_seeds: the cap on that.
        precision: "float32" suits GPUs with slow float64, up to a horizon of 1e7.
        step_budget: under "leap", a seed that must step more than this is marked stalled.
        mixing_times: under "leap", the least L(1−ρ) of a segment that is leapt.
        out: a folder for runs.nc and finished chunks. The same call resumes or extends it.
        force: replace a different study in that folder.
        client: a `distributed.Client` whose workers run the chunks.
        threads: local threads; by default one for each core or accelerator.
        chunk_size: the seeds in one compiled call. It changes no result.
        progress: show a progress bar.
    """
    settings = Settings(
        horizon, seed, times, method, precision, summary_only, step_budget, mixing_times
    )
    if isinstance(plant, Plants):
        max_seeds = len(plant)
    seeds = (len(plant) if isinstance(plant, Plants) else 1024) if seeds is None else seeds
    demand = Demand(seeds, target_error, max_seeds, checks.flag("risk", risk))
    chunk_size = None if chunk_size is None else checks.whole("chunk_size", chunk_size)
    workers = Workers(threads) if client is None else Cluster(client)
    job = make_job(plant, controllers, sweep, settings, demand.max_seeds)
    folder = None if out is None else Path(out)
    return run_job(
        job, demand, workers, folder, force=force, chunk_size=chunk_size, progress=progress
    )


def run_job(
    job: Job,
    demand: Demand,
    workers: Workers,
    folder: Path | None,
    *,
    force: bool = False,
    chunk_size: int | None = None,
    progress: bool = False,
    before: Callable[[int], None] = lambda size: None,
    after: Callable[[xr.Dataset], None] = lambda runs: None,
) -> xr.Dataset:
    """Run a job. `before(chunk size)` and `after(result)` are called while the folder is locked."""
    for pair in job.pairs if demand.risk else ():
        check_assessable(*pair)
    size = chunk_size or size_chunk(job.cells[0], demand.max_seeds, workers.count, workers.memory())
    with (
        nullcontext()
        if folder is None
        else open_store(folder, job.record, size, force, job.corrected) as store
    ):
        before(size)
        with progress_bar("seeds", progress) as bar:
            runs = execute(job, demand, workers, size, store, bar)
        if demand.risk is not False:
            runs = with_risk(runs, job, everywhere=bool(demand.risk), progress=progress)
        if store:
            save(runs, store.folder / RUNS)
        after(runs)
    return runs
