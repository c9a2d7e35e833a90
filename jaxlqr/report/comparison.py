"""`compare`: a ranking of controllers that ran on the same noise."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr._base.errors import InputError
from jaxlqr.report import advice, cells
from jaxlqr.report.intervals import half_width


class _Entry(NamedTuple):
    """A controller's regret by seed and checkpoint: as it was, and with aborts counted by risk."""

    seen: np.ndarray
    counted: np.ndarray
    rare: advice.RareRegret  # zeros, where no risk counts


def _entry(cell: xr.Dataset, variable: str) -> _Entry:
    seen = cell[variable].transpose("seed", "time").values
    aborted = cell.abort_time.values > 0
    rare = advice.rare_regret(cell, aborted.sum())
    if rare is None:
        zeros = np.zeros(seen.shape[1])
        return _Entry(seen, seen, advice.RareRegret(zeros, zeros, zeros))
    calm = np.where(aborted[:, None], seen[~aborted].mean(0), seen)
    return _Entry(seen, calm + rare.added, rare)


def _pair(
    names: tuple[str, str], one: _Entry, other: _Entry, times: np.ndarray, confidence: float
) -> dict[str, Any]:
    first = one.counted
    second = other.counted
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = second - first
        gap = gaps.mean(0)
        std = gaps.std(0, ddof=1) if len(gaps) > 1 else math.nan
        margin = half_width(std, len(gaps), confidence) + 0 * gap
        rare = advice.RareRegret(
            added=other.rare.added - one.rare.added,
            less=np.hypot(other.rare.less, one.rare.more),
            more=np.hypot(other.rare.more, one.rare.less),
        )
    low, high = advice.interval(gap, margin, rare, confidence)
    ahead = low > 0
    last_change = np.flatnonzero(np.r_[True, ~ahead])[-1]
    since = int(times[last_change]) if ahead[-1] else None
    lost = [
        name
        for name, v in zip(names, (first, second), strict=True)
        if not np.isfinite(v[:, -1]).all()
    ]
    if lost:
        verdict = f"no verdict: some seeds of {' and '.join(lost)} have no finite regret"
    else:
        lead = f'"{names[0]}" has less regret than "{names[1]}"'
        verdict = f"{lead}, and is ahead from T = {since:,}" if since else "cannot be told apart"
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

    A sweep gets one ranking for each of its points. If the result has a risk, means and intervals
    include it.

    Args:
        runs: A result of `simulate` or `load`. It needs two or more controllers, and every seed.
        variable: "pseudo_regret", the default, which has the mean of regret with far less noise, or
            "regret".
        confidence: The level of each interval, which holds for that one pair; 0.95.

    Returns:
        A DataFrame with a row for each pair. `difference` is the extra regret of the other
        controller, the `rival`, with an interval that is paired seed by seed. `wins` is the share
        of seeds on which the first is better, and `ahead_from` the step from which it stays clearly
        better.

    Raises:
        InputError: If the result has one controller, or only a summary.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> named = {"hint": learner, "none": controllers.certainty_equivalent(-0.4)}
        >>> runs = jaxlqr.simulate(plant, named, 1e5, 64)
        >>> jaxlqr.compare(runs)[["controller", "rival"]].values.tolist()
        [['hint', 'none']]
    """
    cells.check_variable(variable)
    if "controller" not in cells.cell_dims(runs) or runs.sizes["controller"] < 2:
        raise InputError("compare needs two or more controllers. Give simulate a dict of them.")
    if not cells.has_seeds(runs):
        raise InputError("Paired intervals need every seed. Run again without summary_only.")
    rows = []
    for point, _ in cells.each_cell(runs.isel(controller=0)):
        regret = [_entry(cell, variable) for _, cell in cells.each_cell(runs.sel(point))]
        names = runs.controller.values.tolist()
        means = [e.counted[:, -1].mean() for e in regret]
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
