"""`sensitivity`: how expected regret moves with each parameter."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import POSITIVE
from jaxlqr._base.user_code import afresh
from jaxlqr.controllers import Controller
from jaxlqr.controllers.learning.options import GUARD_BOUNDS
from jaxlqr.execution.cluster import workers_for
from jaxlqr.execution.progress import progress_bar
from jaxlqr.gradients import aborts, rarity
from jaxlqr.gradients.objective import Objective, Pair, Values, make_objective
from jaxlqr.gradients.rarity import mean_and_error
from jaxlqr.gradients.samples import Mode
from jaxlqr.loop import preflight
from jaxlqr.loop.state import STATUSES
from jaxlqr.plants.physical import built
from jaxlqr.plants.problem import Plant
from jaxlqr.simulation import tails

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHOLE = "value", "gradient", "stderr", "elasticity", "elasticity_stderr"
_PARTS = "pathwise", "pathwise_stderr", "jumps", "jumps_stderr"


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """Derivatives of expected regret. `table` has a row for each entry of each parameter.

    Attributes:
        table: value, gradient and elasticity, with their errors, ranked by the elasticity: the
            relative change of regret for a relative change of the entry. `pathwise` and `jumps`,
            with their errors, are the gradient's two parts.
        gradient, stderr: by parameter, each in its own shape.
        regret, regret_stderr: the mean over the seeds.
        status: the share of the seeds with each status.
        branching: the share that aborted, stopped, or decided otherwise than the most seeds did.
        risk_share: the share of expected regret that aborts add, seen or not.
        pathwise, jumps: by parameter, the part of the gradient along each seed's own branch, and
            the part from decisions that flip.
        seeds_needed: where flips are too rare for these seeds, how many would measure them; or 0.
    """

    table: pd.DataFrame
    gradient: Values
    stderr: Values
    regret: float
    regret_stderr: float
    status: dict[str, float]
    branching: float
    risk_share: float = 0.0
    pathwise: Values = dataclasses.field(default_factory=dict)
    jumps: Values = dataclasses.field(default_factory=dict)
    seeds_needed: float = 0.0

    def plot(self) -> "Figure":
        """Draw each matrix's gradient. An entry within two errors of zero is in brackets."""
        from jaxlqr.report.figures import new_grid  # matplotlib is slow to import

        names = [name for name, value in self.gradient.items() if value.ndim == 2]
        if not names:
            raise InputError("There is no matrix among the parameters, so there is no heat map.")
        figure, panels = new_grid(len(names), 4.4, 3.5)
        for axes, name in zip(panels, names, strict=True):
            values = self.gradient[name]
            top = np.nanmax(np.abs(values), initial=0) or 1.0
            figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-top, vmax=top))
            axes.set(
                title=f"∂ regret / ∂ {name}",
                xticks=range(values.shape[1]),
                yticks=range(len(values)),
            )
            for (i, j), value in np.ndenumerate(values) if max(values.shape) <= 5 else ():
                text = (
                    f"{value:.3g}" if abs(value) > 2 * self.stderr[name][i, j] else f"({value:.2g})"
                )
                axes.text(
                    j,
                    i,
                    text,
                    ha="center",
                    va="center",
                    fontsize=7,
                    color="white" if abs(value) > 0.6 * top else "black",
                )
        return figure


def _difference(
    objective: Objective, seeds: range, name: str, index: tuple[int, ...], relative: float
) -> dict[str, float]:
    """Return a central difference on common noise, as a check."""
    value = objective.values[name]
    step = np.zeros_like(value)
    step[index] = relative * (np.abs(value).max() or 1.0)
    up, down = (
        objective.sample(objective.values | {name: value + s}, seeds, Mode.REGRET)
        for s in (step, -step)
    )
    with np.errstate(invalid="ignore"):
        mean, error = mean_and_error((up.regret - down.regret) / (2 * step[index]))
    switched = up.branch != down.branch
    return {"difference": mean, "difference_stderr": error, "switched": switched.mean()}


def _columns(
    value: np.ndarray, regrets: Any, along: Any, jumps: Any, slack: np.ndarray
) -> dict[str, np.ndarray]:
    """Return a parameter's columns of the table, from each seed's regret and two parts."""
    slopes = along + jumps
    gradient, error = mean_and_error(slopes)
    pathwise, pathwise_error = mean_and_error(along)
    jump, jump_error = mean_and_error(jumps)
    ratio = gradient / regrets.mean()
    # The delta method: the gradient and the regret that divides it share their seeds.
    spread = np.hypot(mean_and_error(slopes - np.multiply.outer(regrets, ratio))[1], slack)
    with np.errstate(invalid="ignore"):
        elasticities = value * ratio, np.where(value == 0, 0, abs(value * spread / regrets.mean()))
    found = value, gradient, np.hypot(error, slack), *elasticities
    parts = pathwise, pathwise_error, jump, np.hypot(jump_error, slack)
    return dict(zip(_WHOLE + _PARTS, map(np.asarray, found + parts), strict=True))


@afresh
def sensitivity(
    plant: Plant | Callable[..., Plant],
    controller: Controller,
    horizon: int,
    seeds: int = 1024,
    seed: int = 0,
    method: str = "step",
    *,
    parameters: Iterable[str] | str | None = None,
    difference: float | None = None,
    progress: bool = False,
    client: Any = None,
) -> Sensitivity:
    """Differentiate expected regret at the horizon, in float64, with errors over the seeds.

    The gradient has two parts: the mean derivative along each seed's own branch, and the jumps of
    seeds whose decisions flip. Where some do, those cost four more runs, whatever the parameters.
    Under Student's noise of at most 4 degrees of freedom no error holds, and all are NaN.

    Args:
        plant: The true plant, or a function of named physical parameters that returns one. Their
            values are its defaults, or those of a dict given as `parameters`.
        controller: The controller.
        horizon: T, the number of steps.
        seeds: How many runs; 1,024.
        seed: Picks the noise: a whole number or a JAX key; 0.
        method: "step", the default, "leap" or "scan", as in `simulate`.
        parameters: Paths such as "plant.A" or "controller.hint.decay", or their unique endings.
            None, the default, is all that have a gradient.
        difference: Also take a central difference on common noise, with this step relative to the
            parameter's largest entry; None. It costs two more runs for each entry.
        progress: Show a progress bar; False.
        client: A `distributed.Client` whose workers do the work; None.

    Returns:
        A `Sensitivity`.

    Raises:
        InputError: If a parameter is unknown or has no gradient, or almost no seed has a finite
            regret.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> found = jaxlqr.sensitivity(plant, learner, 300, 32, parameters="plant.sigma")
        >>> found.table.elasticity.round(1).item()  # regret grows as σ²
        2.0
    """
    count = preflight.check_seeds("seeds", seeds, low=2)
    relative = None if difference is None else float(POSITIVE.check("difference", difference))
    with workers_for(client) as workers:
        objective = make_objective(
            plant, controller, parameters, horizon, count, seed, method, workers
        )
        return _measure(objective, controller, count, parameters is not None, relative, progress)


def _measure(
    objective: Objective,
    controller: Controller,
    count: int,
    are_named: bool,
    relative: float | None,
    progress: bool,
) -> Sensitivity:
    """Run so many seeds. Unless parameters `are_named`, thresholds show only if some seeds jump."""
    with progress_bar("seeds", progress) as bar:
        sample = objective.sample(objective.values, range(count), Mode.GRADIENT, bar)
    rarity.warn_of_lost_seeds(sample)
    finite = np.isfinite(sample.regret)
    if finite.sum() < 2:
        raise InputError(
            "Almost no seed has a finite regret. Run simulate, and look at their status."
        )
    jumps = objective.jumps(objective.values, range(count), sample)
    shown = {
        name: parameter
        for name, parameter in objective.parameters.items()
        if are_named or jumps.largest or not parameter.allowed.threshold
    }
    is_near = jumps.may_abort or any(each.name in GUARD_BOUNDS for each in shown.values())
    given = Pair(objective.pair.plant, controller)
    risk = aborts.unseen_risk(objective, objective.values, given, sample, is_near)
    slack = rarity.slack_of(sample, jumps, shown, risk)
    terms = jumps.terms()
    columns = {
        name: _columns(
            objective.values[name],
            sample.regret[finite],
            sample.gradients[name][finite],
            terms[name][finite],
            slack.errors[name],
        )
        for name in shown
    }
    regret, error = map(float, mean_and_error(sample.regret))
    has_errors = not tails.is_heavy(built(objective.pair.plant))
    rows = {}
    for name, found in columns.items():
        for index in np.ndindex(found["value"].shape):
            row = {column: values[index] for column, values in found.items()}
            parts = {column: row.pop(column) for column in _PARTS}
            check = _difference(objective, range(count), name, index, relative) if relative else {}
            rows[name + (str(list(index)).replace(" ", "") if index else "")] = row | check | parts
    table = (
        pd.DataFrame(rows)
        .T.rename_axis("parameter")
        .sort_values(["elasticity", "gradient"], key=abs, ascending=False)
    )
    if not has_errors:
        warn(tails.NO_INTERVAL)
        table[[column for column in table if column.endswith("stderr")]] = math.nan

    def by_name(column: str, factor: float = 1) -> Values:
        return {name: np.asarray(factor * found[column]) for name, found in columns.items()}

    shares = np.bincount(sample.outcome.status, minlength=len(STATUSES)) / count
    return Sensitivity(
        table=table,
        gradient=by_name("gradient"),
        stderr=by_name("stderr", 1 if has_errors else math.nan),
        regret=regret,
        regret_stderr=error if has_errors else math.nan,
        status=dict(zip(STATUSES, shares.tolist(), strict=True)),
        branching=float(rarity.is_unusual(sample).mean()),
        risk_share=aborts.risk_share(sample, risk),
        pathwise=by_name("pathwise"),
        jumps=by_name("jumps"),
        seeds_needed=slack.seeds_needed,
    )
