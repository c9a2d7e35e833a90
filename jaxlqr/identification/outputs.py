"""A plant that is measured by outputs, fitted to a log."""

import dataclasses
import itertools
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, printable, warn
from jaxlqr._base.node import fields
from jaxlqr._base.types import ArrayLike
from jaxlqr.identification import common, validation
from jaxlqr.plants.outputs import OutputPlant
from jaxlqr.plants.population import Plants
from jaxlqr.predictors.logged import doubts
from jaxlqr.predictors.logged.model import Innovations, LogModel, model_of
from jaxlqr.predictors.logged.stretches import lost
from jaxlqr.readers.logs.prior_data import as_log
from jaxlqr.readers.logs.screening.screen import screened
from jaxlqr.readers.logs.series import check_one_rate
from jaxlqr.readers.logs.steps import Log, OperatingPoint, counted, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEPS = 10**6  # of a response


def _arguments(model: Innovations, noise: np.ndarray) -> dict[str, np.ndarray]:
    """The noises are w = L e and v = e, so the state is that of the plant's Kalman filter."""
    pushes = model.L @ np.linalg.cholesky(noise)
    noises = {"noise_cov": pushes @ pushes.T, "sensor_cov": noise, "cross_cov": model.L @ noise}
    return {"A": model.A, "B": model.B, "C": model.C} | noises


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OutputIdentification:
    """What `identify` found in a log of outputs. `print` it for the whole report.

    The plant is x' = A x + B u + L e and y = C x + e. Its basis means nothing, so errors are given
    for what has none: the poles and the step response.

    Attributes:
        plant: The fitted `OutputPlant`, whose y and u are measured from the operating point.
        log: The steps that were fitted.
        operating_point: A steady state of the fit, with `y` and `u` in the log's units.
        order: The number of the plant's states.
        orders: A table of the orders that were tried, with each output's error of prediction, and
            Schwarz's `criterion` less that of the best.
        poles: Those of A, the slowest first.
        poles_stderr: The standard errors of their real parts, plus i times those of the imaginary.
        held_out: For each output, 100 (1 − ‖y − ŷ‖ / ‖y − mean‖) on the last third of the log, of
            a model that is fitted to the rest. Its columns are `free_run`, from the inputs alone;
            `one_step`; and `last_sample`, which needs no model.
        residuals: The errors of prediction, of shape (steps, p). They are NaN in a stretch of
            steps that is too short to be used.
        p_value: The chance that white residuals would follow the past as these do.
        white: Whether that is at least 0.01.
        converged: Whether the search for the model did.
        unknown_inputs: The inputs that told nothing. Their columns of B are set to zero.
        delays: For each input that shows no effect at first, the steps by which it is late.
        notes: A sentence for each doubt.
        outliers: The steps that were left out, as in `Identification`.

    Example:
        >>> u, v = np.random.default_rng(0).normal(size=(2, 2000))
        >>> y = np.convolve(u, [0, *0.8 ** np.arange(60)])[:2000] + 0.1 * v
        >>> fit = jaxlqr.identify(jaxlqr.read_log((y, u), outputs=True)).fit
        >>> fit.order, fit.poles.real.round(2).item(), len(fit.draw(4))
        (1, 0.8, 4)
    """

    plant: OutputPlant
    log: Log
    operating_point: OperatingPoint
    order: int
    orders: pd.DataFrame
    poles: np.ndarray
    poles_stderr: np.ndarray
    held_out: pd.DataFrame
    residuals: np.ndarray
    p_value: float
    white: bool
    converged: bool
    unknown_inputs: tuple[str, ...]
    delays: dict[str, int]
    notes: tuple[str, ...]
    outliers: pd.DataFrame
    _model: LogModel
    _reach: int | None  # the steps for which an unstable model ran freely

    def step_response(
        self, steps: int | None = None, confidence: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return y at 1, 2, … steps after each input rose by one, and its lower and upper ends.

        Each has the shape (steps, p, m). By default the steps are those in which the plant settles.
        The ends are infinite for an input that told nothing.
        """
        model = self._model
        steps = doubts.horizon(model) if steps is None else steps
        width = common.width(confidence, model.estimate.freedom)
        with np.errstate(all="ignore"):
            value, stderr = model.step_response(checks.whole("steps", steps, high=_MOST_STEPS))
        if not np.isfinite(stderr).all():
            raise InputError(
                "The plant is unstable, and its response overflows. Ask for fewer steps."
            )
        margin = np.where(model.used[model.p :], width * stderr, np.inf)
        return value, value - margin, value + margin

    def validate(self, log: Any) -> pd.DataFrame:
        """Return the table of `held_out` for another log of this plant, which is not fitted."""
        model = self._model
        log = as_log(log, model.p, self.plant.m, outputs=True)
        check_one_rate([self.log.dt, log.dt], "The two logs")
        for ours, theirs in (self.log.states, log.states), (self.log.inputs, log.inputs):
            if ours != theirs and set(ours) & set(theirs):
                raise InputError(
                    f"The fit has the columns {', '.join(ours)}, and this log has "
                    f"{', '.join(theirs)}. Read them in one order."
                )
        screen = screened(log)
        for note in screen.notes:
            warn(note)
        data = model.stretches(screen.log)
        if not data.usable(lost(self.order)):
            raise InputError(
                f"The log has too few rows: this order needs {lost(self.order) + 2} in a row."
            )
        return validation.scores(data, model.estimate.missed(data), self.log.states)

    def draw(self, count: int, seed: int = 0) -> Plants:
        """Return plants drawn from the fit's uncertainty, for `simulate` to give each seed its own.

        They have its order and its innovation's covariance. Plant i depends on (seed, i). A plant
        with no optimal controller is drawn again, with a warning.
        """
        plant = self.plant

        def one(generator: np.random.Generator) -> OutputPlant:
            return plant.replace(**_arguments(self._model.drawn(generator), plant.sensor_cov))  # type: ignore[arg-type]

        return common.drawn_plants(one, count, seed)

    def to_control(self) -> Any:
        """Return (A, B, C) as a `StateSpace` of python-control, with the log's step and names."""
        return common.as_control(self.plant.A, self.plant.B, self.plant.C, self.log)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the free run beside the data, and the step response. Save it if a path is given."""
        from jaxlqr.identification.picture import draw_outputs  # matplotlib is slow to import

        model = self._model
        missed = model.estimate.own
        free = self.log.next_x - missed.free * model.spread[: model.p]
        return draw_outputs(self.log, free, missed.reach, self.step_response(), path)

    def _about_order(self) -> Iterator[str]:
        if len(self.orders) == 1:
            yield f"Order: {self.order}."
            return
        yield f"Order: {self.order}, for which Schwarz's criterion is least:"
        yield f"  order  criterion  error of one step in {', '.join(self.log.states)}"
        for order, (criterion, *errors) in zip(self.orders.index, self.orders.values, strict=True):
            sizes = ", ".join(f"{error:.4g}" for error in errors)
            yield f"  {order:5}  {criterion:9.1f}  {sizes}" + "  <-" * (order == self.order)

    def _about_poles(self) -> Iterator[str]:
        for pole, error in zip(self.poles, self.poles_stderr, strict=True):
            text = f"  {pole.real:.6g} ± {error.real:.2g}"
            if pole.imag >= 0:
                pair = f", a pair with the imaginary part {pole.imag:.6g} ± {error.imag:.2g}"
                yield text + pair * bool(pole.imag) + " (unstable)" * bool(abs(pole) > 1)

    def _about_held_out(self) -> Iterator[str]:
        if self.held_out.free_run.isna().all():
            return
        yield "Fit on the last third, of a model of the first two thirds:"
        way = (
            f"for {counted(self._reach, 'step')} at a time"
            if self._reach
            else "from the inputs alone"
        )
        for name, (free, step, last) in zip(self.log.states, self.held_out.values, strict=True):
            yield (
                f"  {name}: {free:.1f}% {way}, and {step:.1f}% one step ahead, where the last "
                f"sample gives {last:.1f}%"
            )

    def __repr__(self) -> str:
        noise = zip(self.log.states, np.sqrt(np.diag(self.plant.sensor_cov)), strict=True)
        test = (
            "there are none, beyond rounding"
            if np.isnan(self.p_value)
            else f"p = {self.p_value:.2g}"
        )
        lines = [
            summary(self.log),
            common.about_point(self.log, self.operating_point),
            *self._about_order(),
            "Poles, with standard errors:",
            *self._about_poles(),
            *(
                f"The input {k} acts {counted(d, 'step')} late, or too weakly to show sooner."
                for k, d in self.delays.items()
            ),
            "Noise in a step: " + ", ".join(f"{size:.3g} in {name}" for name, size in noise),
            *self._about_held_out(),
            f"Test of the residuals against the past: {test}.",
            *(self.notes or ["Every input moved on its own, and the residuals look white."]),
        ]
        return "\n".join(map(printable, lines))


class IdentifiedOutputs(OutputPlant):
    """An `OutputPlant` that also holds its `fit`. A changed copy is a plain `OutputPlant`."""

    fit: ClassVar[OutputIdentification]

    def replace(self, **changes: object) -> Any:
        return OutputPlant(**{name: getattr(self, name) for name in fields(self)}).replace(
            **changes
        )


def identify_outputs(
    given: Log, Q: ArrayLike, R: ArrayLike, order: int | None
) -> IdentifiedOutputs:
    """Fit a log of outputs, and warn of each doubt."""
    p, m = len(given.states), len(given.inputs)
    # A bad weight is named before the fit takes its time.
    OutputPlant(0.0, np.ones((1, m)), np.ones((p, 1)), Q, R)
    model = model_of(given, order)
    log, estimate = model.log, model.estimate
    plant = IdentifiedOutputs(Q=Q, R=R, **_arguments(model.plant(), model.noise))
    held_out = validation.held_out(model)
    doubted = *doubts.doubts(model), *held_out.doubts()
    rows = {n: [criterion, *sizes * model.spread[:p]] for n, sizes, criterion in model.tried}
    poles, poles_stderr = model.poles()
    report = OutputIdentification(
        plant=plant,
        log=log,
        operating_point=model.operating_point,
        order=estimate.order,
        orders=pd.DataFrame(
            list(rows.values()), pd.Index(rows, name="order"), ["criterion", *log.states]
        ),
        poles=poles,
        poles_stderr=poles_stderr,
        held_out=held_out.scores,
        residuals=model.residuals,
        p_value=estimate.p_value,
        white=estimate.is_white,
        converged=estimate.converged,
        unknown_inputs=tuple(itertools.compress(log.inputs, ~model.used[p:])),
        delays=doubts.delays(model),
        notes=(*log.notes, *doubted),
        outliers=common.outlier_table(given, model.screen.outliers),
        _model=model,
        _reach=held_out.reach,
    )
    plant._set(fit=report)
    for note in doubted:  # those of the reading were given then
        warn(note)
    return plant
