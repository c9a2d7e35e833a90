"""What a plot draws: a statistic of a variable over the seeds, and the band around it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, unknown
from jaxlqr.report import cells
from jaxlqr.report.cells import CellResult
from jaxlqr.report.means import Mean, mean_of, rare_regret
from jaxlqr.report.statistics import STATISTICS, gamma_low, half_width, quantiles_of, robust
from jaxlqr.results import tally

_CONFIDENCE = 0.95
_FAR = 4  # standard deviations, which noise seldom reaches
_ERRORS = {"suboptimality": "suboptimality", "model_error": "model error"}
_NAMES = cells.REGRETS | _ERRORS


class Curve(NamedTuple):
    """A line and its band, over time or over a swept parameter."""

    x: np.ndarray
    middle: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True)
class Quantity:
    """What is drawn of each cell.

    Attributes:
        variable: Its name in the result.
        name: Its name on an axis.
        statistic: The line, as a key of `STATISTICS`.
        quantiles: The ends of the band, or None for the line's confidence interval.
        after_warmup: Count only the pseudo-regret since each seed's warm-up.
    """

    variable: str
    name: str
    statistic: str
    quantiles: tuple[float, float] | None
    after_warmup: bool = False

    @property
    def is_regret(self) -> bool:
        """Whether it is a regret, to which rare aborts add."""
        return self.variable in cells.REGRETS

    @property
    def series(self) -> str:
        """Its name in a tally."""
        return "added_regret" if self.after_warmup else self.variable


def _check_variable(runs: xr.Dataset, variable: Any) -> None:
    if not isinstance(variable, str):
        raise InputError(
            f"variable must be a name, but it is a {type(variable).__name__}. Add a curve of your "
            'own to the result first: plot(runs.assign(mine=...), variable="mine").'
        )
    if "seed" not in runs.dims:
        if variable not in _NAMES:
            refusal = unknown("variable", variable, _NAMES)
            raise InputError(f"{refusal} Any other needs every seed: run without summary_only.")
        return
    curves = [
        str(name)
        for name, values in runs.data_vars.items()
        if set(values.dims) - set(cells.cell_dims(runs)) == {"seed", "time"}
        and values.dtype.kind in "biuf"
    ]
    if variable in runs and variable not in curves:
        raise InputError(
            f"{variable!r} is no curve: it must hold a real number for each seed and time. The "
            f"choices are: {', '.join(curves)}."
        )
    if variable not in curves:
        raise unknown("variable", variable, curves)


def _checked_quantiles(quantiles: Any) -> tuple[float, float]:
    ends = checks.array("quantiles", quantiles)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1] <= 1:
        raise InputError(
            "quantiles must be two numbers from 0 to 1, the lower first, such as (0.05, 0.95), but "
            f"it is {quantiles!r:.60}."
        )
    return float(ends[0]), float(ends[1])


def checked_quantity(runs: xr.Dataset, variable: str, statistic: str, quantiles: Any) -> Quantity:
    """Return what the user asked for, if the result holds it."""
    _check_variable(runs, variable)
    if statistic not in STATISTICS:
        raise unknown("statistic", statistic, STATISTICS)
    if quantiles is not None:
        quantiles = _checked_quantiles(quantiles)
    if "seed" not in runs.dims and (quantiles or statistic != "mean"):
        wanted = "A band of quantiles" if quantiles else f"The {statistic}"
        raise InputError(f"{wanted} needs every seed. Run again without summary_only.")
    name = _NAMES.get(variable) or str(runs[variable].attrs.get("long_name", variable))
    return Quantity(variable, name, statistic, quantiles)


def _values(cell: CellResult, quantity: Quantity) -> np.ndarray:
    """Return the variable, by seed and checkpoint."""

    def read(name: str) -> np.ndarray:
        return cell.data[name].transpose("seed", ...).values.astype(float)

    if quantity.after_warmup:
        seeds = {name: read(name) for name in ("pseudo_regret", "warmup_regret", "warmup_steps")}
        return tally.added_regret(seeds, cell.data.time.values)
    if quantity.variable == "model_error":  # in which a lost seed keeps its last number
        return np.where(np.isfinite(read("pseudo_regret")), read("model_error"), np.nan)
    return read(quantity.variable)


def _moments(cell: CellResult, quantity: Quantity) -> tuple[np.ndarray, ...]:
    """Return the seeds' mean, their standard deviation and the largest, by checkpoint."""
    names = "mean", "std", "finite_max"
    if "seed" in cell.data.dims:
        found = tally.statistics(tally.moments(_values(cell, quantity)))
        return tuple(found[name] for name in names)
    is_whole = np.isfinite(cell.summary.pseudo_regret_mean.values)
    return tuple(np.where(is_whole, cell.summary[f"{quantity.series}_{k}"], np.nan) for k in names)


def _mean(cell: CellResult, quantity: Quantity) -> Mean:
    """Return the mean and Student's interval. Only a regret's includes the risk of rare aborts."""
    if quantity.is_regret:
        return mean_of(cell, quantity.series, _CONFIDENCE)
    mean, std, _ = _moments(cell, quantity)
    if cell.is_heavy:
        std = np.full_like(std, np.nan)
    margin = half_width(std, cell.seeds, _CONFIDENCE)
    return Mean(mean, std / np.sqrt(cell.seeds), mean - margin, mean + margin)


def _calm_std(cell: CellResult, quantity: Quantity) -> np.ndarray | float:
    """Return the spread of the seeds that never tripped the guard, as far as the result tells."""
    if "seed" not in cell.data.dims:
        return cell.summary.calm_regret_std.values if quantity.is_regret else 0.0
    is_calm = ((cell.data.abort_time == 0) & (cell.data.get("trips", 0) == 0)).values
    return _values(cell, quantity)[is_calm].std(0, ddof=1) if is_calm.sum() > 1 else np.nan


def _is_dominated(cell: CellResult, quantity: Quantity) -> np.ndarray | bool:
    """Say, by checkpoint, whether the spread is that of a few costly seeds, where the guard trips.

    It is if those that tripped make most of the variance, or if one lies far above all the rest.
    """
    summary = cell.summary
    may_be_negative = "reference_lost_mean" in summary and quantity.variable not in _ERRORS
    if may_be_negative or not (cell.counts["aborted"] or cell.total("trips")):
        return False
    mean, std, largest = _moments(cell, quantity)
    found = (std**2 > 2 * _calm_std(cell, quantity) ** 2) | (largest > mean + _FAR * std)
    if quantity.variable == "regret":  # whose variance is pseudo-regret's and that of its own noise
        found &= std**2 < 2 * summary.pseudo_regret_std.values**2
    return found


def _lower_end(cell: CellResult, quantity: Quantity, mean: Mean) -> np.ndarray:
    """Return the interval's lower end: the gamma's, where a few trips have made Student's wide."""
    # The risk has a lopsided interval of its own, which stands while it is above zero.
    has_risk = quantity.is_regret and rare_regret(cell, cell.counts["aborted"]) is not None
    is_wide = (mean.value > 0) & (mean.low < (0 if has_risk else mean.value / 2))
    # What the risk adds to the error above the mean says nothing of how low the mean may be.
    error = np.minimum(mean.stderr, (mean.value - mean.low) / 1.96) if has_risk else mean.stderr
    is_skewed = is_wide & _is_dominated(cell, quantity)
    return np.where(is_skewed, gamma_low(mean.value, error, _CONFIDENCE), mean.low)


def band(cell: CellResult, quantity: Quantity) -> np.ndarray:
    """Return the line and the ends of its band, by checkpoint.

    What is not finite is NaN, and so is left blank, except that a band may have no upper end.
    """
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        if quantity.statistic == "mean":
            mean = _mean(cell, quantity)
            middle, low, high = mean.value, _lower_end(cell, quantity, mean), mean.high
        else:
            middle, low, high = robust(_values(cell, quantity), quantity.statistic)
    if quantity.quantiles:
        low, high = quantiles_of(_values(cell, quantity), quantity.quantiles)
    middle, low = np.where(np.isfinite([middle, low]), [middle, low], np.nan)
    return np.stack([middle, low, high])


def _along(group: list[CellResult], dim: str) -> tuple[np.ndarray, list[CellResult]]:
    """Return a swept parameter's values and their cells, in rising order if they are numbers."""
    x = np.array([cell.data[dim].values for cell in group])
    order = np.argsort(x) if x.dtype.kind in "fi" else np.arange(len(x))
    return x[order], [group[k] for k in order]


def curve(group: list[CellResult], swept: list[str], quantity: Quantity) -> Curve:
    """Return the last checkpoint against the swept parameter, or else one cell against time."""
    if swept:
        x, group = _along(group, swept[0])
        return Curve(x, *np.transpose([band(cell, quantity)[:, -1] for cell in group]))
    (cell,) = group
    times = cell.data.time.values
    shown = times >= (cell.data.first_update.item() if quantity.after_warmup else 0)
    return Curve(times[shown], *band(cell, quantity)[:, shown])


def least_curve(runs: xr.Dataset, swept: list[str]) -> np.ndarray | None:
    """Return c·√t at the points of the curves, or None unless they all have one c at each."""
    if "least_regret" not in runs:
        return None
    groups = [group for _, group in cells.groups(runs, swept)]
    if swept:
        groups = [_along(group, swept[0])[1] for group in groups]
    c = np.array([[cell.data.least_regret.item() for cell in group] for group in groups])
    rounding = 1e-3 if runs.attrs.get("precision") == "float32" else 1e-6
    if not np.isfinite(c).any() or not np.allclose(c, c[0], rounding, 0, equal_nan=True):
        return None
    times = runs.time.values.astype(float)
    return c[0] * np.sqrt(times[-1] if swept else times)
