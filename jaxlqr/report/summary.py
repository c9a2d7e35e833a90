"""`summarize`: one row of figures for each controller."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr._base.errors import warn
from jaxlqr.loop.state import STATUSES
from jaxlqr.report import cells
from jaxlqr.report.caveats import caveats
from jaxlqr.report.cells import CellResult
from jaxlqr.report.means import mean_of, rare_regret
from jaxlqr.report.statistics import ordered
from jaxlqr.results import growth

_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
# Columns, and the variables of a summary that they come from. Not every result has them all.
_EVENTS = {
    "leapt": "leapt_mean",
    "trips": "trips_mean",
    "left_K0": "leaving_time_finite_count",
    "hint_rejected": "hint_rejected_mean",
    "at_limit": "at_limit_mean",
}


def _exponent(cell: CellResult, confidence: float) -> tuple[float, float]:
    """Return the late growth exponent of the mean, and its standard error."""
    bounds = cell.windows
    if not bounds or cell.data.get("knows_horizon", False):
        return math.nan, math.nan
    added = cell.summary.window_regret_mean.values
    errors = cell.summary.window_regret_std.values / math.sqrt(cell.seeds)
    rare = rare_regret(cell, cell.counts["aborted"])
    if rare is not None:
        curve = mean_of(cell, "pseudo_regret", confidence).value
        added, rare_errors = growth.window_regrets(np.stack([curve, rare.stderr]), bounds)
        errors = np.hypot(errors, rare_errors)
    return growth.exponent(cell.data.time.values[list(bounds)], added, errors)


def _row(cell: CellResult, variable: str, confidence: float) -> dict[str, Any]:
    last = cell.summary.isel(time=-1)
    mean = mean_of(cell, variable, confidence)
    row = cell.point | {"time": last.time.item(), "seeds": cell.seeds}
    row |= {k: v[-1] for k, v in zip(("mean", "stderr", "ci_low", "ci_high"), mean, strict=True)}
    if np.isfinite(cell.data.get("least_regret", np.nan)):
        least = cell.data.least_regret.item() * math.sqrt(row["time"])
        row |= {"least": least, "over_least": row["mean"] / least if least > 0 else math.nan}
    row["finite_mean"] = last[f"{variable}_finite_mean"].item()
    row["after_warmup"] = mean_of(cell, "added_regret", confidence).value[-1]
    if "seed" in cell.data.dims:
        finals = ordered(cell.data[variable].isel(time=-1).values)
        row |= {k: np.quantile(finals, q, method="inverted_cdf") for k, q in _QUANTILES.items()}
    alpha, error = _exponent(cell, confidence)
    row |= {"exponent": alpha, "exponent_stderr": math.nan if cell.is_heavy else error}
    row |= {status: cell.counts[status] / cell.seeds for status in STATUSES}
    for column, name in _EVENTS.items():
        if name in last:
            row[column] = last[name].item() / (cell.seeds if name.endswith("count") else 1)
    for name in "risk_probability", "risk_regret", "risk_kind":
        if name in cell.data:
            row[name] = cell.data[name].values.flat[-1]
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
        growth of regret: 0 for log T, ½ for √T, and NaN if the run is too short to tell or the
        learner was told its horizon. The columns named after statuses are shares of the seeds.
        `columns.name` is the `variable`.
        `least` is the least regret without a hint, c √T, and `over_least` is the mean over it.
        They are left out unless the plant is linear and fixed.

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
    rows = []
    for cell in cells.each_cell(runs):
        name = cells.label(cell.point)
        for caveat in caveats(cell):
            warn(f"{name}: {caveat}" if name else caveat)
        rows.append(_row(cell, variable, confidence))
    table = pd.DataFrame(rows)
    dims = cells.cell_dims(runs)
    return cells.named_after(variable, table.set_index(dims) if dims else table)
