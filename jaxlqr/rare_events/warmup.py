"""`choose_warmup`: the warm-up of least expected regret, rare aborts included."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxlqr import schedules
from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.user_code import afresh
from jaxlqr.controllers import Controller, Learner
from jaxlqr.execution.cluster import workers_for
from jaxlqr.execution.progress import progress_bar
from jaxlqr.execution.workers import Workers
from jaxlqr.loop import preflight
from jaxlqr.plants.problem import Plant
from jaxlqr.plants.world import check_measured
from jaxlqr.rare_events.risk import assess

_SHORTEST = 25  # steps, of the warm-ups that are tried by default
_RATIO = 2  # of each to the one before
_NEGLIGIBLE = 0.02  # of the mean regret


@dataclasses.dataclass(frozen=True)
class Warmup:
    """The best warm-up of those tried.

    Attributes:
        warmup, regret: its length, and its expected regret.
        controller: the controller with that warm-up.
        curve: a row for each warm-up: expected `regret`, between `low` and `high`; the regret
            `without_aborts`; and their `probability`, of the `kind` that `abort_risk` explains.
    """

    warmup: int
    regret: float
    controller: Controller
    curve: pd.DataFrame


def _row(
    plant: Plant, controller: Controller, horizon: int, seed: int, workers: Workers
) -> dict[str, Any]:
    risk, added, calm = assess(
        plant, controller, horizon, workers=workers, seed=seed, negligible=_NEGLIGIBLE, regret=True
    )
    return {
        "regret": calm[-1] + added.value[-1],
        "low": calm[-1] + added.low[-1],
        "high": calm[-1] + added.high[-1],
        "without_aborts": calm[-1],
        "probability": risk.probability,
        "kind": risk.kind,
    }


@afresh
def choose_warmup(
    plant: Plant,
    controller: Controller,
    horizon: int,
    *,
    warmups: Iterable[int] | None = None,
    seed: int = 0,
    progress: bool = False,
    client: Any = None,
) -> Warmup:
    """Find the fixed warm-up with the least expected regret, the risk of aborts included.

    It needs the true plant. `start="safe"` needs no warm-up length at all.

    Args:
        plant: A linear plant with Gaussian noise.
        controller: A learner whose first update is set by its `warmup`.
        horizon: T, the number of steps.
        warmups: The lengths to try. The default is 25, 50, 100, … steps, until regret without
            aborts rises above the best.
        seed: Picks the search's own noise; 0.
        progress: Show a progress bar; False.
        client: A `distributed.Client` whose workers do the work; None.

    Returns:
        A `Warmup`.

    Raises:
        InputError: If the controller has no warm-up to choose.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> learner = learner.replace(recover=True)
        >>> jaxlqr.choose_warmup(plant, learner, 1e4, warmups=[50, 5000]).warmup
        50
    """
    preflight.check_pair(plant, controller)
    check_measured(plant, "choose_warmup")
    preflight.warn_of_units([(plant, controller)])
    if not isinstance(controller, Learner) or isinstance(controller.schedule, schedules.At):
        raise InputError("choose_warmup needs a learner whose first update is set by its warmup.")
    horizon = checks.whole("horizon", horizon)
    rows = dict[int, dict[str, Any]]()
    if warmups is None:
        count = int(math.log(max(horizon / _SHORTEST, 1), _RATIO)) + 1
        lengths = [_SHORTEST * _RATIO**k for k in range(count)]
    else:
        lengths = sorted({checks.whole("Each of warmups", warmup) for warmup in warmups})
    if not lengths:
        raise InputError("warmups is empty. List one or more, or leave it out.")
    with workers_for(client) as workers, progress_bar("warm-ups", progress) as bar:
        best = last = math.inf
        for length in lengths:
            bar(len(rows), len(rows) + 1)
            row = rows[length] = _row(
                plant, controller.replace(warmup=length), horizon, seed, workers
            )
            if warmups is None and row["without_aborts"] > max(best, last) and best < math.inf:
                break
            best = min(best, row["regret"])
            last = row["without_aborts"]
        bar(len(rows), len(rows))
    curve = pd.DataFrame.from_dict(rows, orient="index").rename_axis("warmup")
    stuck = curve.index[curve.kind == "stuck"].tolist()
    if stuck:
        warn(f"The search for rare aborts failed at the warm-ups {stuck}, so they count at worst.")
    ranked = curve.regret.fillna(curve.high).fillna(math.inf)
    chosen = int(ranked.idxmin())
    return Warmup(chosen, float(ranked[chosen]), controller.replace(warmup=chosen), curve)
