"""Which steps of a log of outputs the plant could not have made.

One step of outputs does not tell the next, so the search for states would blame a sound step for a
hidden state or a delay. Here it is also shown the last outputs and inputs, as if they were inputs.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxlqr.readers.logs.screening.dropouts import with_dropouts
from jaxlqr.readers.logs.screening.first_fit import weighted_fit
from jaxlqr.readers.logs.screening.readings import is_stuck, isolated
from jaxlqr.readers.logs.screening.verdict import Verdict, impossible, kept_by, no_verdict
from jaxlqr.readers.logs.steps import Log, behind, only

OUTPUT_LAGS = 6
_INPUT_LAGS = 32
_MOST_COLUMNS = 128
_STEPS_FOR_COLUMN = 12
_PIECE = 50_000  # steps, which are judged together
_DOUBTFUL = 10.0  # median residuals. Gaussian noise passes that once in 10¹¹ steps.
_HUGE = 1e100
_EXACT = 1e-7  # of an output's range


def _pieces(log: Log) -> Iterator[tuple[np.ndarray, int, Log]]:
    """Yield steps that have a past, the inputs' lags, and a log whose inputs include that past."""
    p, m = log.x.shape[1], log.u.shape[1]
    past = behind(log)
    room = min(_MOST_COLUMNS, len(log) // _STEPS_FOR_COLUMN)
    longest = int(np.median(past)) // 2
    of_y = min(OUTPUT_LAGS, longest, room // (p + m))
    of_u = min(_INPUT_LAGS, longest, (room - of_y * p) // m)
    every = np.flatnonzero(past >= max(of_y, of_u))
    for rows in np.array_split(every, -(-len(every) // _PIECE)):
        earlier = (log.x[rows - lag] for lag in range(1, of_y + 1))
        inputs = np.hstack([*(log.u[rows - lag] for lag in range(of_u + 1)), *earlier])
        yield (
            rows,
            of_u,
            dataclasses.replace(
                log,
                x=log.x[rows],
                u=inputs,
                next_x=log.next_x[rows],
                continues=log.continues[rows] & (np.diff(rows, prepend=-2) == 1),
                inputs=("",) * inputs.shape[1],
            ),
        )


def _is_doubtful(piece: Log) -> bool:
    """Say whether plain least squares leaves anything that is worth the search."""
    z, y = np.hstack([piece.x, piece.u]), piece.next_x
    if len(z) < z.shape[1] + 5:
        return False
    if max(np.abs(z).max(), np.abs(y).max()) > _HUGE:
        return True
    sizes = np.abs(weighted_fit(z, y, np.ones(len(z))).residuals(z, y))
    moves = np.abs(y - piece.x)
    quantum = np.where(moves > 0, moves, np.inf).min(0)
    usual = np.median(sizes, axis=0)
    sticks = is_stuck(moves > 0, np.arange(len(z))).any(axis=0) & (usual > quantum)
    is_stepped = 10 * (moves == 0).sum(0) > len(z)
    least = np.where(is_stepped & (quantum < np.inf), quantum / 4, _EXACT * np.ptp(y, axis=0))
    return bool(sticks.any() or (sizes > _DOUBTFUL * np.maximum(usual, least)).any())


@np.errstate(all="ignore")
def far_readings(log: Log) -> Verdict:
    """Return the steps that touch a false reading which lies far from all sound ones."""
    found = with_dropouts(log, impossible(log), set())
    kept = kept_by(log, found.steps)
    z = np.hstack([log.x, log.u])
    low, high = z[kept].min(0), z[kept].max(0)
    middle, reach, p = (low + high) / 2, high - low, log.x.shape[1]
    false_z = found.false_z & (np.abs(z[found.steps] - middle) > reach) & (reach > 0)
    false_next = found.false_next & (np.abs(log.next_x[found.steps] - middle[:p]) > reach[:p])
    is_far = false_z.any(axis=1) | false_next.any(axis=1)
    return Verdict(*(part[is_far] for part in (*found[:2], false_z, false_next)))


def _far_inputs(log: Log, kept: np.ndarray) -> Verdict:
    """Return the steps with a far input that did not have its effect, which may come late."""
    p, m = log.x.shape[1], log.u.shape[1]
    rest = only(log, kept)
    is_far = np.column_stack([isolated(column) for column in rest.u.T])
    is_false = np.zeros_like(is_far)
    for rows, lags, piece in _pieces(rest) if is_far.any() else ():
        if is_far[max(rows[0] - lags, 0) : rows[-1] + 1].any():
            own = impossible(piece)
            at, column = np.nonzero(own.false_z[:, p : p + (lags + 1) * m])
            is_false[rows[own.steps[at]] - column // m, column % m] = True
    for column, far, false in zip(rest.u.T, is_far.T, is_false.T, strict=True):
        false[:] = far & np.isin(column, column[false])  # a filler is one wherever it stands
    steps = np.flatnonzero(is_false.any(axis=1))
    none = np.zeros((len(steps), p), bool)
    return Verdict(np.flatnonzero(kept)[steps], none * 0.0, np.c_[none, is_false[steps]], none)


@np.errstate(all="ignore")  # a filler may be the largest number there is
def impossible_outputs(log: Log) -> Verdict:
    """Judge a log's steps: first by the far readings, which would echo through many steps."""
    width = log.x.shape[1] + log.u.shape[1]
    columns = *log.u.T, *np.vstack([log.x, log.next_x[np.r_[~log.continues[1:], True]]]).T
    has_far = any(isolated(column).any() for column in columns)
    if not (has_far or any(_is_doubtful(piece) for *_, piece in _pieces(log))):
        return no_verdict(log)
    found = [far_readings(log)]
    found.append(_far_inputs(log, kept_by(log, found[0].steps)))
    kept = kept_by(log, np.r_[found[0].steps, found[1].steps])
    for rows, _, piece in _pieces(only(log, kept)):
        if _is_doubtful(piece):
            own = impossible(piece)
            steps = np.flatnonzero(kept)[rows[own.steps]]
            found.append(own._replace(steps=steps, false_z=own.false_z[:, :width]))
    parts = [np.concatenate(part) for part in zip(*found, strict=True)]
    return Verdict(*(part[np.argsort(parts[0])] for part in parts))
