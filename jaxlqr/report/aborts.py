"""What aborts mean for a mean: those that the seeds showed, and those too rare for them."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxlqr.controllers.base import CAUSES
from jaxlqr.report.intervals import half_width
from jaxlqr.runner.rare import unseen_regret

_ENOUGH = 30  # aborts seen, from which the seeds speak for themselves
_REMEDIES = {
    "gain": "lengthen the warm-up, or raise gain_bound",
    "state": "lengthen the warm-up (see choose_warmup), or raise state_bound",
    "no solution": "lengthen the warm-up, or check the hint",
}


class Mean(NamedTuple):
    """By checkpoint: a mean, its standard error, and its interval."""

    value: Any
    stderr: Any
    low: Any
    high: Any


def has_risk(cell: xr.Dataset) -> bool:
    """Say whether a cell's risk was computed."""
    return "risk_kind" in cell and bool(cell.risk_kind.item())


def rare_regret(cell: xr.Dataset, aborted: int) -> np.ndarray | None:
    """Return what aborts add, and how much less or more it may be, if that replaces those seen.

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
        return np.nan_to_num(np.stack([added, added - low, high - added]), posinf=np.inf)


def mean_of(cell: xr.Dataset, summary: xr.Dataset, series: str, confidence: float) -> Mean:
    """Return the mean of a series of regret. With a risk, aborts count by it, and not twice."""
    seeds, aborted = (
        int(summary.status_count.sum()),
        int(summary.status_count.sel(status="aborted")),
    )
    mean, std = summary[f"{series}_mean"].values, summary[f"{series}_std"].values
    rare = rare_regret(cell, aborted)
    if rare is not None and aborted:
        with np.errstate(invalid="ignore"):
            mean = mean + (summary.calm_regret_mean - summary.pseudo_regret_mean).values
        std, seeds = std if series == "regret" else summary.calm_regret_std.values, seeds - aborted
    error, margin = std / np.sqrt(seeds), half_width(std, seeds, confidence)
    if rare is None:
        return Mean(mean, error, mean - margin, mean + margin)
    return widened(Mean(mean + rare[0], error, margin, margin), rare[1], rare[2], confidence)


def widened(mean: Mean, less: Any, more: Any, confidence: float) -> Mean:
    """Join a mean's margins, given in place of its interval, with a risk's 95% margins."""
    scale = half_width(1, 10**6, confidence) / half_width(1, 10**6, 0.95)
    with np.errstate(invalid="ignore"):
        return Mean(
            mean.value,
            np.hypot(mean.stderr, (less + more) / 4),
            mean.value - np.hypot(mean.low, less * min(scale, 1)),
            mean.value + np.hypot(mean.high, more * scale),
        )


def _seen(cell: xr.Dataset, summary: xr.Dataset, seeds: int, aborted: int) -> str:
    text = f"{aborted:,} of {seeds:,} seeds aborted, and played K0 from then on"
    if "seed" in cell.dims:
        text += f", half of them by step {np.median(cell.abort_time[cell.abort_time > 0]):,.0f}"
    elif "abort_step_finite_mean" in summary:
        text += f", on average at step {summary.abort_step_finite_mean.item():,.0f}"
    counts = summary.reason_count.to_series() if "reason_count" in summary else {}
    if not (causes := [f"in {k:,} {CAUSES[reason]}" for reason, k in counts.items() if k]):
        return f"{text}. Lengthen the warm-up, or set recover=True."
    remedy = _REMEDIES[max(counts.items(), key=lambda item: item[1])[0]]
    return f"{text}: {'; '.join(causes)}. Set recover=True, or {remedy}."


def notes(cell: xr.Dataset, summary: xr.Dataset) -> list[str]:
    """Say why and when seeds aborted, and whether the mean can be trusted."""
    seeds, aborted = (
        int(summary.status_count.sum()),
        int(summary.status_count.sel(status="aborted")),
    )
    found = [_seen(cell, summary, seeds, aborted)] if aborted else []
    mean, error = summary.pseudo_regret_mean[-1].item(), summary.pseudo_regret_std[-1].item()
    if not has_risk(cell):
        cost = cell.abort_cost.item() if "abort_cost" in cell else 0
        if added := unseen_regret(cost, cell.time[-1].item(), seeds, error / seeds**0.5):
            found.append(
                f"{seeds:,} seeds cannot vouch for the mean of {mean:.3g}: aborts too rare for "
                f"them to show could add {added:.1g}. Run with risk=True (--risk), or recover=True."
            )
    elif cell.risk_kind.item() == "stuck":
        found.append("the search for rare aborts failed, so they only widen the mean's interval.")
    elif cell.risk_reason.item() == "diverged" and cell.risk_kind.item() == "estimate":
        chance = cell.risk_probability.item()
        found.append(
            f"a seed diverges with chance {chance:.2g}, so the mean is inf. Turn the guard on."
        )
    return found
