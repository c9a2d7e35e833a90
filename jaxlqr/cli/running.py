"""The `run` command."""

import dataclasses
import itertools
import math
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from jaxlqr.cli import output, tables
from jaxlqr.core import checks
from jaxlqr.core.errors import InputError
from jaxlqr.core.node import fields
from jaxlqr.engine.plan import Plan
from jaxlqr.report.cells import cell_dims
from jaxlqr.report.plotting import plot
from jaxlqr.runner import chunk
from jaxlqr.runner.cluster import Cluster, local_cluster
from jaxlqr.runner.job import Demand, Job, Settings, make_job
from jaxlqr.runner.simulate import run_job
from jaxlqr.runner.workers import Workers
from jaxlqr.storage.folder import PICTURE, RUNS, TABLE, FolderTakenError
from jaxlqr.study.study import Study

_PILOT_STEPS = 20_000
_LONG_SECONDS = 30


@contextmanager
def _workers(threads: int | None, count: int | None, scheduler: str | None) -> Iterator[Workers]:
    if sum(option is not None for option in (threads, count, scheduler)) > 1:
        raise InputError("Give one of --threads, --workers and --scheduler.")
    if count is None and scheduler is None:
        yield Workers(threads)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs Dask. In the jaxlqr checkout, run: pip install '.[cluster]'"
        ) from None
    with ExitStack() as stack:
        if scheduler is None:
            cluster = local_cluster(checks.whole("--workers", count))
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(Client(scheduler, timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        yield Cluster(client)


def _duration(seconds: float) -> str:
    units = (
        ("years", 31_557_600),
        ("days", 86_400),
        ("hours", 3_600),
        ("minutes", 60),
        ("seconds", 1),
    )
    name, size = next(unit for unit in units if seconds >= 2 * unit[1] or unit[1] == 1)
    return f"{seconds / size:,.0f} {name}"


def _forecast(job: Job, seeds: int, workers: Workers, size: int) -> None:
    """Time a short stretch of a long stepped run, and say how long the whole will take."""
    cells, horizon = list(job.distinct.values()), job.settings.horizon
    if (
        job.settings.method != "step"
        or len(cells) * max(seeds, size) * horizon * sum(cells[0].shape) < 1e10
    ):
        return
    steps, chunks, seconds = min(horizon, _PILOT_STEPS), math.ceil(seeds / size), []
    brief = dataclasses.replace(job.settings, summary_only=False)
    for cell in cells[:8]:
        played = np.r_[1, cell.plan.end[:-1]] <= steps
        end, update, slot = (part[played] for part in cell.plan)
        plan = Plan(np.minimum(end, steps + 1), update, np.r_[slot[:-1], 0])
        pilot = workers.share([dataclasses.replace(cell, plan=plan, settings=brief)])
        for _ in range(2):  # the first call compiles the very program that the run will use
            started = time.perf_counter()
            workers.result(workers.submit(chunk.compute, pilot, 0, size, size, chunk.unwatched))
        seconds.append(time.perf_counter() - started)
    total = (
        float(np.mean(seconds)) * horizon / steps * math.ceil(len(cells) * chunks / workers.count)
    )
    if total > _LONG_SECONDS:
        output.complain(
            "Note",
            f"stepping all seeds will take about {_duration(total)}. With --method leap, the "
            "time hardly grows with the horizon.",
        )


def run(
    study: Study,
    name: str,
    out: Path | None,
    force: bool,
    threads: int | None,
    count: int | None,
    scheduler: str | None,
) -> None:
    """Simulate a study into a folder, and report on it."""
    counts = {key: value for key, value in study.settings.items() if key in fields(Demand)}
    settings = Settings(**{k: v for k, v in study.settings.items() if k not in counts})
    demand = Demand(**counts)
    job = make_job(study.plant, study.controllers, study.sweep, settings, demand.max_seeds)

    def finish(runs: xr.Dataset) -> None:
        tables.write_csv(tables.show(runs), folder / TABLE)
        plot(
            runs,
            folder / PICTURE,
            against_time=len(cell_dims(runs)) > 3,
            statistic=study.statistic if "seed" in runs.dims else "mean",
        )
        output.say(f"Wrote {RUNS}, {TABLE} and {PICTURE} to {folder}")

    stem = re.sub(r"[^\w-]", "_", name)
    numbered = (
        Path("jaxlqr-results", stem if k == 1 else f"{stem}-{k}") for k in itertools.count(1)
    )
    with _workers(threads, count, scheduler) as workers:
        for folder in numbered if out is None else [out]:
            try:
                run_job(
                    job,
                    demand,
                    workers,
                    folder,
                    force=force,
                    progress=True,
                    before=lambda size: _forecast(job, demand.seeds, workers, size),
                    after=finish,
                )
                return
            except FolderTakenError:
                if out is not None:
                    raise
