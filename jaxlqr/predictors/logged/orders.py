"""Models of many orders on one regression, and the bank for that regression."""

import functools
import math

import numpy as np

from jaxlqr.predictors.logged.exact import Errors, Estimate
from jaxlqr.predictors.logged.regressed import Regressed
from jaxlqr.predictors.logged.search import Found
from jaxlqr.predictors.logged.stretches import Stretches
from jaxlqr.predictors.predictor import Normal, Predictor

FEWEST_LAGS = 10
_STEPS_FOR_REGRESSOR = 6
_MOST_REGRESSORS = 320  # of a bank, unless the order asks for more
_SLOWEST = 16  # times which a bank's slowest pole fades within a stretch
_AFTER_BEST = 2  # orders that are tried, once the log has no more to explain
_FAR_OFF = 2.0  # times the price of its parameters, that a model leaves if it needs many more
_BLUR = 16.0  # times the innovation's variance


def bank_poles(
    data: Stretches, lags: int, least: int, model: Predictor | None = None
) -> np.ndarray:
    """Return a model's poles twice; and if there is room, lags and a pole for each time scale."""
    own = np.zeros(0) if model is None else np.tile(np.linalg.eigvals(model.F), 2)
    slowest = max(1 - _SLOWEST / 2 / data.typical, 0.5)
    own = own * slowest / np.maximum(np.abs(own), slowest)
    signals = data.z.shape[1]
    slow = max(int(math.log2(data.typical / _SLOWEST)), 0)
    slow *= not data.is_broken  # or their many transients would bias it
    most = min(len(own) + lags + slow, data.typical // 3, _MOST_REGRESSORS // signals)
    most = min(most, max(data.lead, FEWEST_LAGS))  # a bank's first steps are lost, with their moves
    sizes = (d for d in range(most, 0, -1) if data.usable(d) >= _STEPS_FOR_REGRESSOR * d * signals)
    size = max(next(sizes, 0) - len(own), least)
    count = min(slow, size // 3)
    ladder = 1 - 0.5 ** np.linspace(slow, 0, count, endpoint=False)
    return np.r_[own, np.zeros(size - count), ladder]


def is_large(order: int, signals: int) -> bool:
    """Say whether a model's poles leave no room in a bank. Each search then takes long."""
    return 2 * order * signals > _MOST_REGRESSORS


class Orders:
    """The best model so far of each order, on one regression."""

    def __init__(self, data: Regressed) -> None:
        self.data = data
        self.found: dict[int, Found[Normal]] = {}
        self._begun: set[int] = set()
        self._coarse: dict[int, Normal] = {}

    @functools.cached_property
    def blurred(self) -> Regressed:
        return Regressed(
            self.data.bank, _BLUR * np.square(np.asarray(self.data.scales.root)).sum(1)
        )

    def attempt(self, start: Normal) -> None:
        new = self.data.fitted(start)
        old = self.found.get(len(start.G), new)
        self.found[len(start.G)] = min(old, new, key=lambda one: one.loss)

    def misfit(self, order: int) -> float:
        return self.data.misfit(self.found[order].model, self.found[order].loss)

    def begin(self, order: int) -> None:
        """Search from the regression. A blurred one has fewer minima, but hides weak modes."""
        self._begun.add(order)
        if not is_large(order, len(self.data.bank.state)):
            self.attempt(self.data.cut(order))
        if order not in self.found or self.misfit(order):
            self.attempt(self.coarse(order))

    def coarse(self, order: int) -> Normal:
        """Return the cut of the blurred regression."""
        if order not in self._coarse:
            self._coarse[order] = self.data.inward(self.blurred.outward(self.blurred.cut(order)))
        return self._coarse[order]

    def exactly(self, data: Stretches, order: int) -> Estimate:
        """A search on a bank may have made use of what that bank cannot hold."""
        starts = self.found[order].model, *([self._coarse[order]] if order in self._coarse else [])
        return Errors(data, self.data.scales).fitted(*starts)

    def coarsely(self, data: Stretches, order: int) -> Estimate:
        blurred = self.blurred
        start = blurred.inward(self.data.outward(self.coarse(order)))
        return Errors(data, blurred.scales, blurred.blur).fitted(start)

    def criterion(self, order: int) -> float:
        return self.found[order].loss + math.log(self.data.steps) * self.found[order].model.size

    @property
    def best(self) -> int:
        return min(self.found, key=self.criterion)

    def scan(self, highest: int) -> None:
        order, since = 1, 0
        while order <= highest and since <= _AFTER_BEST:
            if order not in self._begun:
                self.begin(order)
            # A delay explains nothing until it is whole. So the search goes on while much is left.
            price = self.criterion(order) - self.found[order].loss
            is_explained = self.misfit(self.best) < self.data.regression.target.size / 2
            since += order >= self.best and (is_explained or price > self.criterion(self.best))
            growth = 2 if self.misfit(order) > _FAR_OFF * price else 1.25
            order = max(order + 1, min(round(growth * order), highest))
        done: set[tuple[int, int]] = set()
        while True:  # toward the best from both sides. A larger model is a start with no noise.
            best = self.best
            below = max((n for n in self.found if n < best), default=0)
            above = min((n for n in self.found if n > best), default=best)
            wanted = [(min((below + best + 1) // 2, best - 1), best), ((best + above) // 2, above)]
            wanted = [pair for pair in wanted if 0 < pair[0] < pair[1] and pair not in done]
            if not wanted or (best == highest and self.misfit(best) > _FAR_OFF * price):
                return
            done.add(wanted[0])
            order, larger = wanted[0]
            self.attempt(self.data.cut(order, self.found[larger].model))
