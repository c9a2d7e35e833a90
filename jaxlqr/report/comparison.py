"""`compare`: a ranking of controllers that ran on the same noise."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr.core.errors import InputError
from jaxlqr.report import aborts, cells
from jaxlqr.report.intervals import half_width


class _Entry(NamedTuple):
    """A controller's regret by seed and checkpoint: as it was, and with aborts counted by risk."""

    seen: np.ndarray
    counted: np.ndarray
    margins: np.ndarray  # how much less, or more, the risk may add


def _entry(cell: xr.Dataset, variable: str) -> _Entry:
    seen, aborted = cell[variable].transpose("seed", "time").values, cell.abort_time.values > 0
    if (rare := aborts.rare_regret(cell, aborted.sum())) is None:
        return _Entry(seen, seen, np.zeros((2, seen.shape[1])))
    return _Entry(
        seen, np.where(aborted[:, None], seen[~aborted].mean(0), seen) + rare[0], rare[1:]
    )


def _pair(
    names: tuple[str, str], one: _Entry, other: _Entry, times: np.ndarray, confidence: float
) -> dict[str, Any]:
    first, second = one.counted, other.counted
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = second - first
        gap, std = gaps.mean(0), gaps.std(0, ddof=1) if len(gaps) > 1 else math.nan
        margin = half_width(std, len(gaps), confidence) + 0 * gap
    less, more = np.hypot(other.margins, one.margins[::-1])
    *_, low, high = aborts.widened(aborts.Mean(gap, 0, margin, margin), less, more, confidence)
    ahead = low > 0
    since = int(times[np.flatnonzero(np.r_[True, ~ahead])[-1]]) if ahead[-1] else None
    if lost := [
        name
        for name, v in zip(names, (first, second), strict=True)
        if not np.isfinite(v[:, -1]).all()
    ]:
        verdict = f"no verdict: some seeds of {' and '.join(lost)} have no finite regret"
    else:
        verdict = f"ahead from T = {since:,}" if since else "cannot be told apart"
    return {
        "difference": gap[-1],
        "ci_low": low[-1],
        "ci_high": high[-1],
        "wins": np.mean(one.seen[:, -1] < other.seen[:, -1]),
        "distinguishable": bool(ahead[-1]),
        "ahead_from": since,
        "verdict": verdict,
    }


def compare(
    runs: xr.Dataset, *, variable: str = "pseudo_regret", confidence: float = 0.95
) -> pd.DataFrame:
    """Rank the controllers by mean regret, and compare each with every one ranked below it.

    `difference` is the rival's extra regret at the last checkpoint. Its interval is paired, seed
    by seed, and holds for that one pair. `wins` is the share of seeds on which the controller is
    better, and `ahead_from` the checkpoint from which the interval stays above zero. A sweep gets
    one ranking for each of its points. If the result has a risk, means and intervals include it.
    """
    cells.check_variable(variable)
    if "controller" not in cells.cell_dims(runs) or runs.sizes["controller"] < 2:
        raise InputError("compare needs two or more controllers. Give simulate a dict of them.")
    if not cells.has_seeds(runs):
        raise InputError("Paired intervals need every seed. Run again without summary_only.")
    rows = []
    for point, _ in cells.each_cell(runs.isel(controller=0)):
        regret = [_entry(cell, variable) for _, cell in cells.each_cell(runs.sel(point))]
        names, means = runs.controller.values.tolist(), [e.counted[:, -1].mean() for e in regret]
        for (rank, a), (rival_rank, b) in itertools.combinations(
            enumerate(np.argsort(means, kind="stable"), 1), 2
        ):
            row = {
                "rank": rank,
                "controller": names[a],
                "mean": means[a],
                "rival_rank": rival_rank,
                "rival": names[b],
                "rival_mean": means[b],
            }
            rows.append(
                point
                | row
                | _pair((names[a], names[b]), regret[a], regret[b], runs.time.values, confidence)
            )
    return pd.DataFrame(rows).astype({"ahead_from": "Int64"})
