"""A fitted predictor as a plant in the log's units, with the errors of what follows from it."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlqr._base.errors import InputError
from jaxlqr.predictors.logged.estimate import Tried, estimated, highest_order, needed
from jaxlqr.predictors.logged.exact import Estimate
from jaxlqr.predictors.logged.excitation import Excitation, excitation
from jaxlqr.predictors.logged.search import solved
from jaxlqr.predictors.logged.stretches import Stretches, lost, stretches_of
from jaxlqr.predictors.predictor import Normal, Predictor, Scales
from jaxlqr.readers.logs.screening.screen import Screened, more_lenient, screened
from jaxlqr.readers.logs.steps import Log, OperatingPoint, at_rest, counted, regress

_LOOKED_AT = 5000  # steps, for an input's last digit
_FAR = 6.0  # deviations, which no Gaussian noise reaches
_WORSE = 3.0  # a ratio of variances
_WIDEST = 10.0  # the least information about a turn, which is an angle
_PROBES = 8  # draws, by which it is seen whether a straight step will do


class Innovations(NamedTuple):
    """The plant x' = A x + B u + L e, with y = C x + e."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    L: np.ndarray


def _check_outputs(log: Log, told: np.ndarray, spread: np.ndarray) -> None:
    for name, is_told, size in zip(log.states, told, spread, strict=False):
        if not is_told:
            fault = "is a combination of the outputs before it" if size else "never moved"
            raise InputError(f"The output {name} {fault}, so it tells nothing. Leave it out.")


def _check_enough(log: Log, data: Stretches, order: int) -> None:
    """Refuse too few steps, and say how many are needed."""
    wanted, usable = needed(order, data.z.shape[1]), data.usable(lost(order))
    if usable < wanted:
        highest = highest_order(data, order)
        raise InputError(
            f"The log has too few rows for a model of order {order}: that needs "
            f"{wanted + lost(order) + 1:,} in a row, or {wanted:,} steps beyond the first "
            f"{lost(order)} of each unbroken stretch. Its {counted(log.rows, 'row')} have "
            f"{usable:,} such steps. Log for longer"
            + (f", or lower the order to {highest}." if highest else ", and with fewer gaps.")
        )


class LogModel:
    """The fit of a log of outputs. An input that tells nothing has no part in it."""

    def __init__(self, screen: Screened, order: int | None) -> None:
        self.screen = screen
        self.log = log = screen.log
        self.is_chosen = order is None
        self.p = p = len(log.states)
        first = regress(log)
        self.mean, self.spread = first.mean, first.spread
        _check_enough(
            log,
            self.stretches(log, (first.spread > 0) | (np.arange(len(first.told)) < p)),
            order or 1,
        )
        _check_outputs(log, first.told, first.spread)
        self.used = first.told.copy()
        moved = self.used[p:].copy()
        digits = (np.diff(np.unique(column[:_LOOKED_AT])) for column in (*log.x.T, *log.u.T[moved]))
        quanta = np.array([gaps.min() if len(gaps) else 0 for gaps in digits])
        found = np.zeros((len(Excitation._fields), len(moved)))
        self.data = self.stretches(log)
        found[:, moved] = excitation(self.data, quanta / self.spread[self.used])
        self.excitation = Excitation(*found[:-1].astype(bool), found[-1])  # type: ignore[call-arg]
        if self.excitation.follows.any():
            self.used[p:] &= ~self.excitation.follows
            self.data = self.stretches(log)
        may_blur = not (self.excitation.is_fed_back | ~self.used[p:]).any()
        self.estimate: Estimate
        self.tried: list[Tried]
        self.estimate, self.tried = estimated(self.data, order, may_blur=may_blur)

    def stretches(self, log: Log, used: np.ndarray | None = None) -> Stretches:
        """Return a log in the units of the fit."""
        spread = np.where(self.spread > 0, self.spread, 1)
        return stretches_of(log, self.mean, spread, self.used if used is None else used)

    def predictor(self, model: Normal | None = None) -> Predictor:
        """Return the fitted predictor, or another, in the log's units and for all inputs."""
        own, spread = self.estimate, self.spread[self.used]
        root, inverse, _ = own.errors.scales
        parts = spread[: self.p, None] * root, inverse / spread[: self.p], spread[self.p :]
        F, G, C = (model or own.point.model).predictor.outward(Scales(*parts))  # type: ignore[arg-type]
        wide = np.zeros((len(F), len(self.used)))
        wide[:, self.used] = G
        return Predictor(F, wide, C)  # type: ignore[arg-type]

    def plant(self, model: Normal | None = None) -> Innovations:
        """Return the same as a plant."""
        F, G, C = map(np.asarray, self.predictor(model))
        return Innovations(F + G[:, : self.p] @ C, G[:, self.p :], C, G[:, : self.p])

    @property
    def residuals(self) -> np.ndarray:
        """The errors of prediction, which are NaN in a stretch that is too short."""
        return np.asarray(self.estimate.own.one_step * self.spread[: self.p])

    @property
    def noise(self) -> np.ndarray:
        """The innovation's covariance. It is never finer than the fit can tell."""
        return self.estimate.noise * np.outer(self.spread[: self.p], self.spread[: self.p])

    @property
    def operating_point(self) -> OperatingPoint:
        """The one that was given, or the steady state that is nearest the data."""
        if self.log.operating_point is not None:
            return self.log.operating_point
        F, G, C = map(np.asarray, self.predictor())
        offset = self.spread[: self.p] * (
            self.estimate.errors.scales.root @ self.estimate.point.offset
        )
        return at_rest(C @ np.linalg.solve(np.eye(len(F)) - F, G), offset, self.mean, self.spread)

    @functools.cached_property
    def root(self) -> np.ndarray:
        """A root of the covariance of the fit's parameters."""
        own = self.estimate
        floor = np.where(np.arange(len(own.information)) < own.point.turns, _WIDEST, 1e-9)
        inverse = solved(own.information, np.eye(len(floor)), floor)
        deviations = np.sqrt(np.diag(inverse))
        squares, axes = np.linalg.eigh(inverse / np.outer(deviations, deviations))
        symmetric = axes * np.sqrt(squares.clip(0)) @ axes.T  # which no eigenvector's sign decides
        inflation = np.sqrt(own.errors.steps(own.order) / own.freedom)
        return np.asarray(inflation * deviations[:, None] * symmetric)

    @functools.cached_property
    def errors(self) -> Innovations:
        """The plant's independent errors, to first order, on a first axis."""
        model, (_, _, C, L) = self.estimate.point.model, self.plant()
        n = len(model.G)
        steps = self.root[: model.size].T
        turned = np.asarray(model.frame[:, n:]) @ steps[:, : model.turns].reshape(len(steps), -1, n)
        root, inverse, _ = map(np.asarray, self.estimate.errors.scales)
        dC = self.spread[: self.p, None] * root @ turned[:, n:]
        dG = steps[:, model.turns :].reshape(len(steps), n, -1)
        dL = dG[..., : self.p] @ inverse / self.spread[: self.p]
        dB = np.zeros((len(steps), n, len(self.used) - self.p))
        dB[..., self.used[self.p :]] = dG[..., self.p :] / self.spread[self.used][self.p :]
        return Innovations(turned[:, :n] + dL @ C + L @ dC, dB, dC, dL)

    def responses(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield CB, CAB, …, each with its independent errors on a first axis."""
        (A, B, C, _), (dA, dB, dC, _) = self.plant(), self.errors
        dA, dB = dA.reshape(-1, len(A)), dB.swapaxes(1, 2).reshape(-1, len(A))
        while True:  # with each error's B transposed, all is one product
            moved = (dB @ C.T).reshape(len(dC), -1, len(C)).swapaxes(1, 2)
            yield C @ B, (dC.reshape(-1, len(A)) @ B).reshape(moved.shape) + moved
            pushed = (dA @ B).reshape(len(dC), len(A), -1).swapaxes(1, 2).reshape(dB.shape)
            B, dB = A @ B, pushed + dB @ A.T

    def step_response(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums of those, and their standard errors."""
        total, errors, found = 0.0, 0.0, []
        for sample, more in itertools.islice(self.responses(), steps):
            total, errors = total + sample, errors + more
            found.append((total, np.sqrt(np.square(errors).sum(0))))
        return tuple(np.swapaxes(found, 0, 1))  # type: ignore[return-value]

    def poles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the poles, the slowest first, and the errors of their two parts as one number."""
        values, vectors = np.linalg.eig(self.plant().A)
        moves = np.einsum("ij,kji->ki", np.linalg.pinv(vectors), self.errors.A @ vectors)
        stderr = np.linalg.norm(moves.real, axis=0) + 1j * np.linalg.norm(moves.imag, axis=0)
        order = np.lexsort((-values.imag, -np.abs(values)))
        return values[order].astype(complex), stderr[order]

    @functools.cached_property
    def _is_straight(self) -> bool:
        probes = np.random.default_rng(0).normal(size=(_PROBES, len(self.root))) @ self.root.T
        return all(map(self.estimate.is_straight, probes))

    def drawn(self, generator: np.random.Generator) -> Innovations:
        """Return a plant that the log cannot tell from the fitted one."""
        own, step = self.estimate, self.root @ generator.normal(size=len(self.root))
        return self.plant(own.point.moved(step).model if self._is_straight else own.moved(step))


def _explains(lenient: LogModel, strict: LogModel | InputError) -> bool:
    """Say whether a fit of more steps leaves none far off, and hardly more noise."""
    own = lenient.estimate
    sizes = np.nan_to_num(lenient.residuals) / np.sqrt(np.diag(lenient.noise))
    is_as_good = (
        isinstance(strict, InputError)
        or (np.diag(lenient.noise) < _WORSE * np.diag(strict.noise)).all()
    )
    return own.is_exact or bool(is_as_good and np.abs(sizes).max() < _FAR)


def model_of(log: Log, order: int | None) -> LogModel:
    """Fit a log without its impossible steps.

    The search for those has few lags on a short log, and may blame a late or a rare answer to an
    input. So steps stay in if the plant that is fitted with them could have made them.
    """
    screen = screened(log)
    strict: LogModel | InputError
    try:
        strict = LogModel(screen, order)
    except InputError as error:
        strict = error
    for other in more_lenient(log, screen):
        with contextlib.suppress(InputError):
            if _explains(lenient := LogModel(other, order), strict):
                return lenient
    if isinstance(strict, InputError):
        raise strict
    return strict
