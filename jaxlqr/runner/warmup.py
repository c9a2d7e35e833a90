"""`choose_warmup`: the warm-up of least expected regret, rare aborts included."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxlqr import schedules
from jaxlqr.controllers import Controller, Learner
from jaxlqr.core import checks
from jaxlqr.core.errors import InputError, warn
from jaxlqr.engine import preflight
from jaxlqr.plants.problem import Plant
from jaxlqr.runner.progress import progress_bar
from jaxlqr.runner.risk import assess

_SHORTEST, _RATIO = 25, 2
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


def _row(plant: Plant, controller: Controller, horizon: int, seed: int) -> dict[str, Any]:
    risk, added, calm = assess(
        plant, controller, horizon, seed=seed, negligible=_NEGLIGIBLE, regret=True
    )
    regret, low, high = calm[-1] + added[:, -1]
    return {
        "regret": regret,
        "low": low,
        "high": high,
        "without_aborts": calm[-1],
        "probability": risk.probability,
        "kind": risk.kind,
    }


def choose_warmup(
    plant: Plant,
    controller: Controller,
    horizon: int,
    *,
    warmups: Iterable[int] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Warmup:
    """Find the warm-up with the least expected regret at a horizon, the risk of aborts included.

    By default it tries 25, 50, 100, ... steps, until regret without aborts rises above the best.
    """
    preflight.check_pair(plant, controller)
    preflight.warn_of_units([(plant, controller)])
    if not isinstance(controller, Learner) or isinstance(controller.schedule, schedules.At):
        raise InputError("choose_warmup needs a learner whose first update is set by its warmup.")
    horizon, rows = checks.whole("horizon", horizon), dict[int, dict[str, Any]]()
    if warmups is None:
        count = int(math.log(max(horizon / _SHORTEST, 1), _RATIO)) + 1
        lengths = [_SHORTEST * _RATIO**k for k in range(count)]
    elif not (lengths := sorted({checks.whole("Each of warmups", w) for w in warmups})):
        raise InputError("warmups is empty. List one or more, or leave it out.")
    with progress_bar("warm-ups", progress) as bar:
        best = last = math.inf
        for length in lengths:
            bar(len(rows), len(rows) + 1)
            row = rows[length] = _row(plant, controller.replace(warmup=length), horizon, seed)
            if warmups is None and row["without_aborts"] > max(best, last) and best < math.inf:
                break
            best, last = min(best, row["regret"]), row["without_aborts"]
        bar(len(rows), len(rows))
    curve = pd.DataFrame.from_dict(rows, orient="index").rename_axis("warmup")
    if stuck := curve.index[curve.kind == "stuck"].tolist():
        warn(f"The search for rare aborts failed at the warm-ups {stuck}, so they count at worst.")
    ranked = curve.regret.fillna(curve.high).fillna(math.inf)
    chosen = int(ranked.idxmin())
    return Warmup(chosen, float(ranked[chosen]), controller.replace(warmup=chosen), curve)
