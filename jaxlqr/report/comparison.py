"""`compare`: a ranking of controllers that ran on the same noise."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr.core.errors import InputError
from jaxlqr.report import cells
from jaxlqr.report.intervals import half_width


def _pair(
    names: tuple[str, str],
    first: np.ndarray,
    second: np.ndarray,
    times: np.ndarray,
    confidence: float,
) -> dict[str, Any]:
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = second - first
        gap = gaps.mean(0)
        margin = (
            half_width(gaps.std(0, ddof=1) if len(gaps) > 1 else math.nan, len(gaps), confidence)
            + 0 * gap
        )
    ahead = gap - margin > 0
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
        "ci_low": gap[-1] - margin[-1],
        "ci_high": gap[-1] + margin[-1],
        "wins": np.mean(first[:, -1] < second[:, -1]),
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
    one ranking for each of its points.
    """
    cells.check_variable(variable)
    if "controller" not in cells.cell_dims(runs) or runs.sizes["controller"] < 2:
        raise InputError("compare needs two or more controllers. Give simulate a dict of them.")
    if not cells.has_seeds(runs):
        raise InputError("Paired intervals need every seed. Run again without summary_only.")
    rows = []
    for point, _ in cells.each_cell(runs.isel(controller=0)):
        regret = runs[variable].sel(point).transpose("controller", "seed", "time").values
        names, means = runs.controller.values.tolist(), regret[..., -1].mean(1)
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
