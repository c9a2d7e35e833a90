"""Results as xarray Datasets."""

import functools
import json
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.controllers.base import REASONS
from jaxlqr.runner import tally
from jaxlqr.runner.job import Job
from jaxlqr.runner.tally import STATUSES, Arrays
from jaxlqr.storage import files
from jaxlqr.storage.runs import WORDS

# A variable's dimensions within one cell, and its values.
Variables = dict[str, tuple[tuple[str, ...], Any]]
SUMMARY_COORDS = {"status": list(STATUSES), "reason": list(REASONS[1:])}


@functools.cache
def _versions() -> dict[str, str]:
    return {f"{k}_version": metadata.version(k) for k in ("jaxlqr", "jax", "jaxlib", "numpy")}


def seed_variables(seeds: Arrays) -> Variables:
    """Name the dimensions of one cell's per-seed arrays."""
    named = seeds | {name: np.array(WORDS[name])[seeds[name]] for name in WORDS.keys() & seeds}
    return {name: (("seed", "time")[: value.ndim], value) for name, value in named.items()}


def summary_variables(tallied: Arrays) -> Variables:
    """Read one cell's tally out as variables."""
    return {
        f"{name}_{statistic}": (dims, value)
        for name, dims in tally.SERIES.items()
        for statistic, value in tally.statistics(tallied[name]).items()
    } | {
        "status_count": (("status",), tallied["status_count"]),
        "reason_count": (("reason",), tallied["reason_count"]),
        "warming_count": ((), tallied["warming_count"]),
    }


def stack_cells(
    cells: list[Variables], coords: dict[str, Any], inner: Any, attrs: Any
) -> xr.Dataset:
    """Lay cells out over the coordinates. Each cell is emptied as it is copied, to save memory."""
    shape, variables = tuple(map(len, coords.values())), {}
    for name, (dims, like) in list(cells[0].items()):
        values = np.stack([cell.pop(name)[1] for cell in cells])
        variables[name] = (*coords, *dims), values.reshape(shape + np.shape(like))
    return xr.Dataset(variables, coords | inner, attrs)


def make_dataset(job: Job, seeds: int, found: dict[str, Variables]) -> xr.Dataset:
    """Assemble a job's result from the variables of its distinct cells."""
    cells = [
        found[cell.name]
        | {
            "optimal_cost": ((), np.mean(cell.world.best.cost)),
            "first_update": ((), cell.first_update),
            "epoch_ratio": ((), cell.epoch_ratio),
            "abort_cost": ((), cell.abort_cost),
        }
        for cell in job.cells
    ]
    found.clear()
    settings = job.settings
    inner = SUMMARY_COORDS if settings.summary_only else {"seed": np.arange(seeds)}
    plain = {name: getattr(settings, name) for name in ("horizon", "seed", "method", "precision")}
    attrs = (
        files.stamp("runs")
        | _versions()
        | plain
        | {"seeds": seeds, "study": json.dumps(job.record)}
    )
    return stack_cells(cells, job.coords, {"time": settings.times} | inner, attrs)
