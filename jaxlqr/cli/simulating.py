"""The `run` command."""

import itertools
import re
from pathlib import Path

import xarray as xr

from jaxlqr._base.errors import InputError
from jaxlqr._base.node import fields
from jaxlqr.cli import output, summaries
from jaxlqr.cli.clusters import client_for
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.cluster import workers_for
from jaxlqr.report.cells import cell_dims
from jaxlqr.report.plotting import plot
from jaxlqr.results.folder import PICTURE, RUNS, TABLE, FolderTakenError
from jaxlqr.simulation.job import Demand, make_job
from jaxlqr.simulation.simulate import running
from jaxlqr.study.study import Study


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
    if sum(option is not None for option in (threads, count, scheduler)) > 1:
        raise InputError("Give one of --threads, --workers and --scheduler.")
    counts = {key: value for key, value in study.settings.items() if key in fields(Demand)}
    settings = Settings(**{k: v for k, v in study.settings.items() if k not in counts})
    demand = Demand(**counts)
    job = make_job(study.plant, study.controllers, study.sweep, settings, demand.max_seeds)

    stem = re.sub(r"[^\w-]", "_", name)
    numbered = (
        Path("jaxlqr-results", stem if k == 1 else f"{stem}-{k}") for k in itertools.count(1)
    )
    with client_for(count, scheduler) as client, workers_for(client, threads) as workers:
        for folder in numbered if out is None else [out]:
            try:
                with running(job, demand, workers, folder, force, progress=True) as runs:
                    _report(study, runs, folder)
                return
            except FolderTakenError:
                if out is not None:
                    raise
