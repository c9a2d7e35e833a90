"""Levenberg and Marquardt's search for the likeliest predictor.

A prediction is linear in all parameters but those that turn (F; C). Where the noise is small, the
best models lie in a narrow and curved valley, and a step that leaves it is brought back by solving
for the linear ones again. That is variable projection.

A learner's search has a fixed number of steps and a prior, so that it can be traced and is safe on
few data. This one has neither, and runs until the likelihood stops rising.
"""

import itertools
from collections.abc import Iterable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

_ITERATIONS = 60
_LEAST_DAMPING = 1e-2  # of a turn, which is an angle
_MOST_DAMPING = 1e20
_FLOOR = 1e-9  # under the information about a linear parameter, which may be large
_ROUNDING = 1e-14  # of a parameter's information
_FAR = 4.0  # times the least variance, beyond which a start is first projected
_FLAT = 1.5  # times its promise, that a step saves if it could have been longer
_MOST_PROJECTIONS = 3
_CRAWLING = 2  # steps in a row that save next to nothing
OF_MISFIT = 0.01  # of a model's misfit: it need not be found much more finely than it is wrong


class Movable(Protocol):
    """A model. Its first parameters are turns."""

    @property
    def turns(self) -> int: ...
    def moved(self, step: Any) -> Any: ...


Model = TypeVar("Model", bound=Movable)


class Judged(NamedTuple, Generic[Model]):
    """A model, with its −2 log likelihood and the covariance of its errors."""

    model: Model
    loss: float
    covariance: np.ndarray


class Objective(Protocol[Model]):
    """A loss, for errors that are weighed as if they had some covariance."""

    def judged(self, model: Model, covariance: np.ndarray) -> Judged[Model]: ...

    def near(self, model: Model, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return g and I, for which a step s adds about 2 sᵀg + sᵀI s to the loss."""

    def enough(self, found: Judged[Model]) -> float:
        """Return the loss that is not worth a step."""


class Found(NamedTuple, Generic[Model]):
    """Where a search ended."""

    model: Model
    loss: float
    covariance: np.ndarray
    information: np.ndarray
    converged: bool


def solved(information: np.ndarray, right: np.ndarray, damping: Any = _FLOOR) -> np.ndarray:
    """Divide by some information, with a floor under that."""
    return np.linalg.solve(information + np.diag(damping + _ROUNDING * np.diag(information)), right)


def _loss(found: Judged[Any]) -> float:
    return found.loss if np.isfinite(found.loss) else np.inf


def _projected(
    found: Judged[Model], objective: Objective[Model], covariance: np.ndarray, goal: float
) -> Judged[Model]:
    """Solve for the linear parameters: again, if the first states took up much of their error."""
    linear = slice(found.model.turns, None)
    for _ in range(_MOST_PROJECTIONS):
        slope, information = objective.near(found.model, covariance)
        step = np.zeros_like(slope)
        step[linear] = -solved(information[linear, linear], slope[linear])
        last = found
        found = min(last, objective.judged(found.model.moved(step), covariance), key=_loss)
        if not found.loss - goal > 0 or not last.loss - found.loss > (found.loss - goal) / 2:
            break
    return found


def improved(starts: Iterable[Model], objective: Objective[Model], outputs: int) -> Found[Model]:
    """Return the best model near the best start, in units in which errors are about one."""
    eye = np.eye(outputs)
    best = min((objective.judged(start, eye) for start in starts), key=_loss)
    if np.trace(best.covariance) > _FAR * outputs:
        best = _projected(best, objective, eye, 0.0)
    damping, crawled = 1.0, 0
    for iteration in itertools.count():
        slope, information = objective.near(best.model, best.covariance)
        is_turn = np.arange(len(slope)) < best.model.turns
        enough = objective.enough(best)
        found = Found(*best, information, True)
        if iteration == _ITERATIONS or crawled >= _CRAWLING:
            break
        while True:
            step = -solved(information, slope, np.where(is_turn, damping, _FLOOR))
            promise = -slope @ step
            if (promise < enough and damping <= 1) or damping > _MOST_DAMPING:
                return found
            trial = objective.judged(best.model.moved(step), best.covariance)
            if not trial.loss < best.loss - promise / 4:
                trial = _projected(trial, objective, best.covariance, best.loss)
            while trial.loss < best.loss - _FLAT * promise:
                step, promise = 2 * step, 2 * promise
                further = objective.judged(best.model.moved(step), best.covariance)
                trial = min(trial, further, key=_loss)
            if trial.loss < best.loss:
                break
            if promise < enough:
                return found
            damping = max(10 * damping, 1e-3 * promise / (step[is_turn] @ step[is_turn] + 1e-300))
        crawled = (crawled + 1) * (best.loss - trial.loss < enough)
        best, damping = trial, max(damping / 10, _LEAST_DAMPING)
    return found._replace(converged=crawled >= _CRAWLING)
