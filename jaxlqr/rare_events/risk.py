"""`abort_risk`: aborts too rare for any affordable number of seeds, and what they add to regret."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.types import ArrayLike
from jaxlqr._base.user_code import afresh
from jaxlqr.controllers import Controller
from jaxlqr.engines.choice import check_method
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.cluster import workers_for
from jaxlqr.execution.layout import single_cell
from jaxlqr.execution.progress import Monitor, progress_bar
from jaxlqr.execution.workers import Workers
from jaxlqr.loop import preflight
from jaxlqr.plants.laws import check_gaussian
from jaxlqr.plants.problem import Plant
from jaxlqr.rare_events.survey import MATTERS, Survey
from jaxlqr.rare_events.trials import FATES
from jaxlqr.rare_events.ways import Aborts, Way

REACH = 1e-15  # the least chance that is searched for


@dataclasses.dataclass(frozen=True)
class Risk:
    """The chance that a seed aborts within the horizon, and what that adds to expected regret.

    Attributes:
        probability, probability_interval: the chance, and its 95% interval.
        regret, regret_interval: expected regret, less that of the seeds that never abort.
        update, step, reason: where most aborts happen and why: "gain", "state", "no solution", or
            "diverged" where no guard stops the state. They are 0, 0 and "" if none was found.
        kind: "estimate"; or "bound" where the chance is below the search's reach, so that
            `probability` and `regret` are upper bounds; or "stuck" where the search failed, so
            that they are NaN, and the intervals reach up to all that it could exclude.
        note: all this in a sentence.
        unstable_start: roughly, the chance that the first learned gain is unstable or is refused.
            It can be far above `probability`: the next update mends most such loops in time.
    """

    probability: float
    probability_interval: tuple[float, float]
    regret: float
    regret_interval: tuple[float, float]
    update: int
    step: int
    reason: str
    kind: str
    note: str
    unstable_start: float = 0.0


class Added(NamedTuple):
    """By checkpoint: the regret that aborts add, and its 95% interval."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Assessment(NamedTuple):
    """A risk, with its curves over the checkpoints."""

    risk: Risk
    added: Added
    calm: np.ndarray  # the mean regret of the seeds that never abort


_NO_RISK = Risk(
    probability=0,
    probability_interval=(0, 0),
    regret=0,
    regret_interval=(0, 0),
    update=0,
    step=0,
    reason="",
    kind="estimate",
    note="This controller cannot abort within the horizon.",
)


def _cost_of_an_abort(survey: Survey, aborts: Aborts | None) -> np.ndarray:
    """Return what one of these aborts adds by each checkpoint, on average."""
    cell = survey.cell
    times = cell.settings.times
    if aborts:
        step = aborts.step[:, None]
        fixed_cost = aborts.fixed_cost[:, None]
    else:  # one that the search missed is taken to come as early as any can
        step = np.array([[cell.first_update]])
        fixed_cost = survey.calm_regret(step) - cell.abort_cost * step
    extra = fixed_cost + cell.abort_cost * times - survey.calm_regret(times)
    return np.where(times >= step, extra, 0).mean(0)


def _added(survey: Survey, found: list[Way]) -> Added:
    total = np.zeros((len(Added._fields), len(survey.cell.settings.times)))
    for way in found:
        chances = np.minimum([way.chance, way.low, way.high], 1)
        cost = _cost_of_an_abort(survey, way.aborts)
        with np.errstate(invalid="ignore"):
            total += np.nan_to_num(chances[:, None] * cost, posinf=np.inf)
    value, *ends = total
    return Added(value, *np.sort(ends, axis=0))  # an abort may at first cost less than learning


def _typical(found: list[Way]) -> tuple[int, int, str]:
    """Return the update and the step at which most aborts happen, and their reason."""
    aborts = max(found, key=lambda way: way.chance).aborts
    if not aborts:
        return 0, 0, ""
    reason = FATES[np.bincount(aborts.fate.astype(int)).argmax()]
    return int(np.median(aborts.update)), int(np.median(aborts.step)), reason


def _sum_up(survey: Survey, found: list[Way], floor: float) -> Assessment:
    chance = min(sum(way.chance for way in found), 1.0)
    low = min(sum(way.low for way in found), 1.0)
    high = min(sum(way.high for way in found), 1.0)
    added = _added(survey, found)
    update, step, reason = _typical(found)

    left_open = sum(way.high for way in found if way.stuck)
    if left_open > max(floor, chance / 2):
        kind = "stuck"
        chance = math.nan
        added = added._replace(value=np.full_like(added.value, np.nan))
        note = (
            "The search for rare aborts stalled or did not mix. It shows only that their chance "
            f"is under about {high:.1g}. Run more plain seeds, or use recover=True."
        )
    elif low == 0:
        kind = "bound"
        chance = high
        added = added._replace(value=added.high)
        note = f"Aborts are rarer than the search went: their chance is under {high:.1g}."
    else:
        kind = "estimate"
        verb = "diverges, with no guard to stop it," if reason == "diverged" else "aborts"
        note = (
            f"A seed {verb} with chance {chance:.2g}, mostly at update {update}, near step "
            f"{step:,}, for the reason {reason!r}."
        )
    if survey.reach < survey.horizon:
        note += f" The schedule is dense, so bad gains were looked for up to step {survey.reach:,}."

    risk = Risk(
        probability=float(chance),
        probability_interval=(float(low), float(high)),
        regret=float(added.value[-1]),
        regret_interval=(float(added.low[-1]), float(added.high[-1])),
        update=update,
        step=step,
        reason=reason,
        kind=kind,
        note=note,
        unstable_start=survey.unstable,
    )
    return Assessment(risk, added, survey.calm_regret(survey.cell.settings.times))


def is_assessable(plant: Plant, controller: Controller) -> bool:
    """Say whether the search for rare aborts covers this pair."""
    try:
        check_assessable(plant, controller)
    except InputError:
        return False
    return True


def check_assessable(plant: Plant, controller: Controller) -> None:
    """Refuse what the search for rare aborts does not cover."""
    preflight.check_controller(controller)
    if controller.run_traits().acts_each_step:
        raise InputError(
            "The risk of rare aborts needs one gain between updates, and "
            f"{type(controller).__name__} acts at every step. Run more seeds, and count their "
            "statuses."
        )
    preflight.check_plant(plant, "The risk of rare aborts")
    check_gaussian(plant.noise, "The risk of rare aborts", "Run more seeds instead.")
    if not controller.run_traits().stabilizing:
        raise InputError(
            "With stabilizing=False nothing aborts, and there is no risk to compute. Seeds that "
            "overflow count as infinite: read the quantiles, and peak_state."
        )


@afresh
def assess(
    plant: Plant,
    controller: Controller,
    horizon: int,
    times: ArrayLike | None = None,
    *,
    workers: Workers,
    seed: int = 0,
    negligible: float = 0.0,
    regret: bool = False,
    method: str = "leap",
    progress: bool = False,
) -> Assessment:
    """Find the risk, down to a chance that adds a `negligible` share to regret.

    Where nothing can abort, no seed is run, unless the `regret` is wanted.
    """
    check_assessable(plant, controller)
    settings = Settings(horizon, seed, [horizon] if times is None else times)
    cell = single_cell(plant, controller, settings, quiet=True)
    is_safe = not (cell.can_abort and cell.abort_cost and cell.plan.update.any())
    nothing = Added(*np.zeros((len(Added._fields), len(settings.times))))
    if is_safe and not regret:
        return Assessment(_NO_RISK, nothing, settings.times * np.nan)
    with progress_bar("searches", progress) as bar:
        monitor = Monitor(bar)
        try:
            survey = Survey((plant, controller), cell, method, workers, monitor)
            if is_safe:
                return Assessment(_NO_RISK, nothing, survey.calm_regret(settings.times))
            calm = float(survey.calm_regret(settings.horizon))
            floor = max(REACH, negligible * calm / (cell.abort_cost * settings.horizon))
            counted = survey.counted()
            by_noise = survey.by_noise(after_stalls=bool(counted))
            least = max(floor, by_noise.chance / MATTERS)
            others = [counted] if counted else survey.searched(least)
        finally:
            monitor.stop()
    return _sum_up(survey, [by_noise, *others], floor)


@afresh
def abort_risk(
    plant: Plant,
    controller: Controller,
    horizon: int,
    *,
    seed: int = 0,
    method: str = "leap",
    progress: bool = False,
    client: Any = None,
) -> Risk:
    """Estimate the chance of an abort, down to 1e-15, and the regret that it adds.

    An aborted seed pays J(K0) − J* at every later step, so at a long horizon aborts that no run
    shows can be most of the expected regret.

    Args:
        plant: A linear plant with Gaussian noise.
        controller: The controller.
        horizon: T, the number of steps.
        seed: Picks the search's own noise; 0.
        method: "leap", the default, leaps blocks of over 400 steps. "step" steps all of the
            warm-up, whose far tail decides most aborts, in time proportional to its length.
        progress: Show a progress bar; False.
        client: A `distributed.Client` whose workers do the work; None.

    Returns:
        A `Risk`.

    Raises:
        InputError: If the plant is of another kind, or the controller has `stabilizing=False`.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> jaxlqr.abort_risk(plant, learner.replace(start="safe"), 1e12).probability  # it recovers
        0
    """
    preflight.check_pair(plant, controller)
    check_method(method)
    preflight.warn_of_units([(plant, controller)])
    with workers_for(client) as workers:
        risk = assess(
            plant, controller, horizon, workers=workers, seed=seed, method=method, progress=progress
        ).risk
    if risk.kind == "stuck":
        warn(risk.note)
    return risk
