"""`compare`: a ranking of controllers that ran on the same noise."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtr

from jaxlqr._base.errors import InputError, warn
from jaxlqr.report import cells
from jaxlqr.report.means import RareRegret, interval, rare_regret
from jaxlqr.report.statistics import half_width
from jaxlqr.simulation import tails


class _Entry:
    """A controller's regret by seed and checkpoint: `seen`, and with aborts `counted` by risk."""

    def __init__(self, cell: cells.CellResult, variable: str) -> None:
        has_aborted = cell.data.abort_time.values > 0
        self.name = cell.point["controller"]
        self.aborted = int(has_aborted.sum())
        self.is_heavy = cell.is_heavy
        self.seen = self.counted = cell.data[variable].transpose("seed", "time").values
        rare = rare_regret(cell, self.aborted)
        if rare:
            calm = np.where(has_aborted[:, None], self.seen[~has_aborted].mean(0), self.seen)
            self.counted = calm + rare.added
        self.rare = rare or RareRegret(*np.zeros((3, self.seen.shape[1])))


def _on_the_seeds(one: _Entry, other: _Entry, confidence: float) -> tuple[str | None, str]:
    """Return the controller that wins clearly more seeds, if one does, and a clause that says so.

    This is the sign test, which holds whatever the tails. A seed without a number is lost.
    """
    first, second = (np.where(np.isnan(e.seen[:, -1]), np.inf, e.seen[:, -1]) for e in (one, other))
    wins = {one.name: int(np.sum(first < second)), other.name: int(np.sum(second < first))}
    behind, ahead = sorted(wins, key=wins.__getitem__)
    if 2 * bdtr(wins[behind], wins[behind] + wins[ahead], 0.5) > 1 - confidence:
        return None, "neither is clearly ahead on the seeds"
    return ahead, f'"{ahead}" is ahead on {wins[ahead]:,} of {len(first):,} seeds'


def _verdict(one: _Entry, other: _Entry, since: int | None, confidence: float) -> str:
    """Say what the means show, and what the seeds show where that is more, or something else."""
    leader, on_seeds = _on_the_seeds(one, other, confidence)
    lost = [e.name for e in (one, other) if not np.isfinite(e.counted[:, -1]).all()]
    if lost:
        verdict = f"no verdict: some seeds of {' and '.join(lost)} have no finite regret"
        return f"{verdict}, so the mean is not settled; {on_seeds}"
    if since:
        ahead = f'"{one.name}" has less regret than "{other.name}", and is ahead from T = {since:,}'
        return f"{ahead} in the mean, but {on_seeds}" if leader == other.name else ahead
    causes = [f'{e.aborted:,} of "{e.name}" aborted' for e in (one, other) if e.aborted]
    if one.is_heavy or other.is_heavy:
        causes.append("no interval holds under this noise")
    if not (leader or causes):
        return "cannot be told apart"
    verdict = f"{on_seeds}, {'but' if leader else 'and'} the mean is not settled"
    return f"{verdict}: {'; '.join(causes) or 'its interval includes zero'}"


def _pair(one: _Entry, other: _Entry, times: np.ndarray, confidence: float) -> dict[str, Any]:
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = other.counted - one.counted
        gap = gaps.mean(0)
        has_spread = len(gaps) > 1 and not (one.is_heavy or other.is_heavy)
        std = gaps.std(0, ddof=1) if has_spread else math.nan
        margin = half_width(std, len(gaps), confidence) + 0 * gap
        rare = RareRegret(
            added=other.rare.added - one.rare.added,
            less=np.hypot(other.rare.less, one.rare.more),
            more=np.hypot(other.rare.more, one.rare.less),
        )
    low, high = interval(gap, margin, rare, confidence)
    ahead = low > 0
    last_change = np.flatnonzero(np.r_[True, ~ahead])[-1]
    since = int(times[last_change]) if ahead[-1] else None
    return {
        "difference": gap[-1],
        "ci_low": low[-1],
        "ci_high": high[-1],
        "wins": np.mean(one.seen[:, -1] < other.seen[:, -1]),
        "distinguishable": bool(ahead[-1]),
        "ahead_from": since,
        "verdict": _verdict(one, other, since, confidence),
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
        better. Where the interval does not settle the mean, the `verdict` says why, and which
        controller is ahead on the seeds.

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
    if "seed" not in runs.dims:
        raise InputError("Paired intervals need every seed. Run again without summary_only.")
    rows = []
    for point, group in cells.groups(runs, ["controller"]):
        entries = [_Entry(cell, variable) for cell in group]
        if any(entry.is_heavy for entry in entries):
            warn(f"{cells.label(point)}: {tails.NO_INTERVAL}" if point else tails.NO_INTERVAL)
        means = [e.counted[:, -1].mean() for e in entries]
        for (rank, a), (rival_rank, b) in itertools.combinations(
            enumerate(np.argsort(means, kind="stable"), 1), 2
        ):
            row = {
                "rank": rank,
                "controller": entries[a].name,
                "mean": means[a],
                "rival_rank": rival_rank,
                "rival": entries[b].name,
                "rival_mean": means[b],
            }
            rows.append(point | row | _pair(entries[a], entries[b], runs.time.values, confidence))
    return cells.named_after(variable, pd.DataFrame(rows).astype({"ahead_from": "Int64"}))
