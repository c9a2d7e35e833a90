"""The predictor with the least errors on a log, and the choice of its order.

    regress y on a bank of lags and slow poles
    cut that to each order, fit those models to it, and choose one by Schwarz's criterion
    fit that one to the log itself, by its exact errors of prediction
    if the bank did not hold it, or it left something unexplained:
        give the bank its poles too, and begin again

A model's errors are white under any feedback, so none biases this.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlqr.predictors.logged.exact import Estimate
from jaxlqr.predictors.logged.orders import FEWEST_LAGS, Orders, bank_poles, is_large
from jaxlqr.predictors.logged.regressed import Regressed, summed
from jaxlqr.predictors.logged.stretches import FINEST, Stretches, lost

MOST_ORDER = 40  # that is chosen
_MOST_LAGS = 36
_SPARE = 2  # lags that a bank has at least
_ROUNDS = 5
_SHORT = 40  # steps for each regressor, below which a regression misjudges orders
_HOPELESS = 50.0  # of the criterion
_BY_CHANCE = 3.0  # of the loss, for each coefficient, by which a regression may beat a true model
_CLEARLY = 0.8  # of the squared error of a free run
_FEWEST_READINGS = 20  # for each parameter of an order that is chosen
_VERY_FEWEST = 5  # and if all such orders leave much unexplained
_ALWAYS_TRIED = 4  # orders
_GROSS = 0.1  # of the innovation's variance, that a model leaves if its order cannot hold the log


def needed(order: int, signals: int) -> int:
    """Return the fewest steps that a fit needs, beside those that are `lost`."""
    return 2 * lost(order) * signals + 8


def highest_order(data: Stretches, most: int) -> int:
    """Return the highest order, up to `most`, for which there are enough steps."""
    signals = data.z.shape[1]
    return next((n for n in range(most, 0, -1) if data.usable(lost(n)) >= needed(n, signals)), 0)


class Tried(NamedTuple):
    """An order, as it was judged."""

    order: int
    deviations: np.ndarray  # of its errors of prediction, in the units of the stretches
    criterion: float  # Schwarz's, less that of the best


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


def _descend(data: Stretches, orders: Orders, fits: dict[int, Estimate]) -> None:
    """Fit the orders below the best exactly too, since a bank may flatter high ones."""
    last = fits[max(fits)]
    while last.order > 1:
        n, own = last.order - 1, orders.data
        orders.attempt(own.cut(n, own.inward(last.predictor)))
        last = orders.exactly(data, n)
        best = _best(fits, last)
        if n < best.order and _criterion(last) > _criterion(best) + _HOPELESS:
            return


def _tried(orders: Orders, fits: dict[int, Estimate]) -> list[Tried]:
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
) -> tuple[Orders, dict[int, Estimate]]:
    """Return the last regression's models, and the exact fits."""
    lags = _MOST_LAGS if order is None else max(order + _SPARE, FEWEST_LAGS)
    if order and 2 * order <= data.p * _MOST_LAGS:  # several outputs show it in fewer lags
        lags = min(lags, _MOST_LAGS)
    poles = bank_poles(data, lags, min((order or 1) + _SPARE, lags))
    # A coarse sensor that mostly rests tells little, and its steps would pass for many states.
    readings = np.count_nonzero(data.next_y != data.z[:, : data.p]) // (data.z.shape[1] + data.p)
    affordable = max(readings // _FEWEST_READINGS, _ALWAYS_TRIED)
    most = min(MOST_ORDER, data.p * len(poles), max(readings // _VERY_FEWEST, _ALWAYS_TRIED))
    highest = highest_order(data, most)
    fits: dict[int, Estimate] = {}
    best = None
    for _ in range(_ROUNDS):
        own = Regressed(summed(data, poles))
        orders = Orders(own)
        if best is not None:
            orders.attempt(own.inward(best.predictor))
            before = orders.criterion(best.order)
        orders.begin(order) if order else orders.scan(min(highest, affordable))
        is_far_off = orders.misfit(orders.best) > _BY_CHANCE * own.regression.target.size
        if not order and is_far_off and max(orders.found) < highest:
            orders.scan(highest)
        n = orders.best
        large = is_large(n, data.z.shape[1])
        if may_blur and large and best is None and orders.misfit(n) > _GROSS * data.next_y.size:
            return orders, {n: orders.coarsely(data, n)}
        if best is not None and n == best.order and orders.criterion(n) > before - n:
            break
        last, best = best, _best(fits, orders.exactly(data, n))
        is_held = own.unheld(own.inward(best.predictor)) < 1 and not orders.misfit(n)
        if is_held or large or last is best:
            break
        poles = bank_poles(data, lags, _SPARE, best.predictor)
    return orders, fits


def _from_above(data: Stretches, order: int) -> Estimate:
    """Fit an order from larger models, on a longer bank. That avoids many a local minimum."""
    orders = Orders(Regressed(summed(data, bank_poles(data, _MOST_LAGS, order + 2 * _SPARE))))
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
    if not is_large(best.order, data.z.shape[1]):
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
