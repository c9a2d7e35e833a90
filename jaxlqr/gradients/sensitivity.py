"""`sensitivity`: how expected regret moves with each parameter."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import POSITIVE
from jaxlqr._base.types import AnyArray
from jaxlqr._base.user_code import afresh, holds_user_code
from jaxlqr.controllers import Controller
from jaxlqr.execution.layout import identity
from jaxlqr.execution.progress import progress_bar
from jaxlqr.gradients.objective import Objective, Values, make_objective
from jaxlqr.gradients.samples import Sample
from jaxlqr.loop import preflight
from jaxlqr.loop.state import STATUSES, Status
from jaxlqr.plants.physical import built
from jaxlqr.plants.problem import Plant
from jaxlqr.rare_events.risk import Risk, assess, is_assessable
from jaxlqr.simulation import tails
from jaxlqr.simulation.with_risk import unseen_regret

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEGLIGIBLE = 0.05  # of the regret: a risk that adds less need not be known more closely
_last_risk: dict[Any, Risk] = {}


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """Derivatives of expected regret. `table` has a row for each entry of each parameter.

    Attributes:
        table: value, gradient and elasticity, with their errors, ranked by the elasticity: the
            relative change of regret for a relative change of the entry.
        gradient, stderr: by parameter, each in its own shape.
        regret, regret_stderr: the mean over the seeds.
        status: the share of the seeds with each status.
        branching: the share that aborted, stopped, or ended the warm-up at an unusual epoch.
        risk_share: the share of expected regret that aborts add, which no gradient sees.
    """

    table: pd.DataFrame
    gradient: Values
    stderr: Values
    regret: float
    regret_stderr: float
    status: dict[str, float]
    branching: float
    risk_share: float = 0.0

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


def mean_and_error(values: AnyArray) -> tuple[Any, Any]:
    """Return the mean over seeds, and its standard error."""
    with np.errstate(invalid="ignore"):
        return values.mean(0), values.std(0, ddof=1) / math.sqrt(len(values))


def branching_share(sample: Sample) -> float:
    """Return the share of seeds off the usual branch, and warn if a gradient may mislead."""
    status = sample.outcome.status
    n_s = sample.outcome.n_s
    unusual = (status != Status.OK) | (n_s != np.bincount(n_s).argmax())
    lost = np.sum(status > Status.ABORTED)
    if lost:
        warn(
            f"{lost:,} of {len(status):,} seeds have no finite regret. The gradient leaves them "
            "out."
        )
    weights = np.where(np.isfinite(sample.regret), np.abs(sample.regret), 0)
    if unusual.mean() >= 0.001 or weights[unusual].sum() > 0.01 * weights.sum():
        warn(
            f"{unusual.mean():.1%} of the seeds abort, stop, or end their warm-up at another epoch "
            "than the rest. A pathwise gradient misses the jump when a seed changes branch: check "
            "it with sensitivity(..., difference=0.05), or --difference 0.05."
        )
    return float(unusual.mean())


def _risk(plant: Plant, controller: Controller, horizon: Any) -> Risk:
    """The search takes far longer than a gradient, so the last one is remembered."""
    if holds_user_code((plant, controller)):  # which may have changed since
        return assess(plant, controller, horizon, negligible=_NEGLIGIBLE).risk
    key = identity((plant, controller)), horizon
    risk = _last_risk.get(key)
    if risk is None:
        risk = assess(plant, controller, horizon, negligible=_NEGLIGIBLE).risk
        _last_risk.clear()
        _last_risk[key] = risk
    return risk


def weigh_risk(plant: Plant, controller: Controller, horizon: Any, sample: Sample) -> float:
    """Return the share of expected regret that aborts add, and warn if it is most of it."""
    finite = np.isfinite(sample.regret)
    aborted = sample.outcome.abort_time > 0
    mean, error = mean_and_error(sample.regret[finite])
    calm = sample.regret[finite & ~aborted].mean() if (finite & ~aborted).any() else 0.0
    added = mean - calm
    if (
        unseen_regret(math.inf, horizon, finite.sum(), error)
        and aborted.sum() < 10
        and is_assessable(plant, controller)
    ):
        risk = _risk(plant, controller, horizon)
        added = risk.regret if risk.kind == "estimate" else added
    share = 1.0 if added == math.inf else max(added, 0) / (abs(calm) + abs(added) or 1)
    if share > 0.5:
        warn(
            f"The risk of aborts is {share:.0%} of the expected regret, and a gradient does not "
            "see it change. Compare abort_risk at nearby values, or set recover=True."
        )
    return float(share)


def _difference(
    objective: Objective, seeds: range, name: str, index: tuple[int, ...], relative: float
) -> dict[str, float]:
    """Return a central difference on common noise, which does see a seed change branch."""
    value = objective.values[name]
    step = np.zeros_like(value)
    step[index] = relative * (np.abs(value).max() or 1.0)
    up, down = (
        objective.sample(objective.values | {name: value + s}, seeds, differentiate=False)
        for s in (step, -step)
    )
    with np.errstate(invalid="ignore"):
        mean, error = mean_and_error((up.regret - down.regret) / (2 * step[index]))
    switched = np.any(
        [
            getattr(up.outcome, k) != getattr(down.outcome, k)
            for k in ("status", "abort_time", "n_s")
        ],
        axis=0,
    )
    return {"difference": mean, "difference_stderr": error, "switched": switched.mean()}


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
) -> Sensitivity:
    """Differentiate expected regret at the horizon, in float64, with errors over the seeds.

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
    objective = make_objective(plant, controller, parameters, horizon, count, seed, method)
    with progress_bar("seeds", progress) as bar:
        sample = objective.sample(objective.values, range(count), differentiate=True, progress=bar)
    branching = branching_share(sample)
    finite = np.isfinite(sample.regret)
    if finite.sum() < 2:
        raise InputError(
            "Almost no seed has a finite regret. Run simulate, and look at their status."
        )
    regrets = sample.regret[finite]
    gradient = {}
    stderr = {}
    rows = {}
    for name, value in objective.values.items():
        slopes = sample.gradients[name][finite]
        gradient[name], stderr[name] = map(np.asarray, mean_and_error(slopes))
        for index, entry in np.ndenumerate(value):
            slope = gradient[name][index]
            ratio = slope / regrets.mean()
            # The delta method: the gradient and the regret that divides it share their seeds.
            spread = mean_and_error(slopes[:, *index] - ratio * regrets)[1] / abs(regrets.mean())
            row = {
                "value": entry,
                "gradient": slope,
                "stderr": stderr[name][index],
                "elasticity": entry * ratio,
                "elasticity_stderr": abs(entry) * spread,
            }
            if relative:
                row |= _difference(objective, range(count), name, index, relative)
            rows[name + (str(list(index)).replace(" ", "") if index else "")] = row
    table = (
        pd.DataFrame(rows)
        .T.rename_axis("parameter")
        .sort_values(["elasticity", "gradient"], key=abs, ascending=False)
    )
    shares = np.bincount(sample.outcome.status, minlength=len(STATUSES)) / count
    regret, error = map(float, mean_and_error(sample.regret))
    if tails.is_heavy(built(objective.pair.plant)):
        warn(tails.NO_INTERVAL)
        table[[column for column in table if column.endswith("stderr")]] = math.nan
        stderr = {name: np.full_like(value, math.nan) for name, value in stderr.items()}
        error = math.nan
    return Sensitivity(
        table,
        gradient,
        stderr,
        regret,
        error,
        dict(zip(STATUSES, shares.tolist(), strict=True)),
        branching,
        weigh_risk(built(objective.pair.plant), controller, horizon, sample),
    )
