"""`compare`: a ranking of controllers that ran on the same noise."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtr

from jaxlqr._base.errors import InputError, warn
from jaxlqr.report import advice, cells
from jaxlqr.report.intervals import half_width
from jaxlqr.simulation import tails


class _Entry(NamedTuple):
    """A controller's regret by seed and checkpoint: as it was, and with aborts counted by risk."""

    seen: np.ndarray
    counted: np.ndarray
    rare: advice.RareRegret  # zeros, where no risk counts
    aborted: int  # seeds
    is_heavy: bool  # so that no interval holds for its mean


def _entry(cell: xr.Dataset, variable: str) -> _Entry:
    seen = cell[variable].transpose("seed", "time").values
    aborted = cell.abort_time.values > 0
    rare = advice.rare_regret(cell, aborted.sum())
    facts = int(aborted.sum()), tails.is_heavy_cell(cell)
    if rare is None:
        zeros = np.zeros(seen.shape[1])
        return _Entry(seen, seen, advice.RareRegret(zeros, zeros, zeros), *facts)
    calm = np.where(aborted[:, None], seen[~aborted].mean(0), seen)
    return _Entry(seen, calm + rare.added, rare, *facts)


def _on_the_seeds(pair: dict[str, _Entry], confidence: float) -> tuple[str | None, str]:
    """Return the controller that wins clearly more seeds, if one does, and a clause that says so.

    This is the sign test, which holds whatever the tails. A seed without a number is lost.
    """
    first, second = (
        np.where(np.isnan(e.seen[:, -1]), np.inf, e.seen[:, -1]) for e in pair.values()
    )
    wins = dict(zip(pair, (int(np.sum(first < second)), int(np.sum(second < first))), strict=True))
    behind, ahead = sorted(wins, key=wins.__getitem__)
    if 2 * bdtr(wins[behind], wins[behind] + wins[ahead], 0.5) > 1 - confidence:
        return None, "neither is clearly ahead on the seeds"
    return ahead, f'"{ahead}" is ahead on {wins[ahead]:,} of {len(first):,} seeds'


def _verdict(pair: dict[str, _Entry], since: int | None, confidence: float) -> str:
    """Say what the means show, and what the seeds show where that is more, or something else."""
    first, second = pair
    leader, on_seeds = _on_the_seeds(pair, confidence)
    lost = [name for name, entry in pair.items() if not np.isfinite(entry.counted[:, -1]).all()]
    if lost:
        verdict = f"no verdict: some seeds of {' and '.join(lost)} have no finite regret"
        return f"{verdict}, so the mean is not settled; {on_seeds}"
    if since:
        verdict = f'"{first}" has less regret than "{second}", and is ahead from T = {since:,}'
        return f"{verdict} in the mean, but {on_seeds}" if leader == second else verdict
    causes = [f'{e.aborted:,} of "{name}" aborted' for name, e in pair.items() if e.aborted]
    if any(entry.is_heavy for entry in pair.values()):
        causes.append("no interval holds under this noise")
    if not (leader or causes):
        return "cannot be told apart"
    verdict = f"{on_seeds}, {'but' if leader else 'and'} the mean is not settled"
    return f"{verdict}: {'; '.join(causes) or 'its interval includes zero'}"


def _pair(pair: dict[str, _Entry], times: np.ndarray, confidence: float) -> dict[str, Any]:
    one, other = pair.values()
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = other.counted - one.counted
        gap = gaps.mean(0)
        has_spread = len(gaps) > 1 and not (one.is_heavy or other.is_heavy)
        std = gaps.std(0, ddof=1) if has_spread else math.nan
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
    return {
        "difference": gap[-1],
        "ci_low": low[-1],
        "ci_high": high[-1],
        "wins": np.mean(one.seen[:, -1] < other.seen[:, -1]),
        "distinguishable": bool(ahead[-1]),
        "ahead_from": since,
        "verdict": _verdict(pair, since, confidence),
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
    if not cells.has_seeds(runs):
        raise InputError("Paired intervals need every seed. Run again without summary_only.")
    rows = []
    for point, _ in cells.each_cell(runs.isel(controller=0)):
        regret = [_entry(cell, variable) for _, cell in cells.each_cell(runs.sel(point))]
        names = runs.controller.values.tolist()
        if any(entry.is_heavy for entry in regret):
            warn(f"{cells.label(point)}: {tails.NO_INTERVAL}" if point else tails.NO_INTERVAL)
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
            pair = {names[a]: regret[a], names[b]: regret[b]}
            rows.append(point | row | _pair(pair, runs.time.values, confidence))
    return cells.named_after(variable, pd.DataFrame(rows).astype({"ahead_from": "Int64"}))
