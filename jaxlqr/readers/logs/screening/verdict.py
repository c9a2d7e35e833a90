"""Which steps the plant that made the others could not have made.

A robust first fit picks the steps to trust. Least squares on those then admits each step that it
can explain, until no more come. The bound on a residual is corrected both ways: a value that is
false, as a sensor's filler is, is so wherever it stands; and some steps beyond the bound are
pardoned, since a clean log may hold them all the same.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxlqr.readers.logs.screening.bounds import Steps, bounds, excess_of, frozen, noise
from jaxlqr.readers.logs.screening.first_fit import FirstFit, first_fit, weighted_fit
from jaxlqr.readers.logs.screening.readings import FAR, MOST_FILLERS, before_gap
from jaxlqr.readers.logs.steps import Log, blocks

_SAMPLE = 2000  # steps, which are enough for the first fit of a longer log
_MOST_ROUNDS = 40
_GAP = 4.0  # the ratio of two neighbouring sizes that parts a tail from what lies beyond it
_WORSE = 2.0  # how much more steps may spoil the fit of the trusted ones


class Verdict(NamedTuple):
    """The steps to leave out, and what is wrong with each."""

    steps: np.ndarray  # their places in the log, in order
    excess: np.ndarray  # (steps, n): their residuals, as multiples of the bounds
    false_z: np.ndarray  # (steps, n + m): whether a reading of (x, u) is itself at fault
    false_next: np.ndarray  # (steps, n): and one of the next state


def no_verdict(log: Log) -> Verdict:
    """Return the verdict that leaves nothing out."""
    n = len(log.states)
    return Verdict(np.zeros(0, int), *(np.zeros((0, k), bool) for k in (n, n + len(log.inputs), n)))


def kept_by(log: Log, steps: np.ndarray) -> np.ndarray:
    """Return the mask that leaves these steps out of a log."""
    kept = np.ones(len(log), bool)
    kept[steps] = False
    return kept


def _false_readings(steps: Steps, beyond: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the false readings of (x, u) and of the next x, given the residuals too large.

    The steps within a burst may look possible, and would then outweigh all the others. A
    state's value is false if more impossible steps touch it than possible ones lead to or
    from it.
    """
    is_beyond = np.asarray(beyond.any(axis=1))
    false_z = steps.far_z & is_beyond[:, None]
    false_z[:, : steps.n] &= beyond
    false_y = np.zeros_like(beyond)
    for k in np.flatnonzero(beyond.any(axis=0)):
        ends = np.r_[steps.z[:, k], steps.y[:, k]]
        far = np.r_[steps.far_z[:, k], steps.far_y[:, k]]
        codes = np.unique(ends, return_inverse=True)[1]
        against = np.tile(beyond[:, k], 2)
        support = np.tile(steps.moved[:, k] & ~beyond[:, k], 2) & ~far
        doubt = np.where(far, np.inf, np.bincount(codes, against * 1.0 - support)[codes])
        # Each step is laid to the more doubtful of its two ends, and to a far one above all.
        against &= (doubt >= np.roll(doubt, len(beyond))) & (far | ~np.tile(steps.is_far, 2))
        votes = np.bincount(codes, against * 1.0 - support)
        false_z[:, k], false_y[:, k] = (votes > 0)[codes].reshape(2, -1)
    false_z[:, steps.n :] |= _filled_inputs(steps, is_beyond)
    return false_z, false_y


def _filled_inputs(steps: Steps, is_beyond: np.ndarray) -> np.ndarray:
    """Find an input's values at which too many steps are impossible for it to be chance."""
    found = np.zeros((len(steps.z), steps.z.shape[1] - steps.n), bool)
    for k, column in enumerate(steps.z.T[steps.n :]) if is_beyond.any() else ():
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        against = np.bincount(codes[is_beyond], minlength=len(counts))
        elsewhere = (against.sum() - against + 1) / (counts.sum() - counts + 2)
        by_chance = scipy.special.bdtrc(against - 1, counts, elsewhere)
        is_filler = (by_chance < steps.chance / 10) & (4 * against > counts)
        # Where an input has but a few levels, the noise may just be larger at one.
        found[:, k] = is_filler[codes] & (len(counts) > MOST_FILLERS)
    return found


def _tail(steps: Steps, fit: FirstFit, residuals: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Say which steps beyond the bound are only the heavy tail of the noise.

    Such a tail has no wide gap, and what it does to the state lasts. A false reading is
    taken back by the next step.
    """
    beyond = excess > 1
    size = excess.max(1)
    is_filled = (beyond & ~steps.moved).any(axis=1) | _filled_inputs(steps, size > 1).any(axis=1)
    may_be = (size > 1) & ~steps.is_far & ~is_filled & ~steps.is_last
    tail = may_be & (size <= before_gap(size[may_be], size[size <= 1].max(initial=0), _GAP))
    worst = excess.argmax(1)[1:, None]
    second, both = (
        np.take_along_axis(values, worst, 1)[:, 0]
        for values in (residuals[1:], residuals[1:] + residuals[:-1] @ fit.model[: steps.n])
    )
    undoes = steps.follows[1:] & (size[:-1] > 1) & (np.abs(both) < np.abs(second) / 3)
    is_spike = np.r_[undoes, False] | np.r_[False, undoes]
    return tail & (2 * is_spike[tail].sum() <= tail.sum())


def _pardoned(
    steps: Steps, fit: FirstFit, excess: np.ndarray, out: np.ndarray, trusted: np.ndarray
) -> np.ndarray:
    """Return those of the steps that are `out` that may stay."""
    before = fit.residuals(steps.z, steps.y)
    # A log that mostly rests shows little of its plant there, and a noisy sensor then biases
    # the fit against the few steps that show more. One plant still makes them all.
    doubted = out & ~steps.is_unreached & ~steps.far_z[:, steps.n :].any(axis=1)
    doubted &= ~(frozen(steps, fit, before, trusted) > 1).any(axis=1)
    wider = weighted_fit(steps.z, steps.y, (doubted | ~out) * 1.0)
    after = wider.residuals(steps.z, steps.y)
    is_as_good = noise(steps, after, trusted) <= _WORSE * noise(steps, before, trusted)
    is_within = np.abs(after) <= bounds(steps, wider, after, trusted)
    if doubted.any() and is_as_good.all() and is_within[doubted | ~out].all():
        return doubted
    # Noise is what no fit explains. Steps that would make it another plant are no tail.
    tail = out & _tail(steps, fit, before, excess)
    after = weighted_fit(steps.z, steps.y, (tail | ~out) * 1.0).residuals(steps.z, steps.y)
    scale = noise(steps, before, trusted) + 1e-300
    left, whole = (np.square(residuals[tail] / scale).sum() for residuals in (after, before))
    is_as_good = noise(steps, after, trusted) <= _WORSE * scale
    return tail & (_WORSE * left > whole) & is_as_good.all()


def _judge(
    steps: Steps, trusted: np.ndarray, sampled: np.ndarray
) -> tuple[Verdict, FirstFit, np.ndarray]:
    """Widen the trusted steps. Return the rest, the last fit, and its least bounds."""
    excused = np.zeros(len(trusted), bool)
    for _ in range(_MOST_ROUNDS):
        fit = weighted_fit(steps.z, steps.y, trusted * 1.0)
        excess, least = excess_of(steps, fit, trusted & sampled)
        beyond = (excess > 1) & ~excused[:, None]
        false_z, false_y = _false_readings(steps, beyond)
        out = np.asarray(np.hstack([beyond, false_z, false_y]).any(axis=1))
        if (~out & sampled).sum() <= steps.z.shape[1] + 1:
            out[:] = False  # too little is left to judge the rest by
            break
        # A step that starts where an impossible one ended must not vouch for itself.
        is_sound = ~out & ~(steps.follows & np.roll(beyond.any(axis=1) & ~false_z.any(axis=1), 1))
        if ((is_sound | excused) == trusted).all():
            more = _pardoned(steps, fit, excess, out, trusted & sampled) if out.any() else out
            if not (more & ~excused).any():
                break
            excused |= more
        trusted = is_sound | excused
    parts = (part[out] for part in (excess, false_z, false_y))
    return Verdict(np.flatnonzero(out), *parts), fit, least


def _worth_a_look(
    log: Log, fit: FirstFit, least: np.ndarray, some: Steps, out: np.ndarray
) -> np.ndarray:
    """Say which steps of a long log to judge beside a sample: none, if all are like the sample."""
    usual = np.where(some.far_z, np.nan, some.z)
    low, high = np.nanmin(usual, axis=0)[:, None], np.nanmax(usual, axis=0)[:, None]
    margin = (FAR - 1) * (high - low) / 2
    offset = (fit.next_centre - fit.centre @ fit.model)[:, None]
    excess = np.empty(len(log))
    is_far = np.empty(len(log), bool)  # an input may be false though its residual is small
    for rows, z in blocks(log):
        sizes = np.abs(fit.model.T @ z + offset - log.next_x[rows].T)
        excess[rows] = (sizes / least[:, None]).max(0)
        is_far[rows] = ((z < low - margin) | (z > high + margin)).any(axis=0)
    is_doubted = is_far | ~(excess <= 1) | ~kept_by(log, out)
    if not is_doubted.any():
        return is_doubted
    near = is_doubted | (excess > 1 / _GAP)
    for x, y in zip(log.x.T, log.next_x.T, strict=True):
        still = np.flatnonzero(x == y)  # as in a burst of fillers
        near[still] |= np.isin(x[still], np.r_[x[is_doubted], y[is_doubted]])
    # The steps on either side tell a false reading from a shock.
    return near | np.roll(near, 1) | np.roll(near, -1)


@np.errstate(all="ignore")  # a filler may be the largest number there is
def impossible(log: Log) -> Verdict:
    """Judge a log's steps."""
    total = len(log)
    width = len(log.states) + len(log.inputs)
    size = max(_SAMPLE, 8 * width)
    rows = np.arange(total)
    if total > size:
        rows = np.sort(np.random.default_rng(0).choice(total, size, replace=False))
    some = Steps(log, rows)
    usable: Any = ~some.is_far & ~some.stuck.any(axis=1)
    if usable.sum() < max(2 * width + 4, len(rows) // 10):
        usable = ~some.is_far if (~some.is_far).sum() > width + 2 else np.ones(len(rows), bool)
    trusted = first_fit(some.z, some.y, usable, some.quantum)
    verdict, fit, least = _judge(some, trusted, np.ones(len(rows), bool))
    if total == len(rows):
        return verdict
    near = _worth_a_look(log, fit, least, some, rows[verdict.steps])
    if near.any():
        near[rows] = True
        more = np.flatnonzero(near)
        verdict, _, _ = _judge(Steps(log, more), np.isin(more, rows[trusted]), np.isin(more, rows))
        rows = more
    return verdict._replace(steps=rows[verdict.steps])
