"""Flips that are too rare for the seeds to measure: the error that they add, and the warnings."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlqr._base.errors import warn
from jaxlqr._base.types import AnyArray
from jaxlqr.controllers.learning.options import GUARD_BOUNDS
from jaxlqr.gradients.jumps import Jumps, effective_count
from jaxlqr.gradients.samples import Sample
from jaxlqr.gradients.window import Arrays, Parameter
from jaxlqr.loop.state import Status
from jaxlqr.rare_events.risk import Risk

_FEW = 10  # events, below which their spread tells little
_ENOUGH = 30  # that the advised number of seeds would show
# A count's interval reaches further up than its spread says: as if so many more had been seen.
_UNSEEN = 2


class Slack(NamedTuple):
    """Errors that the spread of the seeds does not show."""

    errors: Arrays
    seeds_needed: float  # to measure the flips; 0 if these seeds do


def mean_and_error(values: AnyArray) -> tuple[Any, Any]:
    """Return the mean over seeds, and its standard error."""
    with np.errstate(invalid="ignore"):
        return values.mean(0), values.std(0, ddof=1) / math.sqrt(len(values))


def is_unusual(sample: Sample) -> np.ndarray:
    """Say which seeds aborted, stopped, or took another branch than the most common one."""
    branches, counts = np.unique(sample.branch, return_counts=True)
    return (sample.outcome.status != Status.OK) | (sample.branch != branches[counts.argmax()])


def warn_of_lost_seeds(sample: Sample) -> None:
    """Count the seeds that have no gradient."""
    lost = np.sum(sample.outcome.status > Status.ABORTED)
    if lost:
        warn(
            f"{lost:,} of {len(sample.regret):,} seeds have no finite regret. The gradient leaves "
            "them out."
        )


def _unseen_jump(sample: Sample, jumps: Jumps, risk: Risk | None) -> float:
    """Return the size of a jump that the seeds may have missed.

    That is the largest that they show, or the regret of a branch that few of them take.
    """
    finite = np.isfinite(sample.regret)
    unusual = is_unusual(sample) & finite
    if jumps.largest:
        return jumps.largest
    if 0 < unusual.sum() < min(_FEW, finite.sum()):
        usual = np.median(sample.regret[finite & ~unusual])
        return max(jumps.missed, float(np.abs(sample.regret[unusual] - usual).max()))
    return 0.0 if risk and jumps.may_abort else jumps.missed  # the search knows aborts better


def _rounded(seeds: float) -> str:
    return f"{float(f'{seeds:.1g}'):,.0f}" if seeds < 1e7 else f"{seeds:.0e}"


def _by_flips(sample: Sample, jumps: Jumps, names: Iterable[Any], risk: Risk | None) -> Slack:
    finite = np.isfinite(sample.regret)
    size = math.sqrt(_UNSEEN) * _unseen_jump(sample, jumps, risk) / finite.sum()
    errors = {key: size * factor for key, factor in jumps.window.per_unit().items()}
    flips = effective_count(jumps.changes)
    seen = {key: mean_and_error(sample.gradients[key][finite])[1] for key in names}
    if flips < _FEW and any(np.any(errors[key] > seen[key] / 2) for key in seen):
        return Slack(errors, finite.sum() * _ENOUGH / max(flips, 1))
    return Slack({key: error * bool(flips) for key, error in errors.items()}, 0)


def _with_risk(slack: Slack, sample: Sample, scales: Arrays, risk: Risk | None) -> Slack:
    if risk is None or risk.kind == "bound":
        return slack
    # In a Gaussian tail, log p changes by 2 log p as the noise grows e-fold.
    change = abs(risk.regret) * 2 * max(-math.log(risk.probability), 1)
    if not change > mean_and_error(sample.regret[np.isfinite(sample.regret)])[1] / 2:
        return slack
    errors = {
        key: np.hypot(slack.errors[key], change / np.where(scale > 0, scale, math.inf))
        for key, scale in scales.items()
    }
    return Slack(errors, max(slack.seeds_needed, _ENOUGH / risk.probability))


def slack_of(
    sample: Sample, jumps: Jumps, parameters: Mapping[Any, Parameter], risk: Risk | None = None
) -> Slack:
    """Return the errors that rare flips add to these parameters, and warn where they are large."""
    window = jumps.window
    if jumps.largest == math.inf:
        warn(
            "Regret jumps or is lost at this very point, for many seeds at once, so it has no "
            "derivative here, and the errors are inf. Move the parameters a little."
        )
        return Slack({key: np.full(v.shape, math.inf) for key, v in window.values.items()}, 0)
    by_flips = _by_flips(sample, jumps, parameters, risk)
    errors, needed = _with_risk(by_flips, sample, window.scales, risk)
    count = len(sample.regret)
    for key, parameter in parameters.items():
        is_held = (window.steps[key] == 0) & np.isfinite(window.values[key])
        if parameter.allowed.threshold and not errors[key].any():  # its slope is all jumps
            errors[key] = np.full_like(errors[key], math.inf)
            chance = risk.probability if risk and parameter.name in GUARD_BOUNDS else 1 / count
            needed = max(needed, _ENOUGH / chance)
        elif jumps.largest and is_held.any():
            errors[key] = np.where(is_held, math.inf, errors[key])
            warn(
                f"{parameter.name} is singular, so some of its entries cannot move both ways. "
                "Their gradients lack the jumps, and their errors are inf."
            )
    if needed:
        is_known = jumps.largest or (risk and risk.kind == "estimate")
        warn(
            f"Decisions flip too rarely for {count:,} seeds to measure the jumps of the regret, so "
            "the gradient may lack them, and its errors are widened. It would take "
            f"{'about' if is_known else 'at least'} {_rounded(needed)} seeds."
        )
    return Slack(errors, float(needed))
