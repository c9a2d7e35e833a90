"""Jumps across a state's whole range, which may be the wraps of an angle or a counter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlqr.readers.logs.screening.verdict import Verdict, impossible, kept_by
from jaxlqr.readers.logs.steps import Log, only, regress
from jaxlqr.readers.logs.unwrap import unwrapped

_PERIODS = np.sort(
    [1, np.pi, 2 * np.pi, 180, 360, *10.0 ** np.arange(3, 7), *2.0 ** np.arange(8, 33)]
)
_MOST = 0.65  # of a state's range, which a wrap crosses and few other steps come near
_LOOKED_AT = 5000  # steps, in which to see whether a state's moves are of two sizes
_CLEARLY = 25.0  # twice the log of a likelihood ratio, which chance does not reach
_WRONG = 5.0  # standard errors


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


def _misfit(log: Log, k: int) -> float:
    return float(np.square(regress(log).residuals[:, k]).mean())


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
        every = np.ones(len(some), bool)
        found = _jumps_of(some, k, every)
        if found and _fits_better(some, every, found):
            yield found._replace(steps=np.flatnonzero(head)[found.steps])


def _fits_better(log: Log, kept: np.ndarray, found: Jumps) -> bool:
    """Say whether the steps between the jumps fit one plant clearly better once unwrapped.

    They do if the plant depends on the state's level, as one that is held near the wrap does.
    """
    if not found.is_usual:
        return False
    before, after = (_misfit(only(one, kept), found.state) for one in (log, _undone(log, found)))
    exact = (1e-9 * found.period) ** 2
    return bool(kept.sum() * np.log((before + exact) / (after + exact)) > _CLEARLY)


def spoils_fit(log: Log, kept: np.ndarray, found: Jumps) -> bool:
    """Say whether undoing the jumps would move the fit of the kept steps far beyond its errors."""
    if not found.is_usual:
        return False
    smooth = _undone(log, found)
    ours = regress(only(log, kept))
    theirs = regress(only(smooth, kept_by(log, impossible(smooth).steps)))
    exact = (1e-9 * ours.spread[: len(log.states)]) ** 2
    variances = np.outer(np.diag(ours.covariance) + exact, np.diag(ours.inverse_gram))
    return bool((np.square(theirs.model - ours.model) > _WRONG**2 * variances)[:, ours.told].any())
