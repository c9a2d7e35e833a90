"""`identify`: a plant about its operating point, fitted to a log."""

import dataclasses
import itertools
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import scipy.special

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, printable, warn
from jaxlqr._base.node import Range, fields
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr.identification import findings
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.plants.optimum import checked_optimum
from jaxlqr.plants.population import Plants
from jaxlqr.plants.problem import Plant
from jaxlqr.readers.logs.reading import read_log
from jaxlqr.readers.logs.screening.screen import Outliers, screened
from jaxlqr.readers.logs.steps import (
    Log,
    OperatingPoint,
    check_enough,
    keeping_outliers,
    operating_point,
    origin_of,
    regress,
    summary,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_REDRAWS = 100  # of one plant, while the draw is no valid problem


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
        level = Range(0, 1, strict=True).check("confidence", confidence)
        width = scipy.special.stdtrit(self.freedom, (1 + level) / 2)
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
        count = checks.whole("count", count)
        seed = checks.whole("seed", seed, low=0)
        members = []
        redrawn = 0
        for number in range(count):
            generator = np.random.default_rng([seed, number])
            for _ in range(_MOST_REDRAWS):
                drawn = self._drawn(generator)
                try:
                    checked_optimum(drawn)
                except InputError:
                    redrawn += 1
                    continue
                members.append(drawn)
                break
            else:
                raise InputError("Plants near this fit cannot be stabilized. Log more steps.")
        if redrawn:
            warn(f"{redrawn:,} draws had no optimal stabilizing gain, and were made again.")
        return Plants(tuple(members))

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

        names = *self.log.states, *self.log.inputs
        point = zip(names, np.concatenate(self.operating_point), strict=True)
        noise = zip(self.log.states, np.sqrt(np.diag(self.plant.covariance)), strict=True)
        lines = [
            summary(self.log),
            "Operating point: " + ", ".join(f"{name} = {value:.6g}" for name, value in point),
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


def _table(log: Log, found: Outliers) -> pd.DataFrame:
    origin = origin_of(log)
    places = [origin.at(place) for place in found.places]
    return pd.DataFrame(
        {
            "source": [source.name for source, _ in places],
            "row": [row for _, row in places],
            "column": np.array([*log.states, *log.inputs])[found.columns],
            "value": found.values,
        }
    )


def identify(
    log: Any,
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    *,
    S: ArrayLike | None = None,
    keep_outliers: bool = False,
) -> Identified:
    """Fit x' = A x + B u + c to a log by least squares, and return the plant about a steady state.

    Steps that the plant could not have made, such as those of a sensor's fault, are named and left
    out. The noise's covariance is that of the residuals. Each doubt is also given as a warning:
    such steps, an input that never moved, moved only with the state or acts late, and residuals
    that are not white.

    Args:
        log: A `Log`, or anything that `read_log` takes with no further argument.
        Q: The weight of the state's distance from the operating point, as in `Plant`; 1.
        R: The weight of the input's; 1.
        S: The cost's cross term; None.
        keep_outliers: Whether to fit every step; False. A log that was read with it does so too.

    Returns:
        A `Plant`. Its attribute `fit` is an `Identification`, with the errors, the operating
        point, a `plot()`, and `draw(count)` for plants from the fit's uncertainty.

    Raises:
        InputError: If the log has too few whole steps, a state that never moved, or one whose
            wraps must be undone.

    Example:
        >>> exploring = controllers.greedy(0, warmup=9999)
        >>> run = jaxlqr.trajectory(jaxlqr.Plant(0.9, 1, 1, 1), exploring, 5000)
        >>> plant = jaxlqr.identify(jaxlqr.read_log((run.x.values + 20, run.u.values + 50)))
        >>> plant.A.round(1).item(), plant.B.round(1).item()
        (0.9, 1.0)
    """
    given = keeping_outliers(log if isinstance(log, Log) else read_log(log), keep_outliers)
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
        outliers=_table(given, screen.outliers),
    )
    plant._set(fit=report)
    for note in doubts:  # those of the reading were given then
        warn(note)
    return plant
