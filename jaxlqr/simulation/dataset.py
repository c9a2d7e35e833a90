"""Results as xarray Datasets."""

import functools
import json
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.controllers import Stepwise
from jaxlqr.controllers.contract.controller import REASONS
from jaxlqr.controllers.parts.safe_start import HOLDS
from jaxlqr.execution.cell import Cell
from jaxlqr.loop.state import STATUSES
from jaxlqr.results import files, tally
from jaxlqr.results.netcdf import WORDS
from jaxlqr.results.tally import Arrays
from jaxlqr.simulation import tails
from jaxlqr.simulation.job import Job

# A variable's dimensions within one cell, and its values.
Variables = dict[str, tuple[tuple[str, ...], Any]]
_MOST_SWITCHES = 20  # that a plot marks
# Programs and stored summaries know these variables by an older name, so a summary has both.
OLD_NAMES = {
    f"{tally.OLD_WINDOW_REGRET}_{statistic}": f"window_regret_{statistic}"
    for statistic in ("mean", "std", "finite_count", "finite_mean", "finite_max")
}


def summary_coords(variables: Variables) -> dict[str, Any]:
    """Return the coordinates of a summary's counts."""
    holds = {"hold": list(HOLDS[1:])} if "hold_count" in variables else {}
    return {"status": list(STATUSES), "reason": list(REASONS[1:])} | holds


@functools.cache
def _versions() -> dict[str, str]:
    return {f"{k}_version": metadata.version(k) for k in ("jaxlqr", "jax", "jaxlib", "numpy")}


def seed_variables(seeds: Arrays) -> Variables:
    """Name the dimensions of one cell's per-seed arrays."""
    named = seeds | {name: np.array(WORDS[name])[seeds[name]] for name in WORDS.keys() & seeds}
    return {name: (("seed", "time")[: value.ndim], value) for name, value in named.items()}


def summary_variables(tallied: Arrays) -> Variables:
    """Read one cell's tally out as variables."""
    series = tally.SERIES | {name: () for name in tally.EVENTS if name in tallied}
    holds: Variables = (
        {"hold_count": (("hold",), tallied["hold_count"])} if "hold_count" in tallied else {}
    )
    return (
        {
            f"{name}_{statistic}": (dims, value)
            for name, dims in series.items()
            for statistic, value in tally.statistics(tallied[name]).items()
        }
        | holds
        | {
            "status_count": (("status",), tallied["status_count"]),
            "reason_count": (("reason",), tallied["reason_count"]),
            "warming_count": ((), tallied["warming_count"]),
        }
    )


def _fill_in_events(cells: list[Variables]) -> None:
    """Give every cell the variables that only some controllers report."""
    every = {name: variable for cell in cells for name, variable in cell.items()}
    for cell in cells:
        for name in every.keys() - cell.keys():
            dims, like = every[name]
            blank = np.zeros_like(like) if "seed" in dims or "count" in name else like * np.nan
            if name == "leaving_time":  # a fixed start leaves K0 as its warm-up ends
                blank = np.where(cell["n_s"][1] > 0, cell["warmup_steps"][1] + 1, 0)
            cell[name] = dims, blank


def _optimal_cost(cell: Cell, seeds: int) -> np.floating:
    """Return J*, as a mean over the seeds' plants or over the steps where it is not one number."""
    costs = cell.timeline.environments.best.cost
    if not cell.timeline.changes:
        return np.atleast_1d(costs)[:seeds].mean()
    steps = np.diff(cell.timeline.starts, append=cell.settings.horizon + 1)
    return np.average(costs, weights=steps)


def _switches(job: Job) -> dict[str, Any]:
    """Return the steps at which the plant changes, unless it does so all the time."""
    timelines = [cell.timeline for cell in job.cells if cell.timeline.changes]
    steps = sorted(
        {int(t) for timeline in timelines for t in timeline.starts[1 : _MOST_SWITCHES + 2]}
    )
    return {"switches": steps} if 0 < len(steps) <= _MOST_SWITCHES else {}


def stack_cells(
    cells: list[Variables], coords: dict[str, Any], inner: dict[str, Any], attrs: dict[str, Any]
) -> xr.Dataset:
    """Lay cells out over the coordinates. Each cell is emptied as it is copied, to save memory."""
    shape = tuple(map(len, coords.values()))
    variables = {}
    for name, (dims, like) in list(cells[0].items()):
        values = np.stack([cell.pop(name)[1] for cell in cells])
        variables[name] = (*coords, *dims), values.reshape(shape + np.shape(like))
    return xr.Dataset(variables, coords | inner, attrs)


def make_dataset(job: Job, seeds: int, found: dict[str, Variables]) -> xr.Dataset:
    """Assemble a job's result from the variables of its distinct cells."""
    cells = [
        found[cell.name]
        | {
            "optimal_cost": ((), _optimal_cost(cell, seeds)),
            "first_update": ((), cell.first_update),
            "epoch_ratio": ((), cell.epoch_ratio),
            "abort_cost": ((), cell.abort_costs[:seeds].mean()),
            "least_regret": ((), cell.least_regrets[:seeds].mean()),
            "knows_horizon": ((), controller.run_traits().knows_horizon),
            "can_abort": ((), cell.can_abort),
        }
        for cell, (_, controller) in zip(job.cells, job.pairs, strict=True)
    ]
    found.clear()
    laws = [isinstance(controller, Stepwise) for _, controller in job.pairs]
    for cell, is_law in zip(cells, laws if any(laws) else (), strict=False):
        cell["stepwise"] = (), is_law
    _fill_in_events(cells)
    for cell, flag in zip(cells, tails.flags([world for world, _ in job.pairs]), strict=True):
        cell |= flag
    settings = job.settings
    inner: dict[str, Any] = {"seed": np.arange(seeds)}
    if settings.summary_only:
        inner = summary_coords(cells[0])
        for cell in cells:
            cell |= {old: cell[new] for old, new in OLD_NAMES.items()}
    plain = {name: getattr(settings, name) for name in ("horizon", "seed", "method", "precision")}
    attrs = (
        files.stamp("runs")
        | _versions()
        | plain
        | {"seeds": seeds, "study": json.dumps(job.record)}
        | _switches(job)
    )
    return stack_cells(cells, job.coords, {"time": settings.times} | inner, attrs)
