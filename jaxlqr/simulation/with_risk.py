"""The risk of rare aborts as part of a result, and whether a result needs it."""

from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.execution.workers import Workers
from jaxlqr.rare_events.risk import Assessment, assess, is_assessable
from jaxlqr.results import tally
from jaxlqr.simulation.job import Job

_ORDINARY = 10**6  # steps, up to which a run is taken at its word
_NEGLIGIBLE = 1e-3  # of the mean regret


def unseen_regret(abort_cost: float, horizon: int, seeds: int, error: float) -> float:
    """Return what one abort among the seeds would add, if that outweighs their error, or else 0."""
    added = abort_cost * horizon / seeds
    return added if horizon > _ORDINARY and added > error else 0.0


def _final_error(cell: xr.Dataset, seeds: int) -> float:
    if "seed" in cell.dims:
        return tally.statistics(tally.moments(cell.pseudo_regret[:, -1].values))["std"] / seeds**0.5
    return cell.pseudo_regret_std[-1].item() / seeds**0.5


def _variables(assessment: Assessment) -> dict[str, Any]:
    """Return one cell's risk, by the names that it has in a result."""
    risk = assessment.risk
    low, high = risk.probability_interval
    return {
        "risk_probability": risk.probability,
        "risk_probability_low": low,
        "risk_probability_high": high,
        "risk_regret": assessment.added.value,
        "risk_regret_low": assessment.added.low,
        "risk_regret_high": assessment.added.high,
        "risk_update": risk.update,
        "risk_step": risk.step,
        "risk_reason": risk.reason,
        "risk_kind": risk.kind,
    }


def _blank(name: str, like: Any) -> Any:
    """Return what a cell holds where its risk was not computed."""
    blanks = {"risk_update": 0, "risk_step": 0, "risk_reason": "", "risk_kind": ""}
    return blanks.get(name, np.full(np.shape(like), np.nan))


def with_risk(
    runs: xr.Dataset, job: Job, workers: Workers, *, everywhere: bool, progress: bool
) -> xr.Dataset:
    """Add each cell's risk: everywhere, or only where its seeds are too few to trust their mean."""
    dims = runs.first_update.dims
    shape = runs.first_update.shape
    seeds = runs.attrs["seeds"]
    times = job.settings.times
    found: dict[str, dict[str, Any]] = {}
    for place, cell, pair in zip(np.ndindex(shape), job.cells, job.pairs, strict=True):
        error = _final_error(runs.isel(dict(zip(dims, place, strict=True))), seeds)
        is_unseen = cell.can_abort and unseen_regret(cell.abort_cost, times[-1], seeds, error)
        wanted = everywhere or is_unseen
        if not is_assessable(*pair):
            continue  # where the risk was asked for, this was refused before the run
        if wanted and cell.name not in found:
            plant, controller = pair
            assessment = assess(
                plant,
                controller,
                times[-1],
                times,
                seed=job.settings.seed,
                negligible=_NEGLIGIBLE,
                progress=progress,
                workers=workers,
            )
            found[cell.name] = _variables(assessment)
    if not found:
        return runs

    variables = {}
    for name, like in next(iter(found.values())).items():
        blank = _blank(name, like)
        values = [found[cell.name][name] if cell.name in found else blank for cell in job.cells]
        own_dims = ("time",) if np.ndim(like) else ()
        variables[name] = (*dims, *own_dims), np.reshape(values, shape + np.shape(like))
    return runs.assign(variables)
