"""A mean over seeds and its interval, with the aborts that are too rare for the seeds to show."""

from typing import NamedTuple

import numpy as np

from jaxlqr.report.cells import CellResult
from jaxlqr.report.statistics import half_width

_ENOUGH = 30  # aborts seen, from which the seeds speak for themselves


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


def rare_regret(cell: CellResult, aborted: int) -> RareRegret | None:
    """Return what aborts add by the risk, unless the seeds that aborted speak for themselves.

    An upper bound adds nothing, and widens the interval.
    """
    if not cell.risk_kind or aborted >= min(_ENOUGH, cell.data.attrs.get("seeds", _ENOUGH) / 2):
        return None
    added, low, high = (cell.data[f"risk_regret{end}"].values for end in ("", "_low", "_high"))
    if cell.risk_kind != "estimate":
        if aborted:
            return None
        added = np.zeros_like(low)
    with np.errstate(invalid="ignore"):
        return RareRegret(*np.nan_to_num([added, added - low, high - added], posinf=np.inf))


def mean_of(cell: CellResult, series: str, confidence: float) -> Mean:
    """Return the mean of a series of regret. With a risk, aborts count by it, and not twice."""
    summary = cell.summary
    seeds = cell.seeds
    aborted = cell.counts["aborted"]
    mean = summary[f"{series}_mean"].values
    std = summary[f"{series}_std"].values
    rare = rare_regret(cell, aborted)
    if rare is not None and aborted:
        with np.errstate(invalid="ignore"):
            mean = mean + (summary.calm_regret_mean - summary.pseudo_regret_mean).values
        std = std if series == "regret" else summary.calm_regret_std.values
        seeds = seeds - aborted
    if cell.is_heavy:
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
