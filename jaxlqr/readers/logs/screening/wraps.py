"""The wraps of an angle or a counter: undoing them, and finding jumps that may be such."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import Range
from jaxlqr.readers.logs.screening.verdict import Verdict, impossible, kept_by
from jaxlqr.readers.logs.steps import Log, only, regress

_WITHIN = 0.65  # of the readings, which must lie within one period of the middle one
_ACROSS = 0.4  # of a period: a move whose direction is in doubt
_PERIODS = np.sort(
    [1, np.pi, 2 * np.pi, 180, 360, *10.0 ** np.arange(3, 7), *2.0 ** np.arange(8, 33)]
)
_MOST = 0.65  # of a state's range, which a wrap crosses and few other steps come near
_LOOKED_AT = 5000  # steps, in which to see whether a state's moves are of two sizes
_CLEARLY = 25.0  # twice the log of a likelihood ratio, which chance does not reach
_WRONG = 5.0  # standard errors


def _is_spike(values: np.ndarray, period: float) -> np.ndarray:
    """Say which readings lie across the circle from those on both sides, as a filler may."""
    is_new = np.r_[True, np.diff(values) != 0]
    moves = np.abs((np.diff(values[is_new]) / period + 0.5) % 1 - 0.5)
    is_far = np.pad(moves > _ACROSS, 2)
    return (~is_far[:-3] & is_far[1:-2] & is_far[2:-1] & ~is_far[3:])[np.cumsum(is_new) - 1]


def unwrapped(log: Log, periods: Any) -> Log:
    """Undo the wraps of the states whose periods are given by name."""
    if not isinstance(periods, Mapping):
        raise InputError(
            f'wraps gives each state\'s period by its name, as in {{"heading": 360}}, but it is '
            f"{periods!r:.60}."
        )
    both = np.stack([log.x, log.next_x], axis=1)
    for name, given in periods.items():
        if name not in log.states:
            raise unknown("state in wraps:", name, log.states)
        period = float(Range(0, np.inf, strict=True).check(f"The period of {name}", given))
        k = log.states.index(name)
        values = both[:, :, k].flatten()
        middle = np.quantile(values, 0.5, method="lower")
        is_real = np.abs(values - middle) <= 1.01 * period  # a filler stays, to be named as it is
        if np.mean(is_real) < _WITHIN:
            raise InputError(
                f"{name} runs from {values.min():.6g} to {values.max():.6g}, so it does not wrap "
                f"at a period of {period:.6g}. Give the period in the column's own unit."
            )
        is_real[is_real] = ~_is_spike(values[is_real], period)  # it could add a turn to the rest
        smooth = np.unwrap(values[is_real], period=period)
        centre = middle if log.operating_point is None else log.operating_point.x[k]
        values[is_real] = smooth - period * np.round((np.median(smooth) - centre) / period)
        both[:, :, k] = values.reshape(-1, 2)
    return dataclasses.replace(log, x=both[:, 0], next_x=both[:, 1])


class Jumps(NamedTuple):
    """The steps at which a state crosses its whole range."""

    state: int
    steps: np.ndarray
    period: float
    is_usual: bool  # whether that is the period of some angle or counter


def _jumps_of(log: Log, k: int, is_real: np.ndarray) -> Jumps | None:
    ends = np.stack([log.x[is_real, k], log.next_x[is_real, k]])
    span = np.ptp(ends) if ends.size else 0
    moves = np.abs(ends[1] - ends[0])
    is_jump = moves > _MOST * span
    if (
        not 0 < is_jump.sum() >= 4 * np.sum(~is_jump & (moves > (1 - _MOST) * span))
        or is_jump.all()
    ):
        return None
    usual = _PERIODS[(0.999 * span <= _PERIODS) & (span + 2 * moves[~is_jump].max() >= _PERIODS)]
    period = usual[0] if len(usual) else span + np.median(moves[~is_jump])
    return Jumps(k, np.flatnonzero(is_real)[is_jump], float(period), len(usual) > 0)


def _undone(log: Log, found: Jumps) -> Log:
    return unwrapped(log, {log.states[found.state]: found.period})


def _among_fillers(log: Log, k: int, verdict: Verdict) -> Jumps | None:
    """Return a wrap whose far side was taken for false readings. Undone, most of them are sound."""
    found = _jumps_of(log, k, np.ones(len(log), bool))
    if not (found and found.is_usual):
        return None
    return found if 2 * len(impossible(_undone(log, found)).steps) < len(verdict.steps) else None


def jumps(log: Log, verdict: Verdict) -> Iterator[Jumps]:
    """Yield the jumps across a state's range that the plant does not explain."""
    for k in range(len(log.states)):
        is_false = verdict.false_z[:, k] | verdict.false_next[:, k]
        if is_false.any() and (found := _among_fillers(log, k, verdict)):
            yield found
            continue
        if (~is_false & (verdict.excess[:, k] > 1)).any():
            is_real = np.ones(len(log), bool)
            is_real[verdict.steps] = ~is_false
            found = _jumps_of(log, k, is_real)
            if found and np.isin(found.steps, verdict.steps).any():
                yield found
            continue
        # Jumps that are frequent pass for noise, which is then much less once they are undone.
        head = np.ones(min(len(log), _LOOKED_AT), bool)
        head[verdict.steps[verdict.steps < len(head)]] = False
        some = only(log, head)
        found = _jumps_of(some, k, np.ones(len(some), bool))
        if found and found.is_usual and _fits_better(some, found):
            yield found._replace(steps=np.flatnonzero(head)[found.steps])


def _fits_better(log: Log, found: Jumps) -> bool:
    """Say whether the steps between the jumps fit one plant clearly better once unwrapped.

    They do if the plant depends on the state's level, as one that is held near the wrap does.
    """
    fits = regress(log), regress(_undone(log, found))
    before, after = (np.square(fit.residuals[:, found.state]).mean() for fit in fits)
    exact = (1e-9 * found.period) ** 2
    return bool(len(log) * np.log((before + exact) / (after + exact)) > _CLEARLY)


def spoils_fit(log: Log, kept: np.ndarray, found: Jumps) -> bool:
    """Say whether undoing the jumps would move the fit of the kept steps far beyond its errors."""
    if not found.is_usual:
        return False
    smooth = _undone(log, found)
    ours = regress(only(log, kept))
    theirs = regress(only(smooth, kept_by(log, impossible(smooth).steps)))
    exact = (1e-9 * ours.spread[: len(log.states)]) ** 2
    stderr = ours.stderr(np.diag(ours.covariance) + exact)
    return bool((np.abs(theirs.model - ours.model) > _WRONG * stderr).any())
