"""Subset simulation (Au and Beck 2001): the chance of a rare event, as a product of common ones.

A particle is a list of keys, one for each block of steps. A move draws a few of them anew, which
leaves the noise's law as it is, and is accepted while the particle's score stays above the level.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CHAINS = 128  # that start from the best particles of the last level
LENGTH = 10  # moves of a chain, so a level keeps one particle in so many
_AIMED_ACCEPTANCE = 1 / 3  # the share of the blocks that a move redraws is steered toward this
_LEAST_ACCEPTANCE = 0.02  # below this the chains do not move, and the search is stuck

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
            share = float(np.mean(scores >= score))
            if share >= 1 / LENGTH:
                return chance * share
        return chance * share

    @property
    def least_error(self) -> float:
        """A floor on the relative standard error, for chains that stay correlated for 3 moves."""
        return math.sqrt((1 + 3 * self.levels) * (1 - 1 / LENGTH) / CHAINS)


class _Search:
    """The particles of one search, level by level."""

    def __init__(self, blocks: int, generator: np.random.Generator) -> None:
        self.generator = generator
        self.share = 0.5
        self.chance = 1.0
        self.levels = 0
        self.level = -np.inf
        self.keys = self._fresh((CHAINS, blocks, 2))
        self.scores = np.zeros(CHAINS)
        self.details = np.zeros((CHAINS, 0))
        self.seen: list[tuple[np.ndarray, ...]] = []
        self.accepted = 0.0
        self.history = list[tuple[float, np.ndarray]]()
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
        self.keys = keys
        self.scores = scores
        self.details = details
        self.seen.append((keys, scores, details))

    def climb(self, floor: float) -> None:
        """Finish, or go on from the best particles of this level."""
        keys, scores, details = map(np.concatenate, zip(*self.seen, strict=True))
        level = np.sort(scores)[-CHAINS - 1]
        hits = scores == np.inf
        self.history.append((self.chance, scores))
        above = np.flatnonzero(scores > level)
        stuck = not len(above) or (self.levels > 0 and self.accepted < _LEAST_ACCEPTANCE)
        ceiling = self.chance * max(len(above), hits.sum()) / len(scores)
        found = hits.sum() >= CHAINS
        if found or stuck or ceiling < floor:
            has_failed = stuck and not found
            self.result = Climb(
                probability=self.chance * hits.mean(),
                ceiling=self.chance if has_failed else ceiling,
                levels=self.levels,
                stuck=has_failed,
                details=details[hits],
                history=self.history,
            )
            return
        chosen = np.resize(self.generator.permutation(above), CHAINS)
        self.keys = keys[chosen]
        self.scores = scores[chosen]
        self.details = details[chosen]
        self.chance = ceiling
        self.levels += 1
        self.level = level
        self.seen = []
        self.accepted = 0.0


def climb(score: Score, blocks: int, floor: float, count: int, entropy: list[int]) -> list[Climb]:
    """Run `count` independent searches side by side, down to a chance of `floor`."""
    searches = [_Search(blocks, np.random.default_rng([*entropy, k])) for k in range(count)]
    going = searches
    while going:
        for _ in range(LENGTH):
            proposals = [search.propose() for search in going]
            padding = proposals[:1] * (count - len(going))  # keeps the shape, and so the program
            scores, details = score(np.concatenate(proposals + padding))
            for k, search in enumerate(going):
                own = slice(k * CHAINS, (k + 1) * CHAINS)
                search.judge(proposals[k], scores[own], details[own])
        for search in going:
            search.climb(floor)
        going = [search for search in going if search.result is None]
    return [search.result for search in searches if search.result]
