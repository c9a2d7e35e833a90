"""What the readings of one column show by themselves, before any fit."""

import numpy as np

FAR = 2.5  # the ratio of two distances from the middle that parts a column's values from a filler
MOST_FILLERS = 8  # distinct values in a column. More are a place to which the plant went.
ROUNDING = 1e-11  # relative, of numbers that were written in full
_STUCK = 10  # equal readings in a row


def before_gap(sizes: np.ndarray, start: float, gap: float) -> float:
    """Return the largest size that can be reached from `start` with no wide gap on the way."""
    rungs = np.r_[start, np.sort(sizes[sizes > start])]
    return float(rungs[np.argmax(np.r_[rungs[1:] > gap * rungs[:-1], True])])


def isolated(column: np.ndarray) -> np.ndarray:
    """Say which readings are among a few values that lie far from all the others."""
    distinct = np.unique(column)  # in which a burst counts once
    middle = np.median(distinct)
    distances = np.sort(np.abs(distinct - middle))
    usual = distances[max(len(distances) // 2, len(distances) - MOST_FILLERS - 1)]
    return np.abs(column - middle) > before_gap(distances, usual, FAR)


def rounding(column: np.ndarray) -> float:
    """Return the relative error of numbers that were written with so many significant digits."""
    sizes = np.abs(column[np.abs(column) > 1e-290])
    if not len(sizes) or sizes.max() < 100 * sizes.min():
        return ROUNDING  # it is then the same for all, and counts as noise
    leading = sizes / 10 ** np.floor(np.log10(sizes))
    for decimals in range(2, 11):
        if np.abs(leading - leading.round(decimals)).max() < 1e-14:
            return 10.0**-decimals
    return 2.0**-22 if (sizes.astype(np.float32) == sizes).all() else ROUNDING


def is_stuck(moved: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Say in which of some steps each state is in a long streak of equal readings."""
    stuck = np.zeros((len(steps), moved.shape[1]), bool)
    for k, column in enumerate(moved.T):
        if not column[steps].all():
            moves = np.flatnonzero(np.r_[True, column, True]) - 1
            after = np.searchsorted(moves, steps)
            stuck[:, k] = ~column[steps] & (moves[after] - moves[after - 1] > _STUCK)
    return stuck
