"""`summarize`: one row of figures for each controller."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr._base.errors import warn
from jaxlqr.loop.state import STATUSES
from jaxlqr.report import advice, cells
from jaxlqr.report.statistics import ordered
from jaxlqr.results import growth
from jaxlqr.simulation import tails

_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_ADVICE = {
    "diverged": "so the mean is inf. Turn the guard on, or lengthen the warm-up",
    "stalled": "so the mean is unknown (NaN). Raise step_budget, or shorten the horizon",
    "failed": "so the mean is unknown (NaN). The controller, its hint or the plant returned NaN",
}
# The columns that only some results have, and the variables of a summary that they come from.
_EVENTS = {
    "left_K0": "leaving_time_finite_count",
    "hint_rejected": "hint_rejected_mean",
    "at_limit": "at_limit_mean",
}


def quantiles(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Return quantiles over axis 0. A seed without a number counts as worse than all others."""
    return np.quantile(ordered(values), levels, axis=0, method="inverted_cdf")


def _warn(name: str, cell: xr.Dataset, summary: xr.Dataset, seeds: int) -> None:
    prefix = f"{name}: " if name else ""
    last = summary.isel(time=-1)
    for note in advice.notes(cell, summary):
        warn(prefix + note)
    for status, remedy in _ADVICE.items():
        count = last.status_count.sel(status=status).item()
        count = count - (status == "failed") * advice.references_lost(summary, seeds)
        if count:
            warn(
                f"{prefix}{count:,} of {seeds:,} seeds {status}, {remedy}. finite_mean leaves "
                "them out."
            )
    has_said_why = "hold_count" in summary and summary.hold_count.any()
    count = last.warming_count.item()
    if count and not has_said_why:
        warn(f"{prefix}{count:,} of {seeds:,} seeds were still in their warm-up at the end.")
    mean, std, top = (last[f"pseudo_regret_{k}"].item() for k in ("mean", "std", "finite_max"))
    counted = advice.rare_regret(cell, last.status_count.sel(status="aborted").item()) is None
    is_relative = "reference_lost_mean" in summary  # so its mean can lie near zero
    is_skewed = std > 3 * mean or top > max(0.1 * seeds, 5) * mean
    has_interval = not tails.is_heavy_cell(cell)
    if counted and not is_relative and 0 < mean < math.inf and is_skewed and has_interval:
        warn(
            f"{prefix}a few seeds dominate the mean: the largest makes up "
            f"{top / (seeds * mean):.0%} of it, so its interval may be too narrow. Read the median "
            "and the share of aborts."
        )


def _exponent(cell: xr.Dataset, summary: xr.Dataset, confidence: float) -> tuple[float, float]:
    """Return the late growth exponent of the mean, and its standard error."""
    bounds = cells.windows(cell)
    if not bounds:
        return math.nan, math.nan
    added = summary.window_regret_mean.values
    errors = summary.window_regret_std.values / math.sqrt(int(summary.status_count.sum()))
    rare = advice.rare_regret(cell, summary.status_count.sel(status="aborted").item())
    if rare is not None:
        curve = advice.mean_of(cell, summary, "pseudo_regret", confidence).value
        added, rare_errors = growth.window_regrets(np.stack([curve, rare.stderr]), bounds)
        errors = np.hypot(errors, rare_errors)
    return growth.exponent(cell.time.values[list(bounds)], added, errors)


def _row(name: str, cell: xr.Dataset, variable: str, confidence: float) -> dict[str, Any]:
    summary = cells.summarised(cell)
    last = summary.isel(time=-1)
    seeds = int(summary.status_count.sum())
    _warn(name, cell, summary, seeds)
    mean = advice.mean_of(cell, summary, variable, confidence)
    row = {"time": last.time.item(), "seeds": seeds}
    row |= {k: v[-1] for k, v in zip(("mean", "stderr", "ci_low", "ci_high"), mean, strict=True)}
    row |= {
        "finite_mean": last[f"{variable}_finite_mean"].item(),
        "after_warmup": advice.mean_of(cell, summary, "added_regret", confidence).value[-1],
    }
    if cells.has_seeds(cell):
        found = quantiles(cell[variable].isel(time=-1).values, list(_QUANTILES.values()))
        row |= dict(zip(_QUANTILES, found, strict=True))
    alpha, error = _exponent(cell, summary, confidence)
    row |= {"exponent": alpha, "exponent_stderr": math.nan if tails.is_heavy_cell(cell) else error}
    row |= dict(zip(STATUSES, summary.status_count.values / seeds, strict=True))
    row |= {"leapt": last.leapt_mean.item()}
    if "trips_mean" in last:
        row |= {"trips": last.trips_mean.item()}
    for column, name in _EVENTS.items():
        if name in last:
            row[column] = last[name].item() / (seeds if name.endswith("count") else 1)
    if "risk_kind" in cell:
        row |= {
            name: cell[name].values.flat[-1]
            for name in ("risk_probability", "risk_regret", "risk_kind")
        }
    return row


def summarize(
    runs: xr.Dataset, *, variable: str = "pseudo_regret", confidence: float = 0.95
) -> pd.DataFrame:
    """Tabulate regret at the last checkpoint, and warn of whatever makes it easy to misread.

    If the result has a risk, the mean and its interval include aborts too rare to be seen. Under
    Student's noise of at most 4 degrees of freedom no interval holds, and the errors are NaN.

    Args:
        runs: A result of `simulate` or `load`.
        variable: "pseudo_regret", the default, which has the mean of regret with far less noise, or
            "regret". The quantiles are of this one too: realised regret's lie much further apart.
        confidence: The level of the interval; 0.95.

    Returns:
        A DataFrame with a row for each controller and point of a sweep. `exponent` is the late
        growth of regret: 0 for log T, ½ for √T, and NaN if the run is too short to tell. The
        columns named after statuses are shares of the seeds. `columns.name` is the `variable`.

    Raises:
        InputError: If `runs` is no result of this package.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> named = {"hint": learner, "none": controllers.certainty_equivalent(-0.4)}
        >>> runs = jaxlqr.simulate(plant, named, 1e5, 64)
        >>> jaxlqr.summarize(runs)["mean"].idxmin()
        'hint'
    """
    cells.check_variable(variable)
    points = []
    rows = []
    for point, cell in cells.each_cell(runs):
        points.append(point)
        rows.append(_row(cells.label(point), cell, variable, confidence))
    table = pd.DataFrame([point | row for point, row in zip(points, rows, strict=True)])
    return cells.named_after(variable, table.set_index(list(points[0])) if points[0] else table)
