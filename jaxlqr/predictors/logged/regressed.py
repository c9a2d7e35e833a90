"""A log's regression on a bank, on which models of any order are tried without the log.

No stretch says in which state it began. What a first state adds lies in the span of the bank's own
transients, so that span is projected out of each stretch. For a window of lags, that is to drop the
first rows.
"""

import functools
import math
from typing import Any

import numpy as np

from jaxlqr.linalg.factor import checked_cholesky
from jaxlqr.predictors.bank import Bank, expansion
from jaxlqr.predictors.fit import linearised
from jaxlqr.predictors.logged.filtering import Filter, cascade, transients
from jaxlqr.predictors.logged.search import OF_MISFIT, Found, Judged, improved
from jaxlqr.predictors.logged.stretches import FINEST, Stretches
from jaxlqr.predictors.predictor import Normal, Predictor, Scales, normal_form
from jaxlqr.predictors.regression import Regression, coefficients, truncated

_ROUNDING = 1e-15  # of each sum, by which a matrix of them may miss being semidefinite
_ENOUGH = 0.02  # of the loss, for each parameter


def summed(data: Stretches, poles: np.ndarray) -> Bank:
    """Return a bank with these poles, and the log's sums about their means."""
    A, B = cascade(poles)
    d, signals = len(A), data.z.shape[1]
    run = Filter(A, B[:, None])
    size = signals * d
    gram = np.zeros((size + data.p + 1,) * 2)
    for steps in data.batches(d):
        count, length = steps.shape
        states = run(data.z[steps].transpose(0, 2, 1).reshape(-1, length, 1))
        r = np.empty((count, length, len(gram)))
        for k in range(signals):
            r[..., k * d : (k + 1) * d] = states[k::signals]
        r[..., size:-1], r[..., -1] = data.next_y[steps], 1
        basis = transients(A, B, length)
        head = r[:, : len(basis)]
        head -= basis @ (basis.T @ head)
        rows = r.reshape(-1, len(gram))
        gram += rows.T @ rows
    totals = gram[-1, :-1]
    rounding = np.diag(_ROUNDING * len(gram) * np.diag(gram)[:-1])
    gram = (
        gram[:-1, :-1] + rounding - np.outer(totals, totals) / (gram[-1, -1] + FINEST * len(data.z))
    )
    parts: Any = A, B, np.zeros((signals, d)), float(data.usable(d) - 1), gram
    return Bank(*parts)


class Regressed:
    """A model's loss here is −2 log likelihood, less that of the best regression.

    With `blur`, each output counts as measured with further white noise of that variance.
    """

    def __init__(self, bank: Bank, blur: np.ndarray | float = 0.0) -> None:
        self.bank, self.blur = bank, blur
        signals, d = bank.state.shape
        size, self.steps = signals * d, float(bank.steps)
        p = len(bank.gram) - size
        noise = FINEST * np.maximum(np.diag(bank.gram), self.steps)
        noise[: p * d] += self.steps * np.repeat(blur * np.ones(p), d)
        noise[size:] += self.steps * blur
        factor = np.linalg.cholesky(bank.gram + np.diag(noise))
        self._freedom = max(self.steps - size, 1)
        root: Any = factor[size:, size:] / math.sqrt(self._freedom)
        inverse: Any = np.linalg.inv(root)
        self.scales = Scales(root, inverse, np.ones(signals - p))  # type: ignore[arg-type]
        by_signal = self.scales.inward @ factor[:size, :size].reshape(signals, -1)
        parts: Any = by_signal.reshape(size, size), inverse @ factor[size:, :size], 0.0, None
        self.regression = Regression(bank, expansion(bank.A, bank), self.scales, *parts)

    def inward(self, model: Predictor) -> Normal:
        """Return a predictor of the stretches in its units."""
        return normal_form(model.inward(self.scales))

    def outward(self, model: Normal) -> Predictor:
        """Undo that."""
        return model.predictor.outward(self.scales)

    @functools.cached_property
    def _cautious(self) -> Any:
        own = self.regression
        gram = own.root @ own.root.T + np.eye(len(own.root))
        return np.linalg.solve(gram, own.root @ own.target.T).T

    def cut(self, order: int, model: Normal | None = None) -> Normal:
        """Return a first model of some order: from the regression, or from a larger model."""
        found = self._cautious if model is None else coefficients(model.predictor, self.bank)[1]
        return truncated(self.regression._replace(cautious=found), order)

    def predicted(self, model: Normal) -> np.ndarray:
        """Return a model's coefficients, in the metric of the data."""
        return np.asarray(coefficients(model.predictor, self.bank)[1] @ self.regression.root)

    def judged(self, model: Normal, _: object = None) -> Judged[Normal]:
        miss = self.predicted(model) - self.regression.target
        ratio = np.eye(len(miss)) + miss @ miss.T / self._freedom
        loss = float(self.steps * np.linalg.slogdet(ratio)[1])
        return Judged(model, loss, ratio * self._freedom / self.steps)

    def misfit(self, model: Normal, loss: float) -> float:
        """Return the part of a loss that chance does not explain."""
        freedom = max(self.regression.target.size - model.size, 1)
        inflation = 2 * self.steps / (self.steps + self._freedom)
        return max(loss - inflation * (freedom + 3 * math.sqrt(2 * freedom)), 0)

    def unheld(self, model: Normal) -> float:
        """Return the χ² of that part of a model's prediction which the bank does not hold."""
        F, G, C = model.predictor
        own = np.linalg.qr(np.c_[self.bank.B, self.bank.A].T, "complete")[0][:, -1]  # its (D C)
        powers = expansion(F, self.bank)
        passed = own[0] * C + C @ F @ (powers @ own[1:])
        states = (G.T @ powers).reshape(len(F), -1)
        return float(np.square(passed @ states @ self.regression.root).sum())

    def near(self, model: Normal, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        miss, slopes = map(np.asarray, linearised(model, self.regression))
        weight = checked_cholesky(covariance).inverse
        slopes = (weight @ slopes).reshape(model.size, -1)
        return slopes @ (weight @ miss).ravel(), slopes @ slopes.T

    def enough(self, found: Judged[Normal]) -> float:
        return _ENOUGH * found.model.size + OF_MISFIT * self.misfit(found.model, found.loss)

    def fitted(self, start: Normal) -> Found[Normal]:
        """Return the best model near one."""
        return improved([start], self, len(self.scales.root))
