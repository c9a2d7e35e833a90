"""What aborts mean for a mean: those that the seeds showed, and those too rare for them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr.controllers.common.contract import CAUSES
from jaxlqr.report.intervals import half_width
from jaxlqr.simulation import tails
from jaxlqr.simulation.with_risk import unseen_regret

_ENOUGH = 30  # aborts seen, from which the seeds speak for themselves
_REMEDIES = {
    "gain": "lengthen the warm-up, or raise gain_bound",
    "state": "lengthen the warm-up (see choose_warmup), or raise state_bound",
    "no solution": "lengthen the warm-up, or check the hint",
}
_HOLDS = {
    "too early": "the horizon ends before the first full update",
    "no gain": "the learner found no gain that the guard allows",
    "unstable": "the new gain might not stabilize the plant, for all that the data tell",
    "no cheaper": "K0 is as good as the data can tell",
}


class Mean(NamedTuple):
    """By checkpoint: a mean, its standard error, and its interval."""

    value: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray


class RareRegret(NamedTuple):
    """By checkpoint: what aborts add to a mean, and how much less or more that may be, at 95%."""

    added: np.ndarray
    less: np.ndarray
    more: np.ndarray

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of `added`, whose interval is about four of them wide."""
        return (self.less + self.more) / 4


def has_risk(cell: xr.Dataset) -> bool:
    """Say whether a cell's risk was computed."""
    return "risk_kind" in cell and bool(cell.risk_kind.item())


def rare_regret(cell: xr.Dataset, aborted: int) -> RareRegret | None:
    """Return what aborts add by the risk, unless the seeds that aborted speak for themselves.

    An upper bound adds nothing, and widens the interval.
    """
    if not has_risk(cell) or aborted >= min(_ENOUGH, cell.attrs.get("seeds", _ENOUGH) / 2):
        return None
    added, low, high = (cell[f"risk_regret{end}"].values for end in ("", "_low", "_high"))
    if cell.risk_kind.item() != "estimate":
        if aborted:
            return None
        added = np.zeros_like(low)
    with np.errstate(invalid="ignore"):
        return RareRegret(*np.nan_to_num([added, added - low, high - added], posinf=np.inf))


def mean_of(cell: xr.Dataset, summary: xr.Dataset, series: str, confidence: float) -> Mean:
    """Return the mean of a series of regret. With a risk, aborts count by it, and not twice."""
    seeds = int(summary.status_count.sum())
    aborted = int(summary.status_count.sel(status="aborted"))
    mean = summary[f"{series}_mean"].values
    std = summary[f"{series}_std"].values
    rare = rare_regret(cell, aborted)
    if rare is not None and aborted:
        with np.errstate(invalid="ignore"):
            mean = mean + (summary.calm_regret_mean - summary.pseudo_regret_mean).values
        std = std if series == "regret" else summary.calm_regret_std.values
        seeds = seeds - aborted
    if tails.is_heavy_cell(cell):
        std = np.full_like(std, np.nan)
    error = std / np.sqrt(seeds)
    margin = half_width(std, seeds, confidence)
    if rare is None:
        return Mean(mean, error, mean - margin, mean + margin)
    mean = mean + rare.added
    low, high = interval(mean, margin, rare, confidence)
    return Mean(mean, np.hypot(error, rare.stderr), low, high)


def interval(
    mean: np.ndarray, margin: np.ndarray, rare: RareRegret, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of an interval that allows for the seeds' margin and for the risk's."""
    many = 10**6  # seeds, at which Student's quantile is the normal one
    scale = half_width(1, many, confidence) / half_width(1, many, 0.95)
    with np.errstate(invalid="ignore"):
        low = mean - np.hypot(margin, rare.less * min(scale, 1))
        high = mean + np.hypot(margin, rare.more * scale)
    return low, high


def _seen(cell: xr.Dataset, summary: xr.Dataset, seeds: int, aborted: int) -> str:
    text = f"{aborted:,} of {seeds:,} seeds aborted, and played K0 from then on"
    if "seed" in cell.dims:
        text += f", half of them by step {np.median(cell.abort_time[cell.abort_time > 0]):,.0f}"
    elif "abort_step_finite_mean" in summary:
        text += f", on average at step {summary.abort_step_finite_mean.item():,.0f}"
    counts = summary.reason_count.to_series() if "reason_count" in summary else {}
    causes = [f"in {k:,} {CAUSES[reason]}" for reason, k in counts.items() if k]
    if not causes:
        return (
            f'{text}. Use start="safe" (--start safe), set recover=True, or lengthen the warm-up.'
        )
    remedy = _REMEDIES[pd.Series(counts).idxmax()]
    reasons = "; ".join(causes)
    return f'{text}: {reasons}. Use start="safe" (--start safe), set recover=True, or {remedy}.'


def _stayed(summary: xr.Dataset, seeds: int) -> list[str]:
    """Say how many seeds of a safe start never left K0, and why."""
    counts = summary.hold_count.to_series() if "hold_count" in summary else {}
    reasons = [f"in {k:,} {_HOLDS[reason]}" for reason, k in counts.items() if k]
    if not reasons:
        return []
    stayed = int(summary.hold_count.sum())
    return [
        f"in {stayed:,} of {seeds:,} seeds the data never justified leaving K0: "
        f"{'; '.join(reasons)}."
    ]


def _fell_back(summary: xr.Dataset, seeds: int, aborted: int) -> list[str]:
    """Count the trips that a seed outlived, under a safe start or on a plant that is not ideal."""
    has_reference = "reference_lost_mean" in summary
    if not (has_reference or "hold_count" in summary):
        return []
    trips = round(summary.trips_mean.item() * seeds) - aborted
    if trips <= 0:
        return []
    text = (
        f"the guard tripped {trips:,} time{'s' * (trips > 1)} in {seeds:,} seeds. Each time K0 was "
        "played until the next update, and the seed still counts as ok."
    )
    if has_reference:
        text += " On this plant K0 may not bring the state back: read peak_state and the quantiles."
    return [text]


def _rejected(summary: xr.Dataset, seeds: int) -> list[str]:
    if "hint_rejection_time_finite_count" not in summary:
        return []
    ever = summary.hint_rejection_time_finite_count.item()
    if not ever:
        return []
    first_step = summary.hint_rejection_time_finite_mean.item()
    standing = round(summary.hint_rejected_mean.item() * seeds)
    if not standing:
        return []  # a test at the level 1/τ rejects a right hint now and then, for one epoch
    return [
        f"the data contradict the hint in {standing:,} of {seeds:,} seeds at the end. It was "
        f"rejected at some time in {ever:,}, first at step {first_step:,.0f} on average."
    ]


def references_lost(summary: xr.Dataset, seeds: int) -> int:
    """Return the number of seeds on which the reference controller diverged."""
    share = summary.reference_lost_mean.item() if "reference_lost_mean" in summary else 0
    return round(share * seeds)


def notes(cell: xr.Dataset, summary: xr.Dataset) -> list[str]:
    """Say why and when seeds aborted, and whether the mean can be trusted."""
    seeds = int(summary.status_count.sum())
    aborted = int(summary.status_count.sel(status="aborted"))
    found = [_seen(cell, summary, seeds, aborted)] if aborted else []
    found += (
        _stayed(summary, seeds) + _fell_back(summary, seeds, aborted) + _rejected(summary, seeds)
    )
    if tails.is_heavy_cell(cell):
        found.append(tails.NO_INTERVAL)
    lost = references_lost(summary, seeds)
    if lost:
        found.append(
            f"the reference controller itself diverged, or met a NaN, in {lost:,} of {seeds:,} "
            "seeds. Regret has no meaning there, so they count as failed and the mean is NaN. "
            "Raise the limit, or lower the noise."
        )
    mean = summary.pseudo_regret_mean[-1].item()
    error = summary.pseudo_regret_std[-1].item()
    if not has_risk(cell):
        # A result without `can_abort` has an abort cost of zero where no seed can.
        cost = float(cell.get("abort_cost", 0)) if cell.get("can_abort", True) else 0
        added = unseen_regret(cost, cell.time[-1].item(), seeds, error / seeds**0.5)
        if added:
            found.append(
                f"{seeds:,} seeds are too few to trust the mean of {mean:.3g}: aborts that are too "
                f'rare for them to show could add {added:.1g}. Use start="safe", which never '
                "aborts, or count such aborts with risk=True (--risk)."
            )
    elif cell.risk_kind.item() == "stuck":
        found.append("the search for rare aborts failed, so they only widen the mean's interval.")
    elif cell.risk_reason.item() == "diverged" and cell.risk_kind.item() == "estimate":
        chance = cell.risk_probability.item()
        found.append(
            f"a seed diverges with chance {chance:.2g}, so the mean is inf. Turn the guard on."
        )
    return found
