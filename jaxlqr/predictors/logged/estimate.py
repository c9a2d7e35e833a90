"""The predictor with the least errors on a log, and the choice of its order.

    regress y on a bank of lags and slow poles
    cut that to each order, fit those models to it, and choose one by Schwarz's criterion
    fit that one to the log itself, by its exact errors of prediction
    if the bank did not hold it, or it left something unexplained:
        give the bank its poles too, and begin again

A model's errors are white under any feedback, so none biases this.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxlqr.predictors.logged.exact import Errors, Estimate
from jaxlqr.predictors.logged.regressed import Regressed, summed
from jaxlqr.predictors.logged.search import Found
from jaxlqr.predictors.logged.stretches import FINEST, Stretches, lost
from jaxlqr.predictors.predictor import Normal, Predictor

MOST_ORDER = 40  # that is chosen
_STEPS_FOR_REGRESSOR = 6
_MOST_LAGS = 36
_FEWEST_LAGS = 10
_MOST_REGRESSORS = 320  # of a bank, unless the order asks for more
_SLOWEST = 16  # times which a bank's slowest pole fades within a stretch
_SPARE = 2  # lags that a bank has at least
_ROUNDS = 5
_AFTER_BEST = 2  # orders that are tried, once the log has no more to explain
_SHORT = 40  # steps for each regressor, below which a regression misjudges orders
_HOPELESS = 50.0  # of the criterion
_BY_CHANCE = 3.0  # of the loss, for each coefficient, by which a regression may beat a true model
_CLEARLY = 0.8  # of the squared error of a free run
_FAR_OFF = 2.0  # times the price of its parameters, that a model leaves if it needs many more
_FEWEST_READINGS = 20  # for each parameter of an order that is chosen
_VERY_FEWEST = 5  # and if all such orders leave much unexplained
_ALWAYS_TRIED = 4  # orders
_BLUR = 16.0  # times the innovation's variance
_GROSS = 0.1  # of the innovation's variance, that a model leaves if its order cannot hold the log


def needed(order: int, signals: int) -> int:
    """Return the fewest steps that a fit needs, beside those that are `lost`."""
    return 2 * lost(order) * signals + 8


def highest_order(data: Stretches, most: int) -> int:
    """Return the highest order, up to `most`, for which there are enough steps."""
    signals = data.z.shape[1]
    return next((n for n in range(most, 0, -1) if data.usable(lost(n)) >= needed(n, signals)), 0)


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
    most = min(
        most, max(data.lead, _FEWEST_LAGS)
    )  # a bank's first steps are lost, with their moves
    sizes = (d for d in range(most, 0, -1) if data.usable(d) >= _STEPS_FOR_REGRESSOR * d * signals)
    size = max(next(sizes, 0) - len(own), least)
    count = min(slow, size // 3)
    ladder = 1 - 0.5 ** np.linspace(slow, 0, count, endpoint=False)
    return np.r_[own, np.zeros(size - count), ladder]


def _is_large(order: int, signals: int) -> bool:
    """Say whether a model's poles leave no room in a bank. Each search then takes long."""
    return 2 * order * signals > _MOST_REGRESSORS


class Tried(NamedTuple):
    """An order, as it was judged."""

    order: int
    deviations: np.ndarray  # of its errors of prediction, in the units of the stretches
    criterion: float  # Schwarz's, less that of the best


class _Orders:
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
        if not _is_large(order, len(self.data.bank.state)):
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


def _criterion(estimate: Estimate) -> float:
    """Return Schwarz's, with the first state among the parameters, as if no step were lost."""
    errors = estimate.errors
    each = (
        estimate.loss / errors.steps(estimate.order) + 2 * np.linalg.slogdet(errors.scales.root)[1]
    )
    if estimate.is_exact:  # of two such models, the smaller is better
        each = errors.data.p * math.log(FINEST)
    steps = len(errors.data.z)
    return float(steps * each + math.log(steps) * (estimate.point.model.size + estimate.order))


def _best(fits: dict[int, Estimate], new: Estimate | None = None) -> Estimate:
    """Return the best of the fits, which gain a new one if that is the best of its order."""
    if new is not None:
        fits[new.order] = min(fits.get(new.order, new), new, key=_criterion)
    return min(fits.values(), key=_criterion)


def _free_error(estimate: Estimate) -> float:
    missed = estimate.own
    return math.inf if missed.reach else float(np.nanmean(missed.free**2))


def _descend(data: Stretches, orders: _Orders, fits: dict[int, Estimate]) -> None:
    """Fit the orders below the best exactly too, since a bank may flatter high ones."""
    last = fits[max(fits)]
    while last.order > 1:
        n, own = last.order - 1, orders.data
        orders.attempt(own.cut(n, own.inward(last.predictor)))
        last = orders.exactly(data, n)
        best = _best(fits, last)
        if n < best.order and _criterion(last) > _criterion(best) + _HOPELESS:
            return


def _tried(orders: _Orders, fits: dict[int, Estimate]) -> list[Tried]:
    """List the orders. Those that were not fitted exactly are judged as on the regression."""
    best = _best(fits)
    rows = {}
    for n, found in orders.found.items():
        excess = orders.criterion(n) - orders.criterion(best.order)
        if excess > 0:
            rows[n] = orders.data.scales, found.covariance, excess
    for n, fit in fits.items():
        rows[n] = fit.errors.scales, fit.covariance, _criterion(fit) - _criterion(best)
    return [
        Tried(n, np.sqrt(np.diag(scales.root @ covariance @ scales.root.T)), excess)
        for n, (scales, covariance, excess) in sorted(rows.items())
    ]


def _rounds(
    data: Stretches, order: int | None, *, may_blur: bool
) -> tuple[_Orders, dict[int, Estimate]]:
    """Return the last regression's models, and the exact fits."""
    lags = _MOST_LAGS if order is None else max(order + _SPARE, _FEWEST_LAGS)
    poles = bank_poles(data, lags, (order or 1) + _SPARE)
    # A coarse sensor that mostly rests tells little, and its steps would pass for many states.
    readings = np.count_nonzero(data.next_y != data.z[:, : data.p]) // (data.z.shape[1] + data.p)
    affordable = max(readings // _FEWEST_READINGS, _ALWAYS_TRIED)
    most = min(MOST_ORDER, data.p * len(poles), max(readings // _VERY_FEWEST, _ALWAYS_TRIED))
    highest = highest_order(data, most)
    fits: dict[int, Estimate] = {}
    best = None
    for _ in range(_ROUNDS):
        own = Regressed(summed(data, poles))
        orders = _Orders(own)
        if best is not None:
            orders.attempt(own.inward(best.predictor))
            before = orders.criterion(best.order)
        orders.begin(order) if order else orders.scan(min(highest, affordable))
        is_far_off = orders.misfit(orders.best) > _BY_CHANCE * own.regression.target.size
        if not order and is_far_off and max(orders.found) < highest:
            orders.scan(highest)
        n = orders.best
        is_large = _is_large(n, data.z.shape[1])
        if may_blur and is_large and best is None and orders.misfit(n) > _GROSS * data.next_y.size:
            return orders, {n: orders.coarsely(data, n)}
        if best is not None and n == best.order and orders.criterion(n) > before - n:
            break
        last, best = best, _best(fits, orders.exactly(data, n))
        is_held = own.unheld(own.inward(best.predictor)) < 1 and not orders.misfit(n)
        if is_held or is_large or last is best:
            break
        poles = bank_poles(data, lags, _SPARE, best.predictor)
    return orders, fits


def _from_above(data: Stretches, order: int) -> Estimate:
    """Fit an order from larger models, on a longer bank. That avoids many a local minimum."""
    orders = _Orders(Regressed(summed(data, bank_poles(data, _MOST_LAGS, order + 2 * _SPARE))))
    for n in range(order + _SPARE, order - 1, -1):
        orders.begin(n)
        if n + 1 in orders.found:
            orders.attempt(orders.data.cut(n, orders.found[n + 1].model))
    return orders.exactly(data, order)


def estimated(
    data: Stretches, order: int | None, *, may_blur: bool
) -> tuple[Estimate, list[Tried]]:
    """Return the estimate of an order, or of the best one; and the orders that were tried.

    Where no model of the order holds the log, the likeliest may predict a step well and yet be a
    poor plant. With `may_blur` it is then also fitted as if the sensors had more noise. That moves
    its faults into the model of the noise, and adds no bias unless there was feedback.
    """
    orders, fits = _rounds(data, order, may_blur=may_blur)
    best, own = _best(fits), orders.data
    if not _is_large(best.order, data.z.shape[1]):
        is_short = len(data.z) < _SHORT * len(own.bank.gram)
        if order is None and (is_short or data.is_broken or best.is_exact):
            _descend(data, orders, fits)
        can_rise = order and highest_order(data, order + _SPARE) == order + _SPARE
        if order and can_rise and not (best.converged and best.is_white):
            _best(fits, _from_above(data, order))
    best = _best(fits)
    gross = _GROSS * data.next_y.size + _BY_CHANCE * own.regression.target.size
    if may_blur and not best.is_blurred and best.errors.excess(best.covariance) > gross:
        other = orders.coarsely(data, best.order)
        best = other if _free_error(other) < _CLEARLY * _free_error(best) else best
    return best, _tried(orders, fits)
