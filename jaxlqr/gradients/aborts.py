"""Aborts that a gradient's seeds do not show: whether to search for them, and their share."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxlqr._base.errors import warn
from jaxlqr._base.user_code import holds_user_code
from jaxlqr.controllers import Controller
from jaxlqr.execution.layout import identity
from jaxlqr.execution.workers import Workers
from jaxlqr.gradients.objective import Objective, Pair, Values
from jaxlqr.gradients.rarity import mean_and_error
from jaxlqr.gradients.samples import Mode, Sample
from jaxlqr.loop.whole import Plans
from jaxlqr.plants.physical import built
from jaxlqr.plants.problem import Plant
from jaxlqr.rare_events.risk import Risk, assess, is_assessable
from jaxlqr.simulation.with_risk import unseen_regret

_SHOWN = 10  # aborts, from which the seeds speak for themselves
_NEGLIGIBLE = 1e-3  # of the regret: a risk that adds less need not be known more closely
_RARE = 1e4  # aborts that add this much less than the warm-up costs are lost in a slope's error
_EPOCH = 3  # warm-ups, for which a first gain is played
_last_risk: dict[Any, Risk] = {}


def _search(plant: Plant, controller: Controller, horizon: Any, workers: Workers) -> Risk:
    """The search takes far longer than a gradient, so the last one is remembered."""
    if holds_user_code((plant, controller)):  # which may have changed since
        return assess(plant, controller, horizon, workers=workers, negligible=_NEGLIGIBLE).risk
    key = identity((plant, controller)), horizon
    risk = _last_risk.get(key)
    if risk is None:
        risk = assess(plant, controller, horizon, workers=workers, negligible=_NEGLIGIBLE).risk
        _last_risk.clear()
        _last_risk[key] = risk
    return risk


def _at_most(risk: Risk, chance: float) -> Risk:
    """Return the largest risk that a stalled search allows, up to a chance that the seeds allow."""
    high = risk.probability_interval[1]
    chance = min(chance, high)
    regret = max(map(abs, risk.regret_interval)) * chance / high
    return dataclasses.replace(risk, probability=chance, regret=regret)


def _aborts_in_haste(objective: Objective, values: Values) -> bool:
    """Say whether a seed aborts after a warm-up that is cut short, and has no second update.

    The log of an abort's chance falls about in proportion to the warm-up. So this one is cut until
    a chunk of seeds would show a chance that could count.
    """
    regret = objective.regret
    plan = regret.plans.own
    first = int(plan.updates[0])
    if first == 1:
        return False
    factor = math.log(_RARE * plan.end[-1] / first) / math.log(regret.few / 3)
    end = np.full_like(plan.end, max(first / factor, 2))
    end[1:] += min(np.diff(plan.end, prepend=1).max(), _EPOCH * first)
    hasty = plan._replace(end=end, update=np.arange(len(end)) == 1)
    shortened = dataclasses.replace(objective, regret=regret._replace(plans=Plans(hasty, None)))
    return bool(shortened.sample(values, range(regret.few), Mode.GLANCE).outcome.status.any())


def unseen_risk(
    objective: Objective, values: Values, pair: Pair, sample: Sample, is_near: bool
) -> Risk | None:
    """Search for aborts that the sample hardly shows, if they may be near or one would count.

    `pair` has the values in it.
    """
    plant = built(pair.plant)
    plan = objective.regret.plans.own
    horizon = int(plan.end[-1]) - 1
    regrets = sample.regret[np.isfinite(sample.regret)]
    seen = np.sum(sample.outcome.abort_time > 0)
    if seen >= _SHOWN or not plan.update.any():
        return None
    if pair.controller.run_traits().recovers or not is_assessable(plant, pair.controller):
        return None
    counts = unseen_regret(math.inf, horizon, len(regrets), mean_and_error(regrets)[1])
    if not (counts or is_near or _aborts_in_haste(objective, values)):
        return None
    risk = _search(plant, pair.controller, horizon, objective.regret.workers)
    if risk.kind == "stuck":
        return _at_most(risk, (seen + 3) / len(regrets))
    return risk if risk.probability > 0 else None


def risk_share(sample: Sample, risk: Risk | None) -> float:
    """Return the share of expected regret that aborts add, and warn if it is most of it."""
    finite = np.isfinite(sample.regret)
    is_calm = finite & (sample.outcome.abort_time == 0)
    calm = float(sample.regret[is_calm].mean()) if is_calm.any() else 0.0
    seen = float(sample.regret[finite].mean()) - calm
    added = risk.regret if risk and risk.kind == "estimate" else seen
    share = 1.0 if added == math.inf else max(added, 0) / (abs(calm) + abs(added) or 1)
    if share > 0.5:
        warn(
            f"The risk of aborts is {share:.0%} of the expected regret, so the gradient is mostly "
            "theirs. Compare abort_risk at nearby values, or set recover=True."
        )
    return float(share)
