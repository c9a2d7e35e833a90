"""The `run` command."""

import itertools
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import fields
from jaxlqr.cli import output, summaries
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.cluster import Cluster, local_cluster
from jaxlqr.execution.workers import Workers
from jaxlqr.report.cells import cell_dims
from jaxlqr.report.plotting import plot
from jaxlqr.results.folder import PICTURE, RUNS, TABLE, FolderTakenError
from jaxlqr.simulation.job import Demand, make_job
from jaxlqr.simulation.simulate import running
from jaxlqr.study.study import Study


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


def _report(study: Study, runs: xr.Dataset, folder: Path) -> None:
    summaries.write_csv(summaries.show(runs), folder / TABLE)
    plot(
        runs,
        folder / PICTURE,
        against_time=len(cell_dims(runs)) > 3,
        statistic=study.statistic if "seed" in runs.dims else "mean",
    )
    output.say(f"Wrote {RUNS}, {TABLE} and {PICTURE} to {folder}")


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

    stem = re.sub(r"[^\w-]", "_", name)
    numbered = (
        Path("jaxlqr-results", stem if k == 1 else f"{stem}-{k}") for k in itertools.count(1)
    )
    with _workers(threads, count, scheduler) as workers:
        for folder in numbered if out is None else [out]:
            try:
                with running(job, demand, workers, folder, force, progress=True) as runs:
                    _report(study, runs, folder)
                return
            except FolderTakenError:
                if out is not None:
                    raise
