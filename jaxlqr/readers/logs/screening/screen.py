"""A log without its impossible steps, and the sentences that name them."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs.screening import wraps
from jaxlqr.readers.logs.screening.delay import delays
from jaxlqr.readers.logs.screening.dropouts import with_dropouts
from jaxlqr.readers.logs.screening.lagged import OUTPUT_LAGS, far_readings, impossible_outputs
from jaxlqr.readers.logs.screening.verdict import Verdict, impossible, kept_by, no_verdict
from jaxlqr.readers.logs.steps import Log, counted, only, origin_of, regress

_MOST_NAMED = 8  # places, in one sentence
_WORSE = 2.0  # a ratio of two fits' noise
_EXACT = 1e-2  # of a state's spread: two fits that leave less are as good as each other
_LONG = 10**5  # steps, in which the search for outputs has all the lags that it needs
_STUCK = 8  # steps in which a reading stays
_BEYOND = 1e7  # times all other readings, which no answer to an input is
_KEEP = "keep_outliers=True in read_log (--keep-outliers)"


class Outliers(NamedTuple):
    """The steps that were left out, each with the reading that it is laid to."""

    steps: np.ndarray  # their places in the log as it was read
    places: np.ndarray  # of those readings, in the log's origin
    columns: np.ndarray  # of (x, u)
    values: np.ndarray
    is_false: np.ndarray  # whether the reading itself is at fault, and not just the move to it


class Screened(NamedTuple):
    """What a fit is to use of a log, and why."""

    log: Log
    outliers: Outliers
    late: dict[str, int]  # the inputs that act late, with their delays
    notes: list[str]


def _blamed(log: Log, verdict: Verdict) -> Outliers:
    """Lay each step to a false next state, a false state or input, or else its worst residual."""
    n = len(log.states)
    steps = verdict.steps
    origin = origin_of(log)
    is_next = np.asarray(verdict.false_next.any(axis=1))
    is_before = verdict.false_z.any(axis=1) & ~is_next
    worst = np.where(verdict.false_next == is_next[:, None], verdict.excess, -1).argmax(1)
    columns = np.where(is_before, verdict.false_z.argmax(1), worst)
    each = np.arange(len(steps))
    before = np.hstack([log.x[steps], log.u[steps]])[each, columns]
    values = np.where(is_before, before, log.next_x[steps, worst])
    places = np.where(
        is_before, np.where(columns < n, origin.x[steps], origin.u[steps]), origin.next_x[steps]
    )
    return Outliers(steps, places, columns, values, is_next | is_before)


def _with_echoes(found: Outliers) -> Outliers:
    """Lay the steps that only had a fault in their past to that fault."""
    is_near = np.diff(found.steps, prepend=-np.inf) <= OUTPUT_LAGS + 1
    is_echo = is_near & ~found.is_false
    cause = np.maximum.accumulate(np.where(is_echo, 0, np.arange(len(is_echo))))
    blamed = (part[cause] for part in found[1:-1])
    return Outliers(found.steps, *blamed, np.ones_like(is_echo))  # type: ignore[call-arg]


def _listed(phrases: Iterator[str]) -> str:
    named = list(itertools.islice(phrases, _MOST_NAMED + 1))
    return "; ".join(named[:_MOST_NAMED]) + "; and more" * (len(named) > _MOST_NAMED)


def _phrases(log: Log, found: Outliers) -> Iterator[str]:
    """Name each fault. A burst of false readings is one."""
    origin = origin_of(log)
    names = *log.states, *log.inputs
    is_near = np.abs(np.diff(found.places)) <= 1
    goes_on = is_near & found.is_false[1:] & found.is_false[:-1]
    goes_on &= (np.diff(found.places) == 0) | (np.diff(found.columns) == 0)
    starts = np.flatnonzero(np.r_[True, ~goes_on])
    for first, stop in zip(starts, [*starts[1:], len(found.steps)], strict=True):
        step, place, column, value, is_false = (part[first] for part in found)
        if is_false:
            where = origin.describe(place, found.places[stop - 1])
            yield f"{names[column]} reads {value:.6g} at {where}"
        else:
            where = origin.describe(origin.x[step], place)
            yield f"{names[column]} goes from {log.x[step, column]:.6g} to {value:.6g} at {where}"


def _about_jumps(log: Log, kept: np.ndarray, found: wraps.Jumps) -> str:
    origin = origin_of(log)
    name = log.states[found.state]
    period = f"{found.period:.10g}" if found.is_usual else "PERIOD"
    where = _listed(origin.describe(origin.x[k], origin.next_x[k]) for k in found.steps)
    seen = f"{name} jumps across its range, by about {found.period:.4g}, at {where}."
    way = f"wraps={{{name!r}: {period}}} in read_log (--wrap {name}={period})"
    if not kept[found.steps].any() and wraps.spoils_fit(log, kept, found):
        raise InputError(
            f"{seen} It seems to wrap there, and the fit is wrong until that is undone. Give "
            f"{way}. If the sensor was at fault between the jumps, empty those cells. To take the "
            f"jumps as they stand, give {_KEEP}."
        )
    return (
        f"{seen} A wrap cannot be told from a jump. If {name} wraps, as an angle or a counter "
        f"does, give {way}, and the wraps are undone."
    )


def _about_delay(name: str, steps: int) -> str:
    return (
        f"The input {name} acts with a delay of {counted(steps, 'step')}, which the fit does not "
        f"have, so its column of B is wrong. If the delay is the logger's, move that column down "
        f"by {counted(steps, 'row')}. If it is the plant's, add the input's last "
        f"{'value as a state' if steps == 1 else f'{steps} values as states'}."
    )


def _without(log: Log, steps: np.ndarray) -> Log:
    if not len(steps):
        return log
    return dataclasses.replace(only(log, kept_by(log, steps)), outliers=log.outliers + len(steps))


def _is_worse(log: Log, other: Log) -> bool:
    """Say whether a fit leaves clearly more of some state in one log than in another."""
    ours, theirs = regress(log), regress(other)
    exact = (_EXACT * theirs.spread[: len(log.states)]) ** 2
    return bool((np.diag(ours.covariance) > _WORSE**2 * np.diag(theirs.covariance) + exact).any())


def _late_verdict(log: Log, verdict: Verdict) -> tuple[Verdict, dict[str, int]]:
    """Look for a delay. It makes every switch of a slow input look impossible, though none is."""
    is_false = verdict.false_next.any(axis=1) | verdict.false_z.any(axis=1)
    # A fault's own few steps show no delay, so they may stay in while one is looked for.
    for out in verdict.steps, verdict.steps[is_false], verdict.steps[:0]:
        if late := delays(log, kept_by(log, out)):
            lags = [late.get(name, 0) for name in log.inputs]
            u = np.column_stack([np.roll(u, lag) for u, lag in zip(log.u.T, lags, strict=True)])
            known = np.ones(len(log), bool)
            for lag in range(max(lags)):
                known &= np.roll(log.continues, lag)
            # A false input is cleared only by its late effect, so the log must hold that step.
            acts = (verdict.steps[:, None] + lags) % len(log)
            if not len(out) and (verdict.false_z[:, len(log.states) :] & ~known[acts]).any():
                break
            shifted = only(dataclasses.replace(log, u=u), known)
            again = impossible(shifted)
            ours, theirs = _without(shifted, again.steps), _without(log, verdict.steps)
            if len(verdict.steps) and (ours.outliers > theirs.outliers or _is_worse(ours, theirs)):
                continue  # a filler hid the input's effect, and any other lag then looked better
            is_still = np.isin(verdict.steps, np.flatnonzero(known)[again.steps])
            is_still |= is_false & ~known[verdict.steps]
            return Verdict(*(part[is_still] for part in verdict)), late
        if not len(out):
            break
    return verdict, {}


def more_lenient(log: Log, strict: Screened) -> Iterator[Screened]:
    """Yield screens of outputs that keep some steps more: all, and then all but the far readings.

    There are none for what a fit can hide: a false input, a reading that sticks, or a wrap.
    """
    found = strict.outliers
    is_stuck = (log.x[found.steps] == log.next_x[found.steps]) & (log.x[found.steps] != log.x[0])
    is_hidden = (found.columns >= len(log.states)).any() or len(strict.notes) > 1
    if not len(found.steps) or len(log) > _LONG or is_hidden or is_stuck.sum() > _STUCK:
        return
    if np.abs(found.values).max() < _BEYOND * np.abs(strict.log.x).max(initial=1e-300):
        yield screened(dataclasses.replace(log, keep_outliers=True))._replace(log=log)
    far = screened(log, far_readings)
    if 0 < len(far.outliers.steps) < len(found.steps):
        yield far


def screened(log: Log, judge: Callable[[Log], Verdict] | None = None) -> Screened:
    """Leave out the steps that the plant could not have made, unless the log is to keep them."""
    is_judged = not log.keep_outliers and len(log) >= len(log.states) + len(log.inputs) + 5
    judge = judge or (impossible_outputs if log.outputs else impossible)
    verdict = judge(log) if is_judged else no_verdict(log)
    verdict, late = (verdict, {}) if log.outputs else _late_verdict(log, verdict)
    jumps = list(wraps.jumps(log, verdict)) if is_judged else []
    verdict = with_dropouts(log, verdict, {found.state for found in jumps if found.is_usual})
    outliers = _blamed(log, verdict)
    outliers = _with_echoes(outliers) if log.outputs else outliers
    notes = []
    if count := len(verdict.steps):
        notes.append(
            f"Left out {counted(count, 'step')} of {len(log):,} that the fitted plant could not "
            f"have made: {_listed(_phrases(log, outliers))}. To keep such steps, give {_KEEP}."
        )
    notes += [_about_jumps(log, kept_by(log, verdict.steps), found) for found in jumps]
    notes += [_about_delay(name, steps) for name, steps in late.items()]
    return Screened(_without(log, verdict.steps), outliers, late, notes)
