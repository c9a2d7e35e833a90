"""The risk of rare aborts as part of a result, and whether a result needs it."""

from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.runner import tally
from jaxlqr.runner.job import Job
from jaxlqr.runner.risk import assess, is_assessable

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


def with_risk(runs: xr.Dataset, job: Job, *, everywhere: bool, progress: bool) -> xr.Dataset:
    """Add each cell's risk: everywhere, or only where its seeds cannot vouch for their mean."""
    dims, shape, seeds = runs.first_update.dims, runs.first_update.shape, runs.attrs["seeds"]
    times, found = job.settings.times, dict[str, Any]()
    for place, cell, pair in zip(np.ndindex(shape), job.cells, job.pairs, strict=True):
        error = _final_error(runs.isel(dict(zip(dims, place, strict=True))), seeds)
        wanted = everywhere or unseen_regret(cell.abort_cost, times[-1], seeds, error)
        if not is_assessable(*pair):
            continue  # where the risk was asked for, this was refused before the run
        if wanted and cell.name not in found:
            options = {"seed": job.settings.seed, "negligible": _NEGLIGIBLE, "progress": progress}
            found[cell.name] = assess(*pair, times[-1], times, **options)  # type: ignore[arg-type]
    if not found:
        return runs

    def variable(read: Any, blank: Any, *inner: str) -> Any:
        values = [read(found[c.name]) if c.name in found else blank for c in job.cells]
        return (*dims, *inner), np.reshape(values, shape + np.shape(blank))

    ends = {"": 0, "_low": 1, "_high": 2}
    return runs.assign(
        {
            f"risk_probability{end}": variable(
                lambda a, k=k: (a.risk.probability, *a.risk.probability_interval)[k], np.nan
            )
            for end, k in ends.items()
        }
        | {
            f"risk_regret{end}": variable(lambda a, k=k: a.added[k], times * np.nan, "time")
            for end, k in ends.items()
        }
        | {
            f"risk_{name}": variable(lambda a, name=name: getattr(a.risk, name), blank)
            for name, blank in (("update", 0), ("step", 0), ("reason", ""), ("kind", ""))
        }
    )
