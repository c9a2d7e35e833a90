"""One way to abort: its chance, and the aborts of that kind that were seen."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxlqr.rare_events.subset import Climb

SEARCHES_AT_ONCE = 2  # in one chunk of seeds. So few give no interval.
_UNMIXED = 1e4  # searches whose largest answer is this many times their median have not mixed
_RULE_OF_THREE = 3  # with too few searches, a chance may be this many times their estimate


class Aborts(NamedTuple):
    """Some aborts, with one entry for each."""

    fate: np.ndarray  # an index into FATES
    step: np.ndarray
    update: np.ndarray
    fixed_cost: np.ndarray  # regret at a later step t is this, plus t·(J(K0) − J*)

    def rows(self) -> np.ndarray:
        """Return a table with a row for each abort."""
        return np.stack(self, axis=1)


class Way(NamedTuple):
    """The chance of one way to abort, with its 95% interval."""

    chance: float
    low: float
    high: float
    rows: np.ndarray = np.zeros((0, len(Aborts._fields)))  # the table of the aborts that were seen
    stuck: bool = False  # the search failed, and shows no more than `high`

    @property
    def aborts(self) -> Aborts | None:
        """The aborts that were seen, if any was."""
        return Aborts(*self.rows.T) if len(self.rows) else None


def counted(rows: np.ndarray, seeds: int) -> Way:
    """Return the share of plain seeds that aborted, with Clopper and Pearson's interval."""
    count = len(rows)
    low = scipy.special.betaincinv(count, seeds - count + 1, 0.025)
    high = scipy.special.betaincinv(count + 1, seeds - count, 0.975) if count < seeds else 1
    return Way(count / seeds, low, high, rows)


def pooled(climbs: list[Climb]) -> Way:
    """Average independent searches. The interval is Student's, on the logarithm."""
    chances = np.array([climb.probability for climb in climbs])
    rows = np.concatenate([climb.details for climb in climbs])
    ceiling = max(climb.ceiling for climb in climbs)
    are_enough = len(climbs) > SEARCHES_AT_ONCE
    disagree = are_enough and chances.max() > _UNMIXED * np.median(chances)
    if disagree or any(climb.stuck for climb in climbs):
        return Way(0, 0, ceiling, rows, stuck=True)

    chance = chances.mean()
    if not chance or not are_enough:
        return Way(chance, 0, max(ceiling, _RULE_OF_THREE * chance), rows)
    error_of_one = max(chances.std(ddof=1) / chance, climbs[0].least_error)
    error = error_of_one / math.sqrt(len(climbs))
    spread = math.exp(scipy.special.stdtrit(len(climbs) - 1, 0.975) * error)
    return Way(chance, chance / spread, chance * spread, rows)
