"""`identify`: a plant about its operating point, fitted to a log."""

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
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr.identification import common, findings
from jaxlqr.identification.outputs import identify_outputs
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.plants.population import Plants
from jaxlqr.plants.problem import Plant
from jaxlqr.readers.logs.reading import read_log
from jaxlqr.readers.logs.screening.screen import screened
from jaxlqr.readers.logs.steps import (
    Log,
    OperatingPoint,
    check_enough,
    keeping_outliers,
    of_outputs,
    operating_point,
    regress,
    summary,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ORDER = 100


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What `identify` found, and what it could not tell. `print` it for the whole report.

    Attributes:
        plant: The fitted plant, whose x and u are measured from the operating point.
        log: The steps that were fitted.
        operating_point: A steady state (x, u) of the fit, in the log's units.
        A_stderr: The standard errors of A, of shape (n, n).
        B_stderr: Those of B, of shape (n, m). They are inf for an input that told nothing.
        unknown_inputs: The names of those inputs. Their columns of B are set to zero.
        residuals: What the fit leaves of each step, of shape (steps, n).
        lag_one: Each state's correlation between one residual and the next.
        white: Whether the residuals pass for white noise, as the model assumes.
        notes: A sentence for each doubt.
        freedom: The residuals' degrees of freedom.
        spread: A root of the inverse Gram matrix of (x, u), from which plants are drawn.
        outliers: A table with a row for each step that was left out, because the plant could not
            have made it. It has the `source`, `row`, `column` and `value` of the reading at fault.

    Example:
        >>> exploring = controllers.greedy(0, warmup=999)
        >>> run = jaxlqr.trajectory(jaxlqr.Plant(0.9, 1, 1, 1), exploring, 500)
        >>> fit = jaxlqr.identify((run.x.values, run.u.values), Q=1, R=1).fit
        >>> fit.white, len(fit.draw(16))
        (True, 16)
    """

    plant: Plant
    log: Log
    operating_point: OperatingPoint
    A_stderr: np.ndarray
    B_stderr: np.ndarray
    unknown_inputs: tuple[str, ...]
    residuals: np.ndarray
    lag_one: np.ndarray
    white: bool
    notes: tuple[str, ...]
    freedom: int
    spread: np.ndarray
    outliers: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)

    def interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper ends for each entry of (A B), of shape (n, n + m)."""
        width = common.width(confidence, self.freedom)
        model = np.hstack([self.plant.A, self.plant.B])
        margin = width * np.hstack([self.A_stderr, self.B_stderr])
        return model - margin, model + margin

    def _drawn(self, generator: np.random.Generator) -> Plant:
        plant = self.plant
        root = covariance_root(plant.covariance).root
        change = root @ generator.normal(size=(plant.n, plant.n + plant.m)) @ self.spread.T
        return plant.replace(A=plant.A + change[:, : plant.n], B=plant.B + change[:, plant.n :])

    def draw(self, count: int, seed: int = 0) -> Plants:
        """Return plants drawn from the fit's uncertainty, for `simulate` to give each seed its own.

        Regret over them carries the fit's doubt. Plant i depends on (seed, i). An unknown column
        of B stays zero. A plant with no optimal gain is drawn again, with a warning.
        """
        return common.drawn_plants(self._drawn, count, seed)

    def to_control(self) -> Any:
        """Return (A, B, I) as a `StateSpace` of python-control, with the log's step and names."""
        return common.as_control(self.plant.A, self.plant.B, np.eye(self.plant.n), self.log)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the fit beside the data, and save the figure if a path is given."""
        from jaxlqr.identification.picture import draw_fit  # matplotlib is slow to import

        return draw_fit(self.plant, self.log, self.operating_point, self.residuals, path)

    def __repr__(self) -> str:
        def entries(values: Matrix, errors: np.ndarray) -> Iterator[str]:
            for row in np.stack([values, errors], axis=-1):
                yield "  " + "  ".join(
                    f"{v:.6g} ± {e:.2g}" if e < np.inf else "unknown" for v, e in row
                )

        noise = zip(self.log.states, np.sqrt(np.diag(self.plant.covariance)), strict=True)
        lines = [
            summary(self.log),
            common.about_point(self.log, self.operating_point),
            "A, with standard errors:",
            *entries(self.plant.A, self.A_stderr),
            "B, with standard errors:",
            *entries(self.plant.B, self.B_stderr),
            "Noise in a step: " + ", ".join(f"{size:.3g} in {name}" for name, size in noise),
            *(self.notes or ["Every input moved on its own, and the residuals look white."]),
        ]
        return "\n".join(map(printable, lines))


class Identified(Plant):
    """A `Plant` that also holds its `fit`. A changed copy is a plain `Plant`."""

    fit: ClassVar[Identification]

    def replace(self, **changes: object) -> Any:
        return Plant(**{name: getattr(self, name) for name in fields(self)}).replace(**changes)


def identify(
    log: Any,
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    *,
    S: ArrayLike | None = None,
    keep_outliers: bool = False,
    order: int | None = None,
) -> Any:
    """Fit a plant to a log, and return it about a steady state.

    To states it fits x' = A x + B u + c by least squares. To outputs it fits the model whose errors
    of prediction are least, which is unbiased under feedback and by noise in the sensors.

    Steps that the plant could not have made, such as those of a sensor's fault, are named and left
    out. The noise's covariance is that of the residuals. Each doubt is also given as a warning:
    such steps, an input that did not move on its own, and residuals that are not white.

    Args:
        log: A `Log`, or anything that `read_log` takes with no further argument.
        Q: The weight of the state's or the output's distance from the operating point; 1.
        R: The weight of the input's; 1.
        S: The cost's cross term, for states; None.
        keep_outliers: Whether to fit every step; False. A log that was read with it does so too.
        order: The number of states behind the outputs, with one for each step of a delay. None,
            the default, has it chosen. With an order, a log of states is taken for one of outputs.

    Returns:
        A `Plant`, or for outputs an `OutputPlant`. Its attribute `fit` is an `Identification` or an
        `OutputIdentification`, with the errors, the operating point, a `plot()`, and `draw(count)`
        for plants from the fit's uncertainty.

    Raises:
        InputError: If the log has too few whole steps, a state or an output that never moved, or
            one whose wraps must be undone.

    Example:
        >>> exploring = controllers.greedy(0, warmup=9999)
        >>> run = jaxlqr.trajectory(jaxlqr.Plant(0.9, 1, 1, 1), exploring, 5000)
        >>> plant = jaxlqr.identify(jaxlqr.read_log((run.x.values + 20, run.u.values + 50)))
        >>> plant.A.round(1).item(), plant.B.round(1).item()
        (0.9, 1.0)
    """
    order = None if order is None else checks.whole("order", order, high=_MOST_ORDER)
    given = log if isinstance(log, Log) else read_log(log, outputs=bool(order))
    given = keeping_outliers(given, keep_outliers)
    if not (given.outputs or order):
        return _identify_states(given, Q, R, S)
    if S is not None:
        raise InputError("S needs a measured state. On outputs a step costs yᵀQy + uᵀRu.")
    return identify_outputs(of_outputs(given), Q, R, order)


def _identify_states(given: Log, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None) -> Identified:
    n = len(given.states)
    m = len(given.inputs)
    screen = screened(given)
    log = screen.log
    check_enough(log, 2 * n + m + 2, f"a fit of {n} states and {m} inputs with its noise")
    fit = regress(log)
    findings.check_states(log, fit)
    covariance = fit.covariance
    if not covariance.any():
        covariance = np.diag((np.finfo(float).eps * fit.spread[:n]) ** 2)  # the data's rounding
    plant = Identified(fit.model[:, :n], fit.model[:, n:], Q, R, noise_cov=covariance, S=S)

    stderr = fit.stderr(np.diag(covariance))
    correlations = findings.lag_one(log, fit)
    doubts = *screen.notes, *findings.notes(log, fit, stderr, correlations, screen.late)
    report = Identification(
        plant=plant,
        log=log,
        operating_point=operating_point(log, fit),
        A_stderr=stderr[:, :n],
        B_stderr=stderr[:, n:],
        unknown_inputs=tuple(itertools.compress(log.inputs, ~fit.told[n:])),
        residuals=fit.residuals,
        lag_one=correlations,
        white=not findings.is_coloured(log, correlations).any(),
        notes=(*log.notes, *doubts),
        freedom=fit.freedom,
        spread=covariance_root(fit.inverse_gram).root,
        outliers=common.outlier_table(given, screen.outliers),
    )
    plant._set(fit=report)
    for note in doubts:  # those of the reading were given then
        warn(note)
    return plant
