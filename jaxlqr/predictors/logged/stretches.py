"""A log as unbroken stretches of steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlqr.readers.logs.steps import Log

_LONGEST = 2**15  # steps of a stretch, which bounds the memory
# Each signal counts as measured with noise of this share of its variance, which outweighs rounding.
FINEST = 1e-12
EXACT = 100 * FINEST  # of an output's variance, below which a model's errors count as none


def lost(order: int) -> int:
    """Return the steps of each stretch that may do no more than tell its first state."""
    return 2 * order + 2


class Stretches(NamedTuple):
    """The signals z = (y, u) and the next y, less their means and over their spreads."""

    z: np.ndarray
    next_y: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @property
    def p(self) -> int:
        """The number of outputs."""
        return int(self.next_y.shape[1])

    @property
    def typical(self) -> int:
        """The length of the stretch that holds the median step."""
        lengths = np.sort(self.lengths)
        return int(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])

    @property
    def is_broken(self) -> bool:
        """Whether they are so many that a bias of one step's worth in each would show."""
        return bool(len(self.starts) ** 2 > len(self.z) / 4)

    @property
    def lead(self) -> int:
        """The steps of a stretch that come before most of some input's moves."""
        behind = np.arange(len(self.z)) - np.repeat(self.starts, self.lengths)
        moves = np.abs(np.diff(self.z[:, self.p :], axis=0)) * (behind[1:, None] > 0)
        totals = (np.bincount(behind[1:], column).cumsum() for column in moves.T if column.any())
        return int(min((np.searchsorted(one, one[-1] / 2) for one in totals), default=len(self.z)))

    def usable(self, size: int) -> int:
        """Return the steps that are left by a bank with so many states for each signal."""
        return int((self.lengths - size).clip(0).sum())

    def cut(self, places: np.ndarray) -> "Stretches":
        """Return them with further breaks before these steps."""
        starts = np.union1d(self.starts, places).astype(int)
        return self._replace(starts=starts, lengths=np.diff(starts, append=len(self.z)))

    def before(self, step: int) -> "Stretches":
        """Return the steps before one."""
        return Stretches(self.z[:step], self.next_y[:step], *[self.starts[:1]] * 2).cut(
            self.starts[self.starts < step]
        )

    def batches(self, longer_than: int = 0) -> Iterator[np.ndarray]:
        """Yield the places of the steps, with a row for each of some stretches of one length."""
        for length in np.unique(self.lengths[self.lengths > longer_than]):
            starts = self.starts[self.lengths == length]
            for some in np.array_split(starts, -(-len(starts) // max(_LONGEST // length, 1))):
                yield some[:, None] + np.arange(length)


def stretches_of(log: Log, mean: np.ndarray, spread: np.ndarray, used: np.ndarray) -> Stretches:
    """Return a log's stretches, with those columns of z that are `used`."""
    p = log.x.shape[1]
    z = (np.hstack([log.x, log.u])[:, used] - mean[used]) / spread[used]
    starts = np.flatnonzero(np.r_[True, ~log.continues[1:]])
    lengths = np.diff(starts, append=len(z))
    is_long = lengths > _LONGEST
    parts = [
        np.linspace(start, start + length, -(-length // _LONGEST), endpoint=False, dtype=int)
        for start, length in zip(starts[is_long], lengths[is_long], strict=True)
    ]
    whole = Stretches(z, (log.next_x - mean[:p]) / spread[:p], starts, lengths)
    return whole.cut(np.concatenate([starts, *parts]))
