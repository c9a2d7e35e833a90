"""A log as a set of whole steps, and the least-squares fit of those."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlqr._base.errors import InputError
from jaxlqr._base.record import Record
from jaxlqr.readers.logs.origin import Origin, Source, of_rows

# A column that the earlier ones explain up to this share of its variance has no motion of its own.
_DEPENDENT = 1e-8
_CONSTANT = 1e-12  # a column's spread relative to its size, which is only rounding
_CONDITIONED = 10.0  # an inflation of variance, up to which the normal equations lose a digit
_BLOCK = 2**16  # numbers


class OperatingPoint(Record, unpacks=2):
    """A steady state, in the log's own units. The plant's x and u are measured from it."""

    x: np.ndarray
    u: np.ndarray

    @property
    def y(self) -> np.ndarray:
        """The same as `x`, for a plant of outputs."""
        return self.x


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Recorded steps: for each, the state, the input, and the state that followed.

    `read_log` makes one. Pass it to `identify`, or to a learner as `data=`. `len(log)` is the
    number of whole steps, and `print(log)` says what was used and what was lost. Its arrays are
    read-only.

    Attributes:
        x: The states, of shape (steps, n).
        u: The inputs, of shape (steps, m).
        next_x: The states one step later, of shape (steps, n).
        continues: Whether each step begins where the one before it ended, of shape (steps,).
        states: The states' names.
        inputs: The inputs' names.
        dt: The length of a step, in the clock's unit, which is seconds for dates. It may be None.
        rows: The rows that were read.
        runs: How many separate runs they belong to.
        gaps: The places within a run at which the clock skips.
        missing: The steps that were lost to empty or unreadable cells.
        operating_point: The (x, u) that was given, or None if it is to be fitted.
        damaged: The lines of text that were dropped, because they were cut or ran together.
        outliers: The steps that were left out, because the fitted plant could not have made
            them. Only the `log` of a fit has any.
        keep_outliers: Whether a fit is to keep such steps.
        notes: A sentence for each doubt about the reading.
        outputs: The outputs' names, if it was read with `outputs=`, and otherwise empty. `x`,
            `next_x` and `states` are then of the outputs, and `y` is `x`.

    Example:
        >>> log = jaxlqr.read_log(([0.0, 1.0, np.nan, 2.0, 1.5], [1.0, 0.0, 1.0, 0.0]))
        >>> len(log), log.missing
        (2, 2)
    """

    x: np.ndarray
    u: np.ndarray
    next_x: np.ndarray
    continues: np.ndarray
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: float | None
    rows: int
    runs: int
    gaps: int
    missing: int
    operating_point: OperatingPoint | None = None
    damaged: int = 0
    outliers: int = 0
    keep_outliers: bool = False
    notes: tuple[str, ...] = ()
    _origin: Origin | None = None
    _of_outputs: bool = False

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.states if self._of_outputs else ()

    @property
    def y(self) -> np.ndarray:
        return self.x

    def __post_init__(self) -> None:
        for values in self.x, self.u, self.next_x:
            values.flags.writeable = False  # x and next_x may be two views of one array

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return " ".join([summary(self), *self.notes])


def counted(count: int, noun: str) -> str:
    """Return a phrase such as "2 steps"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def summary(log: Log) -> str:
    """Say what was used and what was lost."""
    length = "" if log.dt is None else f", each {log.dt:.4g} long"
    gaps = "no clock" if log.dt is None else f"{counted(log.gaps, 'gap')} in its clock"
    damaged = f" Dropped: {counted(log.damaged, 'damaged line')}." * bool(log.damaged)
    outliers = f" Left out: {counted(log.outliers, 'impossible step')}." * bool(log.outliers)
    return (
        f"A log of {counted(len(log), 'whole step')}{length}, from {counted(log.rows, 'row')} in "
        f"{counted(log.runs, 'run')}, with {gaps} and {counted(log.missing, 'step')} lost to "
        f"missing cells.{damaged}{outliers} {'Outputs' if log.outputs else 'States'}: "
        f"{', '.join(log.states)}. Inputs: {', '.join(log.inputs)}."
    )


def origin_of(log: Log) -> Origin:
    """Return where a log's steps were read. In one that was made by hand, they go by number."""
    if log._origin is not None and len(log._origin.x) == len(log):
        return log._origin
    return of_rows(*[(Source(word="step"), np.arange(len(log)))] * 3)


def of_outputs(log: Log) -> Log:
    """Return a log whose measurements are taken for outputs."""
    return dataclasses.replace(log, _of_outputs=True)


def behind(log: Log) -> np.ndarray:
    """Return how many steps lie before each one, since the last break."""
    places = np.arange(len(log))
    return places - np.maximum.accumulate(np.where(log.continues, 0, places))


def keeping_outliers(log: Log, keep: object) -> Log:
    """Return a log that keeps its outliers if it is now told to, or was before."""
    if not isinstance(keep, bool | np.bool_):
        raise InputError(f"keep_outliers must be true or false, but it is {keep!r:.60}.")
    return dataclasses.replace(log, keep_outliers=True) if keep else log


def _selected(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the rows that a mask keeps. Each column stays together, which makes a fit quicker."""
    count = np.count_nonzero(kept)
    first = int(np.argmax(kept)) if count else 0
    if kept[first : first + count].all():
        return values[first : first + count]
    if values.ndim == 1:
        return values[: len(kept)][kept]
    found = np.empty((count, values.shape[1]), order="F")
    for target, column in zip(found.T, values.T, strict=True):
        target[:] = column[: len(kept)][kept]
    return found


def only(log: Log, kept: np.ndarray) -> Log:
    """Return a log of the steps that a mask keeps. It may end before the log does."""
    x, u, next_x = (_selected(part, kept) for part in (log.x, log.u, log.next_x))
    continues = (log.continues[: len(kept)] & np.r_[False, kept[:-1]])[kept]
    origin = origin_of(log)
    origin = Origin(origin.sources, *(_selected(places, kept) for places in origin[1:]))
    return dataclasses.replace(log, x=x, u=u, next_x=next_x, continues=continues, _origin=origin)


class Regression(NamedTuple):
    """The fit x' = A x + B u + c. A column of z = (x, u) that tells nothing gets zeros."""

    model: np.ndarray  # (A B)
    offset: np.ndarray  # c
    mean: np.ndarray  # of z
    spread: np.ndarray  # the standard deviation of z, and 0 where it never moved
    told: np.ndarray  # whether each column of z had motion of its own
    inverse_gram: np.ndarray  # (Σ (z − mean)(z − mean)ᵀ)⁻¹ over those columns, and 0 elsewhere
    residuals: np.ndarray
    freedom: int  # of the residuals

    @property
    def covariance(self) -> np.ndarray:
        """The noise's covariance."""
        return self.residuals.T @ self.residuals / max(self.freedom, 1)

    def stderr(self, noise: np.ndarray) -> np.ndarray:
        """Return the model's standard errors, given each state's variance of noise."""
        return np.where(self.told, np.sqrt(np.outer(noise, np.diag(self.inverse_gram))), np.inf)


def _independent(correlation: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Say which columns the earlier ones do not explain."""
    told = moved.copy()
    left = correlation.copy()
    for k in np.flatnonzero(moved):
        told[k] = left[k, k] > _DEPENDENT
        if told[k]:
            left -= np.outer(left[:, k], left[k]) / left[k, k]
    return told


def blocks(log: Log) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield stretches of steps, with their z, that fit in the cache. That is much quicker."""
    size = max(_BLOCK // (len(log.states) + len(log.inputs)), 1024)
    for start in range(0, len(log), size):
        rows = slice(start, start + size)
        yield rows, np.vstack([log.x[rows].T, log.u[rows].T])


def regress(log: Log) -> Regression:
    """Fit a log by least squares."""
    mean = np.r_[log.x.mean(0), log.u.mean(0)]
    next_mean = log.next_x.mean(0)

    def centred() -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        for rows, z in blocks(log):
            z -= mean[:, None]
            yield rows, z, (log.next_x[rows] - next_mean).T

    gram = np.zeros((len(mean), len(mean)))
    cross = np.zeros((len(next_mean), len(mean)))
    for _, z, y in centred():
        gram += z @ z.T
        cross += y @ z.T
    spread = np.sqrt(np.diag(gram) / len(log))
    spread = np.where(spread > _CONSTANT * np.abs(mean), spread, 0)
    scale = np.outer(*[np.where(spread > 0, spread, 1)] * 2) * len(log)
    told = _independent(gram / scale, spread > 0)
    kept = np.ix_(told, told)
    inverse = np.zeros_like(gram)
    inverse[kept] = np.linalg.inv((gram / scale)[kept]) / scale[kept]
    inverse = (inverse + inverse.T) / 2  # or its lower half may have no root

    model = cross @ inverse
    if (np.diag(inverse) * np.diag(gram)).max() > _CONDITIONED:
        # A second pass wins back what the normal equations lost.
        model += sum((y - model @ z) @ z.T for _, z, y in centred()) @ inverse
    residuals = np.empty(log.x.shape, order="F")
    for rows, z, y in centred():
        np.subtract(y, model @ z, out=residuals[rows].T)
    freedom = len(log) - int(told.sum()) - 1
    return Regression(
        model, next_mean - model @ mean, mean, spread, told, inverse, residuals, freedom
    )


def operating_point(log: Log, fit: Regression | None = None) -> OperatingPoint:
    """Return the point that was given, or else the fit's steady state nearest the data."""
    if log.operating_point is not None:
        return log.operating_point
    fit = fit or regress(log)
    n = log.x.shape[1]
    drift = fit.model @ fit.mean + fit.offset - fit.mean[:n]
    return at_rest(fit.model, drift, fit.mean, fit.spread)


def at_rest(
    model: np.ndarray, drift: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> OperatingPoint:
    """Return the z = (x, u) nearest the mean at which x = model·z + c, given x' − x at the mean."""
    n = len(model)
    slope = (model - np.eye(*model.shape)) * spread
    rows = np.where(spread[:n] > 0, spread[:n], 1)
    shift = np.linalg.lstsq(slope / rows[:, None], -drift / rows)[0]
    return OperatingPoint(*np.split(mean + spread * shift, [n]))


def check_enough(log: Log, needed: int, purpose: str) -> None:
    """Refuse a log with too few whole steps."""
    if len(log) < needed:
        raise InputError(
            f"The log has too few whole steps: {len(log):,}, and {purpose} needs {needed:,}. A "
            "step needs every state and input in one row, and every state in the next. Of "
            f"{log.rows:,} rows, {log.missing:,} steps were lost to missing cells and {log.gaps:,} "
            "to gaps. If the columns were logged at different rates, resample them to one."
        )
