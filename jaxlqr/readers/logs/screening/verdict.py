"""Which steps the plant that made the others could not have made.

A robust first fit picks the steps to trust. Least squares on those then admits each step that it
can explain, until no more come.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlqr.readers.logs.screening.bounds import Steps, excess_of
from jaxlqr.readers.logs.screening.fillers import false_readings
from jaxlqr.readers.logs.screening.first_fit import Fit, first_fit, weighted_fit
from jaxlqr.readers.logs.screening.pardons import GAP, pardoned
from jaxlqr.readers.logs.screening.readings import FAR, is_stuck
from jaxlqr.readers.logs.steps import Log, blocks

_SAMPLE = 2000  # steps, which are enough for the first fit of a longer log
_MOST_ROUNDS = 40
_HUGE = 1e150  # whose square is still finite


class Verdict(NamedTuple):
    """The steps to leave out, and what is wrong with each."""

    steps: np.ndarray  # their places in the log, in order
    excess: np.ndarray  # (steps, n): their residuals, as multiples of the bounds
    false_z: np.ndarray  # (steps, n + m): whether a reading of (x, u) is itself at fault
    false_next: np.ndarray  # (steps, n): and one of the next state


def kept_by(log: Log, steps: np.ndarray) -> np.ndarray:
    """Return the mask that leaves these steps out of a log."""
    kept = np.ones(len(log), bool)
    kept[steps] = False
    return kept


def _judge(
    steps: Steps, trusted: np.ndarray, sampled: np.ndarray
) -> tuple[Verdict, Fit, np.ndarray]:
    """Widen the trusted steps. Return the rest, the last fit, and its least bounds."""
    excused = np.zeros(len(trusted), bool)
    for _ in range(_MOST_ROUNDS):
        fit = weighted_fit(steps.z, steps.y, trusted * 1.0)
        excess, least = excess_of(steps, fit, trusted & sampled)
        beyond = (excess > 1) & ~excused[:, None]
        false_z, false_y = false_readings(steps, beyond)
        out = np.asarray(np.hstack([beyond, false_z, false_y]).any(axis=1))
        if (~out & sampled).sum() <= steps.z.shape[1] + 1:
            out[:] = False  # too little is left to judge the rest by
            break
        # A step that starts where an impossible one ended must not vouch for itself.
        is_sound = ~out & ~(steps.follows & np.roll(beyond.any(axis=1) & ~false_z.any(axis=1), 1))
        if ((is_sound | excused) == trusted).all():
            more = pardoned(steps, fit, excess, out, trusted & sampled) if out.any() else out
            if not (more & ~excused).any():
                break
            excused |= more
        trusted = is_sound | excused
    parts = (part[out] for part in (excess, false_z, false_y))
    return Verdict(np.flatnonzero(out), *parts), fit, least


def _worth_a_look(
    log: Log, fit: Fit, bounds: np.ndarray, some: Steps, out: np.ndarray
) -> np.ndarray:
    """Say which steps of a long log to judge beside a sample: none, if all are like the sample."""
    usual = np.where(some.far_z, np.nan, some.z)
    low, high = np.nanmin(usual, axis=0)[:, None], np.nanmax(usual, axis=0)[:, None]
    margin = (FAR - 1) * (high - low) / 2
    offset = (fit.next_centre - fit.centre @ fit.model)[:, None]
    excess = np.empty(len(log))
    is_far = np.empty(len(log), bool)  # an input may be false though its residual is small
    for rows in blocks(log):
        z = np.vstack([log.x[rows].T, log.u[rows].T])
        sizes = np.abs(fit.model.T @ z + offset - log.next_x[rows].T)
        excess[rows] = (sizes / bounds[:, None]).max(0)
        is_far[rows] = ((z < low - margin) | (z > high + margin)).any(axis=0)
    is_doubted = is_far | ~(excess <= 1) | ~kept_by(log, out)
    if not is_doubted.any():
        return is_doubted
    near = is_doubted | (excess > 1 / GAP)
    for x, y in zip(log.x.T, log.next_x.T, strict=True):
        still = np.flatnonzero(x == y)  # as in a burst of fillers
        near[still] |= np.isin(x[still], np.r_[x[is_doubted], y[is_doubted]])
    # The steps on either side tell a false reading from a shock.
    return near | np.roll(near, 1) | np.roll(near, -1)


@np.errstate(all="ignore")  # a filler may be the largest number there is
def impossible(log: Log) -> Verdict:
    """Judge a log's steps."""
    x, u, y, continues = log.x, log.u, log.next_x, log.continues
    total = len(x)
    width = x.shape[1] + u.shape[1]
    is_last = np.r_[~continues[1:], True]
    moved = y != x

    def steps(rows: np.ndarray) -> Steps:
        follows = continues[rows] & (np.diff(rows, prepend=-2) == 1)
        z, after = (v.clip(-_HUGE, _HUGE) for v in (np.hstack([x[rows], u[rows]]), y[rows]))
        return Steps(z, after, follows, is_last[rows], is_stuck(moved, rows), total)

    size = max(_SAMPLE, 8 * width)
    rows = np.arange(total)
    if total > size:
        rows = np.sort(np.random.default_rng(0).choice(total, size, replace=False))
    some = steps(rows)
    usable: Any = ~some.is_far & ~some.stuck.any(axis=1)
    if usable.sum() < max(2 * width + 4, len(rows) // 10):
        usable = ~some.is_far if (~some.is_far).sum() > width + 2 else np.ones(len(rows), bool)
    trusted = first_fit(some.z, some.y, usable, some.quantum)
    verdict, fit, bounds = _judge(some, trusted, np.ones(len(rows), bool))
    if total == len(rows):
        return verdict
    near = _worth_a_look(log, fit, bounds, some, rows[verdict.steps])
    if near.any():
        near[rows] = True
        more = np.flatnonzero(near)
        verdict, _, _ = _judge(steps(more), np.isin(more, rows[trusted]), np.isin(more, rows))
        rows = more
    return verdict._replace(steps=rows[verdict.steps])
