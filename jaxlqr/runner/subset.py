"""Subset simulation (Au and Beck 2001): the chance of a rare event, as a product of common ones.

A particle is a list of keys, one for each block of steps. A move draws a few of them anew, which
leaves the noise's law as it is, and is accepted while the particle's score stays above the level.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CHAINS, LENGTH = 128, 10  # a level keeps one particle in LENGTH
_AIMED_ACCEPTANCE, _LEAST_ACCEPTANCE = 1 / 3, 0.02

# score(keys) returns each particle's score, which is inf within the event, and a row of details.
Score = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Climb(NamedTuple):
    """One search."""

    probability: float
    ceiling: float  # the chance of the last level, within which the event lies
    levels: int
    stuck: bool
    details: np.ndarray  # of the particles within the event
    history: list[tuple[float, np.ndarray]]  # each level's chance, and its particles' scores

    def chance_above(self, score: float) -> float:
        """Return the chance of at least a score, which the search passed on its way."""
        for chance, scores in self.history:
            if (share := float(np.mean(scores >= score))) >= 1 / LENGTH:
                return chance * share
        return chance * share

    @property
    def least_error(self) -> float:
        """A floor on the relative standard error, for chains that stay correlated for 3 moves."""
        return math.sqrt((1 + 3 * self.levels) * (1 - 1 / LENGTH) / CHAINS)


class _Search:
    """The particles of one search, level by level."""

    def __init__(self, blocks: int, generator: np.random.Generator) -> None:
        self.generator, self.share = generator, 0.5
        self.chance, self.levels, self.level = 1.0, 0, -np.inf
        self.keys = self._fresh((CHAINS, blocks, 2))
        self.scores, self.details = np.zeros(CHAINS), np.zeros((CHAINS, 0))
        self.seen: list[tuple[np.ndarray, ...]] = []
        self.accepted, self.history = 0.0, list[tuple[float, np.ndarray]]()
        self.result: Climb | None = None

    def _fresh(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.generator.integers(2**32, size=shape, dtype=np.uint32)

    def propose(self) -> np.ndarray:
        ranks = self.generator.random(self.keys.shape[:2]).argsort(1)
        wanted = max(self.share * ranks.shape[1], 1) + self.generator.random((CHAINS, 1))
        redrawn = (ranks < np.floor(wanted)) | (self.levels == 0)
        return np.where(redrawn[..., None], self._fresh(self.keys.shape), self.keys)

    def judge(self, keys: np.ndarray, scores: np.ndarray, details: np.ndarray) -> None:
        if self.levels:
            taken = scores > self.level
            keys = np.where(taken[:, None, None], keys, self.keys)
            scores = np.where(taken, scores, self.scores)
            details = np.where(taken[:, None], details, self.details)
            self.share = min(self.share * math.exp(taken.mean() - _AIMED_ACCEPTANCE), 1)
            self.accepted += taken.mean() / LENGTH
        self.keys, self.scores, self.details = keys, scores, details
        self.seen.append((keys, scores, details))

    def climb(self, floor: float) -> None:
        """Finish, or go on from the best particles of this level."""
        keys, scores, details = map(np.concatenate, zip(*self.seen, strict=True))
        level, hits = np.sort(scores)[-CHAINS - 1], scores == np.inf
        self.history.append((self.chance, scores))
        above = np.flatnonzero(scores > level)
        stuck = not len(above) or (self.levels > 0 and self.accepted < _LEAST_ACCEPTANCE)
        ceiling = self.chance * max(len(above), hits.sum()) / len(scores)
        if (found := hits.sum() >= CHAINS) or stuck or ceiling < floor:
            ceiling = self.chance if stuck and not found else ceiling
            chance = self.chance * hits.mean()
            self.result = Climb(
                chance, ceiling, self.levels, stuck and not found, details[hits], self.history
            )
            return
        chosen = np.resize(self.generator.permutation(above), CHAINS)
        self.keys, self.scores, self.details = keys[chosen], scores[chosen], details[chosen]
        self.chance, self.levels, self.level = ceiling, self.levels + 1, level
        self.seen, self.accepted = [], 0.0


def climb(score: Score, blocks: int, floor: float, count: int, entropy: list[int]) -> list[Climb]:
    """Run `count` independent searches side by side, down to a chance of `floor`."""
    searches = [_Search(blocks, np.random.default_rng([*entropy, k])) for k in range(count)]
    while going := [search for search in searches if search.result is None]:
        for _ in range(LENGTH):
            proposals = [search.propose() for search in going]
            found = score(np.concatenate(proposals + proposals[:1] * (count - len(going))))
            parts = (np.split(array, count) for array in found)
            for search, *judged in zip(going, proposals, *parts, strict=False):
                search.judge(*judged)
        for search in going:
            search.climb(floor)
    return [search.result for search in searches if search.result]
