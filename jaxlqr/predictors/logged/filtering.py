"""Linear filters on a log's signals, with no loop over its steps."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxlqr._base.types import Matrix
from jaxlqr.linalg.modes import spectral_radius

BLOCK = 16  # steps, whose states are one product
_MOST_GROWTH = 3.0  # of an unstable model that runs freely
_FADED = 1e-14  # of a transient
_COMPLETE = 1e-13  # by which transients may miss being orthonormal
_SLOWEST = 1 - 1e-6  # pole of a bank


def powers(A: np.ndarray, B: np.ndarray, count: int) -> np.ndarray:
    """Return B, AB, A²B, … on a first axis: `count` of them, or fewer if they have faded."""
    found = B.T[None]
    while len(found) < count and np.abs(A).max() > _FADED:
        moved = found[: count - len(found)].reshape(-1, len(A)) @ A.T
        found, A = np.concatenate([found, moved.reshape(-1, *B.T.shape)]), A @ A
    return found.swapaxes(1, 2)


def free_reach(A: Matrix, most: int) -> int:
    """Return the steps, up to `most`, after which a free run is set back to the data."""
    growth = np.log(max(spectral_radius(A), 1 + 1e-12))
    return max(int(min(np.log(_MOST_GROWTH) / growth, most)), 1)


def in_blocks(z: np.ndarray) -> np.ndarray:
    """Return (runs, steps, width) as (runs, blocks, BLOCK, width), filled up with zeros."""
    runs, steps, width = z.shape
    padded = np.zeros((runs, steps + -steps % BLOCK, width))
    padded[:, :steps] = z
    return padded.reshape(runs, -1, BLOCK, width)


class Filter:
    """s' = A s + B z from rest, which shows C s. By default it shows all of s."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray | None = None) -> None:
        d, width = B.shape
        C = np.eye(d) if C is None else C
        moves = [np.eye(d)]
        for _ in range(BLOCK):
            moves.append(A @ moves[-1])
        impulse = np.concatenate([np.zeros((BLOCK - 1, d, width)), np.array(moves[:-1]) @ B])
        lagged = sliding_window_view(impulse, BLOCK, axis=0)[::-1].transpose(0, 2, 3, 1)
        self._forced = lagged.reshape(BLOCK * width, BLOCK * d)
        whole = np.vstack([self._forced, np.vstack(moves[1:]).T])
        self._whole = (whole.reshape(-1, d) @ C.T).reshape(len(whole), -1)
        self._leap = moves[-1]

    def _driven(self, z: np.ndarray) -> np.ndarray:
        """Return each block's signals and first state, of shape (runs, blocks, ...)."""
        padded = in_blocks(z)
        runs, blocks, d = len(z), padded.shape[1], len(self._leap)
        padded = padded.reshape(runs, blocks, -1)
        starts = np.zeros((runs, blocks, d))
        starts[:, 1:] = padded[:, :-1] @ self._forced[:, -d:]
        leap, reach = self._leap, 1
        while reach < blocks - 1 and np.abs(leap).max() > _FADED:
            starts[:, reach:] += starts[:, :-reach] @ leap.T
            leap, reach = leap @ leap, 2 * reach
        return np.concatenate([padded, starts], axis=2)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return what it shows after each step, for signals of shape (runs, steps, width)."""
        driven = self._driven(z)
        found = driven.reshape(-1, len(self._whole)) @ self._whole
        return found.reshape(len(z), driven.shape[1] * BLOCK, -1)[:, : z.shape[1]]

    def write(self, z: np.ndarray, out: np.ndarray) -> None:
        """Filter single signals (signals, runs, steps) into (signals, shown, BLOCK, runs, blocks).

        The products come in that order, and a sum over the steps needs no other.
        """
        signals, width = len(z), len(self._whole)
        driven = self._driven(z.reshape(-1, z.shape[2], 1)).reshape(signals, -1, width)
        whole = self._whole.reshape(width, BLOCK, -1).T.reshape(-1, width)
        np.matmul(whole, driven.swapaxes(1, 2), out=out.reshape(signals, len(whole), -1))


def transients(A: np.ndarray, B: np.ndarray, steps: int) -> np.ndarray:
    """Return an orthonormal basis of what a bank's first state adds, until that fades."""
    found = powers(A, B[:, None], steps)[:, :, 0]
    is_complete = abs(np.square(found).sum() - len(A)) < _COMPLETE
    return found if is_complete else np.linalg.qr(found)[0]


def _turn(reflection: float) -> np.ndarray:
    passed = np.sqrt(1 - reflection**2)
    return np.array([[reflection, passed], [passed, -reflection]])


def _reflections(poles: np.ndarray) -> Iterator[tuple[float, ...]]:
    for pole in poles[poles.imag >= 0]:
        pole *= _SLOWEST / max(abs(pole), _SLOWEST)
        square = abs(pole) ** 2
        yield (square, -2 * pole.real / (1 + square)) if pole.imag else (-pole.real,)


def cascade(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (A, B) with A Aᵀ + B Bᵀ = I that has these poles.

    A learner's bank is made from a polynomial, which can be traced, but is too coarse for many.
    """
    system = np.eye(len(poles) + 1)  # (D C; B A) of the all-pass filter so far
    place = 1
    for first, *second in _reflections(poles):
        section = _turn(first)
        for reflection in second:
            section, inner = np.eye(3), section
            section[:2, :2] = inner
            section[:, 1:] = section[:, 1:] @ _turn(reflection)
        rows = [0, *range(place, place + len(section) - 1)]
        system[rows] = section @ system[rows]
        place = rows[-1] + 1
    return system[1:, 1:], system[1:, 0]
