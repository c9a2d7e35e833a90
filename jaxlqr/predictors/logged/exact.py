"""A model's exact errors of prediction on a log, and the model for which they are least."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.linalg.factor import checked_cholesky
from jaxlqr.predictors.logged.filtering import Filter, free_reach, powers
from jaxlqr.predictors.logged.first_states import (
    Posterior,
    Shown,
    are_many,
    as_drawn,
    each_fitted,
    for_slow_poles,
    log_det_slopes,
    shown_by,
    unforeseen,
)
from jaxlqr.predictors.logged.search import OF_MISFIT, Judged, improved
from jaxlqr.predictors.logged.slopes import Slopes
from jaxlqr.predictors.logged.stretches import EXACT, FINEST, Stretches, lost
from jaxlqr.predictors.logged.whiteness import FALSE_ALARMS, whiteness
from jaxlqr.predictors.predictor import Normal, Predictor, Scales

_ENOUGH = 0.002  # of the loss, for each parameter: they are then within 0.05 of their errors
_ROUGHLY = 0.02  # and for a model that is only drawn or scored
_OF_MADE_UP = 0.02  # of the loss that comes from noise which is not in the log
_FAR_OFF = 2.0  # times the variance that a regression leaves, beyond which a model is plainly wrong
_NOISELESS = 2e-6  # of an output. With less noise no first state is in doubt, or biases the fit.
_TINY = 1e-3  # of a step, over which the errors are linear
_BEND = 1.0  # the loss that a straight step may add by leaving the valley


class Point(NamedTuple):
    """A predictor, and the constant that it adds to each output."""

    model: Normal
    offset: np.ndarray

    @property
    def turns(self) -> int:
        """The number of its first parameters, in which a prediction is not linear."""
        return self.model.turns

    def moved(self, step: Any) -> "Point":
        """Return it after a step of the model's parameters, and then of the constants."""
        size = self.model.size
        return Point(self.model.moved(step[:size]), self.offset + step[size:])


class Run(NamedTuple):
    """A predictor's run over some stretches of one length, which are on the first axes."""

    steps: np.ndarray
    states: np.ndarray  # after each step
    errors: np.ndarray
    shown: Shown


class Runs(NamedTuple):
    """Its runs over all of them."""

    each: list[Run]
    first: Posterior
    seen: np.ndarray  # C, CF, …, until they fade


class Errors:
    """The errors on some stretches, in the units `scales`.

    `blur` is the variance of further sensor noise, whose mean effect is added to the loss.
    """

    def __init__(
        self,
        data: Stretches,
        scales: Scales,
        blur: np.ndarray | float = 0.0,
        *,
        roughly: bool = False,
    ) -> None:
        self.data, self.scales, self.blur = data, scales, blur
        self._tolerance = _ROUGHLY if roughly else _ENOUGH
        self._inward = np.asarray(scales.inward).T
        root = np.asarray(scales.inverse) * np.sqrt(blur + FINEST * np.ones(data.p))
        self._noise = root @ root.T
        self._are_many = (
            are_many(len(data.starts), data.z.shape[1]) and np.diag(scales.root).min() > _NOISELESS
        )

    def runs(self, point: Point, weight: np.ndarray, told: int | None = None) -> Runs:
        """Return the runs, with errors that are multiplied by `weight`.

        A first state that is fitted by itself is fitted to at most `told` steps.
        """
        F, G, C = map(np.asarray, point.model.predictor)
        data, run = self.data, Filter(F, G)
        seen = powers(F.T, (weight @ C).T, data.lengths.max()).swapaxes(1, 2)
        seen = seen if self._are_many else seen[:told]
        each = []
        for steps in data.batches(self.shortest(len(F))):
            states = run(data.z[steps] @ self._inward)
            y = data.next_y[steps] @ self._inward[: data.p, : data.p]
            errors = (y - point.offset - states @ C.T) @ weight.T
            each.append(Run(steps, states, errors, shown_by(seen, errors, data.z[steps[:, 0]])))
        first = (as_drawn if self._are_many else each_fitted)([one.shown for one in each])
        longest = powers(F, np.eye(len(F)), data.lengths.max()) if self._are_many else None
        for (steps, states, errors, _), begun in zip(each, first.states, strict=True):
            length = steps.shape[1]
            moves = powers(F, begun.T, length) if longest is None else longest[:length] @ begun.T
            moves = moves.transpose(2, 0, 1)
            states[:, : moves.shape[1]] += moves
            errors[:, : moves.shape[1]] -= moves @ (weight @ C).T
        return Runs(each, first, seen)

    def shortest(self, order: int) -> int:
        """Return the length up to which a stretch is not used."""
        return 0 if self._are_many else lost(order)

    def steps(self, order: int) -> float:
        """Return the number of steps, less those that the first states take up."""
        lengths = self.data.lengths[self.data.lengths > self.shortest(order)]
        return float(lengths.sum() - (not self._are_many) * len(lengths) * order / self.data.p)

    def _charge(self, model: Normal) -> tuple[float, np.ndarray]:
        """Return what slow poles add to the loss, and its derivatives by the turns."""
        n, frame = len(model.G), np.asarray(model.frame)
        value, slope = for_slow_poles(frame[:n, :n], len(self.data.z))
        return value, (frame[:n, n:].T @ slope).ravel()

    def judged(self, model: Point, covariance: np.ndarray) -> Judged[Point]:
        p, (back, weight, _) = self.data.p, checked_cholesky(covariance)
        each, first, _ = self.runs(model, weight)
        rows = (run.errors.reshape(-1, p) for run in each)
        squares = sum(e.T @ e for e in rows) + first.penalty / p * np.eye(p)
        steps = self.steps(len(model.model.G))
        found = back @ squares @ back.T / steps + self._noise
        gain = np.asarray(model.model.G[:, :p])
        loss = steps * (np.linalg.slogdet(found)[1] + np.sum(gain @ self._noise * gain))
        return Judged(model, float(loss + first.log_det + self._charge(model.model)[0]), found)

    def near(self, model: Point, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = checked_cholesky(covariance).inverse
        (n, signals), p = model.model.G.shape, len(weight)
        # The noise that is not in the log passes through G, and F and C keep its size.
        information = np.zeros((model.model.size + p,) * 2)
        own = slice(model.turns, -p)
        noise = np.pad(self._noise, (0, signals - p))
        information[own, own] = self.steps(n) * np.kron(np.eye(n), noise)
        slope = information[:, own] @ np.ravel(model.model.G)
        slope[: model.turns] += self._charge(model.model)[1] / 2

        each, first, seen = self.runs(model, weight)
        slopes, with_slopes = Slopes(model.model, weight), []
        for k, (steps, states, errors, shown) in enumerate(each):
            kept = first.kept[k]
            z = self.data.z[steps] @ self._inward
            pull, products, along = slopes.sums(z, states, errors, shown.basis)
            taken = (along - along @ kept).reshape(len(along), -1)
            information += products - taken @ along.reshape(len(along), -1).T
            slope -= pull
            if first.causes:
                with_slopes.append((along @ (kept @ shown.root)).swapaxes(1, 2) @ first.causes[k])
        if first.of_slopes is not None:  # the Gaussian is fitted too
            cross = np.sum(with_slopes, axis=0).reshape(len(slope), -1)
            information -= cross @ np.linalg.solve(first.of_slopes, cross.T)
            frame = np.asarray(model.model.frame)
            by_frame = log_det_slopes(frame[:n, :n], seen, [run.steps.shape for run in each], first)
            by_frame[n:] = weight.T @ by_frame[n:]
            slope[: model.turns] += (frame[:, n:].T @ by_frame).ravel() / 2
        return slope, information

    def excess(self, covariance: np.ndarray) -> float:
        """Return the loss of errors with this covariance, over that of standard ones."""
        return float(len(self.data.z) * np.linalg.slogdet(covariance)[1])

    def enough(self, found: Judged[Point]) -> float:
        misfit = max(self.excess(found.covariance / _FAR_OFF), 0)
        made_up = np.trace(np.linalg.solve(found.covariance, self._noise))
        wrong = _OF_MADE_UP * made_up * len(self.data.z) + OF_MISFIT * misfit
        return float(self._tolerance * found.model.model.size + wrong)

    def fitted(self, *starts: Normal) -> "Estimate":
        """Return the best model near the best of some."""
        points = (Point(start, np.zeros(self.data.p)) for start in starts)
        return Estimate(self, *improved(points, self, self.data.p))


class Misses(NamedTuple):
    """A model's errors, in the units of the stretches. They are NaN in one that is too short."""

    one_step: np.ndarray
    free: np.ndarray  # of its answer to the inputs alone
    reach: int | None  # the steps after which that is set back to the data, if it is unstable


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A fitted model, in the units of its `errors`."""

    errors: Errors
    point: Point
    loss: float
    covariance: np.ndarray
    information: np.ndarray
    converged: bool

    @property
    def freedom(self) -> float:
        """The residuals' degrees of freedom."""
        return self.errors.steps(self.order) - len(self.information) / len(self.covariance)

    @property
    def noise(self) -> np.ndarray:
        """The innovation's covariance, in the units of the stretches."""
        root = np.asarray(self.errors.scales.root)
        found = root @ self.covariance @ root.T - self.errors.blur * np.eye(len(root))
        return np.asarray(found + found.T) / 2 * self.errors.steps(self.order) / self.freedom

    @functools.cached_property
    def own(self) -> Misses:
        """Its errors on the log that it was fitted to."""
        return self.missed(self.errors.data)

    @property
    def is_exact(self) -> bool:
        """Whether its errors are mere rounding."""
        return bool((np.diag(self.noise) < EXACT).all())

    @functools.cached_property
    def p_value(self) -> float:
        """That of white residuals. It is NaN for mere rounding, which may follow any pattern."""
        if self.is_exact:
            return np.nan
        return whiteness(self.errors.data, self.own.one_step, self.noise)

    @property
    def is_white(self) -> bool:
        """Whether the residuals pass."""
        return not self.p_value < FALSE_ALARMS

    @property
    def order(self) -> int:
        """The number of its states."""
        return len(self.point.model.G)

    @property
    def predictor(self) -> Predictor:
        """The model in the units of the stretches."""
        return self.point.model.predictor.outward(self.errors.scales)

    @property
    def is_blurred(self) -> bool:
        """Whether it was fitted as if the sensors had more noise."""
        return bool(np.any(self.errors.blur))

    def moved(self, step: np.ndarray) -> Normal:
        """Return the model whose errors are nearest to those after a step, to first order.

        Likely models lie in a curved valley, which a straight step may leave.
        """
        own, weight = self.errors, np.eye(len(self.covariance))
        next_y, tiny = (
            own.data.next_y.copy(),
            _TINY / np.abs(step[: self.point.turns]).max().clip(1),
        )
        ends = (own.runs(self.point.moved(k * tiny * step), weight).each for k in (1, -1))
        for ahead, back in zip(*ends, strict=True):
            next_y[ahead.steps] -= (
                (ahead.errors - back.errors) @ np.asarray(own.scales.root).T / (2 * tiny)
            )
        other = Errors(own.data._replace(next_y=next_y), own.scales, own.blur, roughly=True)
        return improved([self.point.moved(step), self.point], other, len(weight)).model.model

    def is_straight(self, step: np.ndarray) -> bool:
        """Say whether a step and its opposite add to the loss what they should."""
        ends = (self.errors.judged(self.point.moved(k * step), self.covariance) for k in (1, -1))
        added = sum(end.loss for end in ends) / 2 - self.loss
        return bool(added < step @ self.information @ step + _BEND)

    def missed(self, data: Stretches, since: int = 0) -> Misses:
        """Return its errors on some stretches. From a step on it runs freely, and unaided."""
        scales = self.errors.scales
        root, weight, _ = checked_cholesky(self.covariance)
        F, G, C = map(np.asarray, self.point.model.predictor)
        L = G[:, : data.p]
        reach = free_reach(F + L @ C, len(data.z))
        drift = Filter(F + L @ C, L @ root, weight @ C)
        begun = data.starts[data.starts <= since].max()
        told = max(since - begun, lost(self.order)) if since else None
        one_step, free = np.full((2, *data.next_y.shape), np.nan)
        each, first, seen = Errors(data, scales).runs(self.point, weight, told)
        for steps, _, errors, _ in each:
            one_step[steps] = errors
            count, length = steps.shape
            size = min(reach, length)
            pushes = np.pad(
                errors * (steps >= since)[..., None], ((0, 0), (0, -length % size), (0, 0))
            )
            pushes = pushes.reshape(-1, size, data.p)
            pushes[:, 1:] += drift(pushes)[:, :-1]
            free[steps] = pushes.reshape(count, -1, data.p)[:, :length]
        if first.prior is not None:
            starts = np.concatenate([run.steps[:, 0] for run in each])
            lengths = data.lengths[np.searchsorted(data.starts, starts)]
            one_step = unforeseen(one_step, starts, lengths, seen, first)
        back = np.asarray(scales.root @ root).T
        return Misses(one_step @ back, free @ back, reach if reach < data.lengths.max() else None)
