"""`summarize`: one row of figures for each controller."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr.core.errors import warn
from jaxlqr.report import aborts, cells
from jaxlqr.report.statistics import ordered
from jaxlqr.runner import growth
from jaxlqr.runner.tally import STATUSES

_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_ADVICE = {
    "diverged": "so the mean is inf. Turn the guard on, or lengthen the warm-up",
    "stalled": "so the mean is unknown (NaN). Raise step_budget, or shorten the horizon",
    "failed": "so the mean is unknown (NaN). The controller or its hint returned NaN",
}


def quantiles(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Return quantiles over axis 0. A seed without a number counts as worse than all others."""
    return np.quantile(ordered(values), levels, axis=0, method="inverted_cdf")


def _warn(name: str, cell: xr.Dataset, summary: xr.Dataset, seeds: int) -> None:
    prefix, last = f"{name}: " if name else "", summary.isel(time=-1)
    for note in aborts.notes(cell, summary):
        warn(prefix + note)
    for status, advice in _ADVICE.items():
        if count := last.status_count.sel(status=status).item():
            warn(
                f"{prefix}{count:,} of {seeds:,} seeds {status}, {advice}. finite_mean leaves "
                "them out."
            )
    if count := last.warming_count.item():
        warn(f"{prefix}{count:,} of {seeds:,} seeds were still in their warm-up at the end.")
    mean, std, top = (last[f"pseudo_regret_{k}"].item() for k in ("mean", "std", "finite_max"))
    counted = aborts.rare_regret(cell, last.status_count.sel(status="aborted").item()) is None
    if counted and 0 < mean < math.inf and (std > 3 * mean or top > max(0.1 * seeds, 5) * mean):
        warn(
            f"{prefix}a few seeds dominate the mean: the largest makes up "
            f"{top / (seeds * mean):.0%} "
            "of it, so its interval may be too narrow. Read the median and the share of aborts."
        )


def _row(name: str, cell: xr.Dataset, variable: str, confidence: float) -> dict[str, Any]:
    summary = cells.summarised(cell)
    last, seeds = summary.isel(time=-1), int(summary.status_count.sum())
    _warn(name, cell, summary, seeds)
    mean = aborts.mean_of(cell, summary, variable, confidence)
    row = {"time": last.time.item(), "seeds": seeds}
    row |= {k: v[-1] for k, v in zip(("mean", "stderr", "ci_low", "ci_high"), mean, strict=True)}
    row |= {
        "finite_mean": last[f"{variable}_finite_mean"].item(),
        "after_warmup": aborts.mean_of(cell, summary, "added_regret", confidence).value[-1],
    }
    if cells.has_seeds(cell):
        found = quantiles(cell[variable].isel(time=-1).values, list(_QUANTILES.values()))
        row |= dict(zip(_QUANTILES, found, strict=True))
    alpha, error = math.nan, math.nan
    if bounds := cells.windows(cell):
        errors = summary.gain_std.values / math.sqrt(seeds)
        gains = summary.gain_mean.values
        if (
            rare := aborts.rare_regret(cell, last.status_count.sel(status="aborted").item())
        ) is not None:
            curve = aborts.mean_of(cell, summary, "pseudo_regret", confidence).value
            gains = growth.gains(curve[None], bounds)[0]
            errors = np.hypot(errors, growth.gains((rare[1:2] + rare[2:]) / 4, bounds)[0])
        alpha, error = growth.exponent(cell.time.values[list(bounds)], gains, errors)
    row |= {"exponent": alpha, "exponent_stderr": error}
    row |= dict(zip(STATUSES, summary.status_count.values / seeds, strict=True))
    row |= {"leapt": last.leapt_mean.item()}
    if "trips_mean" in last:
        row |= {"trips": last.trips_mean.item()}
    if "risk_kind" in cell:
        row |= {
            name: cell[name].values.flat[-1]
            for name in ("risk_probability", "risk_regret", "risk_kind")
        }
    return row


def summarize(
    runs: xr.Dataset, *, variable: str = "pseudo_regret", confidence: float = 0.95
) -> pd.DataFrame:
    """Tabulate regret at the last checkpoint, with a row per controller and point of a sweep.

    `variable` is "pseudo_regret", which has the mean of "regret" with far less noise, or "regret".
    `exponent` is the late growth of the mean pseudo-regret: 0 for log T, ½ for √T, and NaN if
    the run is too short to tell. The columns named after statuses are shares of the seeds.
    If the result has a risk, the mean and its interval include aborts too rare to be seen.
    """
    cells.check_variable(variable)
    points, rows = [], []
    for point, cell in cells.each_cell(runs):
        points.append(point)
        rows.append(_row(cells.label(point), cell, variable, confidence))
    table = pd.DataFrame([point | row for point, row in zip(points, rows, strict=True)])
    return table.set_index(list(points[0])) if points[0] else table
