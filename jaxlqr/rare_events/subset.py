"""Subset simulation (Au and Beck 2001): the chance of a rare event, as a product of common ones.

A particle is a list of keys, one for each block of steps. A move draws a few of them anew, which
leaves the noise's law as it is, and is accepted while the particle's score stays above the level.
"""

import math
from collections.abc import Callable, Generator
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


def _search(
    blocks: int, floor: float, generator: np.random.Generator
) -> Generator[np.ndarray, tuple[np.ndarray, np.ndarray], Climb]:
    """Run one search. It yields the keys that it wants scored, and is sent their `Score`."""

    def fresh() -> np.ndarray:
        return generator.integers(2**32, size=(CHAINS, blocks, 2), dtype=np.uint32)

    keys = fresh()
    share = 0.5
    chance = 1.0
    level = -np.inf
    history = list[tuple[float, np.ndarray]]()
    scores = details = np.zeros(0)  # at the first level, every move is accepted
    while True:
        levels = len(history)
        seen = []
        accepted = 0.0
        for _ in range(LENGTH):
            ranks = generator.random((CHAINS, blocks)).argsort(1)
            wanted = max(share * blocks, 1) + generator.random((CHAINS, 1))
            redrawn = (ranks < np.floor(wanted)) | (levels == 0)
            new_keys = np.where(redrawn[..., None], fresh(), keys)
            new_scores, new_details = yield new_keys
            if levels:
                taken = new_scores > level
                keys = np.where(taken[:, None, None], new_keys, keys)
                scores = np.where(taken, new_scores, scores)
                details = np.where(taken[:, None], new_details, details)
                share = min(share * math.exp(taken.mean() - _AIMED_ACCEPTANCE), 1)
                accepted += taken.mean() / LENGTH
            else:
                keys, scores, details = new_keys, new_scores, new_details
            seen.append((keys, scores, details))

        # Finish, or go on from the best particles of this level.
        keys, scores, details = map(np.concatenate, zip(*seen, strict=True))
        history.append((chance, scores))
        level = np.sort(scores)[-CHAINS - 1]
        hits = scores == np.inf
        above = np.flatnonzero(scores > level)
        found = hits.sum() >= CHAINS
        stuck = not found and (not len(above) or (levels > 0 and accepted < _LEAST_ACCEPTANCE))
        ceiling = chance if stuck else chance * max(len(above), hits.sum()) / len(scores)
        if found or stuck or ceiling < floor:
            return Climb(chance * hits.mean(), ceiling, levels, stuck, details[hits], history)
        chosen = np.resize(generator.permutation(above), CHAINS)
        keys = keys[chosen]
        scores = scores[chosen]
        details = details[chosen]
        chance = ceiling


def climb(score: Score, blocks: int, floor: float, count: int, entropy: list[int]) -> list[Climb]:
    """Run `count` independent searches side by side, down to a chance of `floor`."""
    searches = [_search(blocks, floor, np.random.default_rng([*entropy, k])) for k in range(count)]
    asked = {search: next(search) for search in searches}
    finished = {}
    while asked:
        proposals = list(asked.values())
        padding = proposals[:1] * (count - len(asked))  # keeps the shape, and so the program
        scores, details = score(np.concatenate(proposals + padding))
        for k, search in enumerate(list(asked)):
            own = slice(k * CHAINS, (k + 1) * CHAINS)
            try:
                asked[search] = search.send((scores[own], details[own]))
            except StopIteration as end:
                finished[search] = end.value
                del asked[search]
    return [finished[search] for search in searches]
