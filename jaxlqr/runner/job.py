"""A checked request for runs, laid out as cells: one per controller and point of the sweep."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import psutil

from jaxlqr import schedules
from jaxlqr.controllers import Controller, Learner
from jaxlqr.core import checks
from jaxlqr.core.errors import InputError, naming, unknown
from jaxlqr.core.node import POSITIVE, Range, without_timing
from jaxlqr.engine import plan as plans
from jaxlqr.engine import preflight
from jaxlqr.engine.advance import DEFAULT_STEP_BUDGET
from jaxlqr.engine.leap import MIXING_TIMES
from jaxlqr.plants.optimum import Optimum, checked_optimum
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.runner import growth
from jaxlqr.runner.sweep import expand
from jaxlqr.runner.tally import CURVES
from jaxlqr.storage.description import describe

_PRECISIONS = ("float64", "float32")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `simulate` that decide what is computed for a seed."""

    horizon: int
    seed: int = 0
    times: Any = None
    method: str = "step"
    precision: str = "float64"
    summary_only: bool = False
    step_budget: int = DEFAULT_STEP_BUDGET
    mixing_times: float = MIXING_TIMES

    def __post_init__(self) -> None:
        preflight.check_method(self.method)
        if self.precision not in _PRECISIONS:
            raise unknown("precision", self.precision, _PRECISIONS)
        horizon = plans.check_horizon(self.horizon, np.dtype(self.precision))
        self.__dict__.update(
            horizon=horizon,
            seed=preflight.check_seed(self.seed),
            times=plans.checkpoints(self.times, horizon),
            summary_only=bool(self.summary_only),
            step_budget=checks.whole("step_budget", self.step_budget, low=0),
            # Below 40, the first state of a segment is not forgotten to rounding by its end.
            mixing_times=Range(40).check("mixing_times", self.mixing_times),
        )


@dataclasses.dataclass(frozen=True)
class Demand:
    """How many seeds to run: `seeds`, and then more until the relative error is `target_error`."""

    seeds: int
    target_error: float | None = None
    max_seeds: int = 10**6

    def __post_init__(self) -> None:
        seeds = preflight.check_seeds("seeds", self.seeds)
        most = seeds
        if self.target_error is not None:
            POSITIVE.check("target_error", self.target_error)
            most = preflight.check_seeds("max_seeds", self.max_seeds)
        self.__dict__.update(seeds=min(seeds, most), max_seeds=most)


@dataclasses.dataclass(frozen=True)
class Cell:
    """All that a worker needs to run seeds of one pair."""

    name: str  # the position of the first cell like it: cells that are alike are run once
    settings: Settings
    plant: Plant
    best: Optimum
    controller: Controller
    plan: plans.Plan
    first_update: int
    epoch_ratio: float

    @property
    def windows(self) -> tuple[int, ...] | None:
        """The checkpoints between which growth is measured."""
        return growth.windows(self.settings.times, self.first_update, self.epoch_ratio)


@dataclasses.dataclass(frozen=True)
class Job:
    """Cells in row-major order over the coordinates, and a record of what was asked."""

    settings: Settings
    coords: dict[str, list[Any]]
    cells: list[Cell]
    record: dict[str, Any]

    @property
    def distinct(self) -> dict[str, Cell]:
        """The cells to run, by name."""
        return {cell.name: cell for cell in self.cells}


def _epoch_ratio(controller: Controller) -> float:
    timetable = controller.timetable() if isinstance(controller, Learner) else None
    return timetable.ratio if isinstance(timetable, schedules.Geometric) else 4.0


def _identity(pair: Any) -> Any:
    leaves, structure = jax.tree.flatten(as_numpy(pair))
    return structure, tuple((leaf.shape, leaf.tobytes()) for leaf in leaves)


def _check_memory(settings: Settings, runs: int) -> None:
    """Refuse a per-seed result that would not fit. Assembling it takes a second copy."""
    needed = 2 * runs * (8 * len(CURVES) * len(settings.times) + 100)
    free = psutil.virtual_memory().available
    if not settings.summary_only and needed > free:
        raise InputError(
            f"Keeping every seed needs {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory "
            "is free. Use summary_only=True (--summary-only), or fewer seeds or checkpoints."
        )


def make_job(
    plant: Plant,
    controllers: Any,
    sweep: Mapping[str, Any] | None,
    settings: Settings,
    seeds: int = 1,
) -> Job:
    """Check every pair and the room for this many seeds, and only then solve for the optima."""
    if checks.is_traced(plant, controllers):
        raise InputError("simulate cannot be traced. Use rollout or expected_regret inside jit.")
    grid, dtype = expand(plant, controllers, sweep), np.dtype(settings.precision)
    _check_memory(settings, len(grid.pairs) * seeds)
    layouts: dict[bytes, tuple[plans.Plan, int]] = {}
    chosen = []
    for label, (swept_plant, controller) in zip(grid.labels, grid.pairs, strict=True):
        with naming(label):
            preflight.check_pair(swept_plant, controller)
            updates = np.asarray(controller.update_times(settings.horizon), np.int64)
            if (key := updates.tobytes()) not in layouts:
                plan = plans.make_plan(updates, settings.times, settings.horizon, dtype)
                # Padding lets most horizons and schedules share one compiled program.
                padded = plans.pad(plan, max(128, 2 ** (len(plan.end) - 1).bit_length()))
                layouts[key] = padded, int(updates[0]) if len(updates) else 1
            chosen.append(layouts[key])

    cells: list[Cell] = []
    names: dict[Any, str] = {}
    for label, pair, (plan, first) in zip(grid.labels, grid.pairs, chosen, strict=True):
        with naming(label):
            best = checked_optimum(pair[0])
        preflight.warn_if_unexciting(pair[1], np.asarray(best.K))
        rounded = as_numpy((pair[0], best, without_timing(pair[1])), dtype)
        best = rounded[1]._replace(ok=best.ok)
        name = names.setdefault(_identity(pair), str(len(cells)))
        cells.append(
            Cell(name, settings, rounded[0], best, rounded[2], plan, first, _epoch_ratio(pair[1]))
        )
    asked = {
        "plant": plant,
        "controllers": controllers,
        "sweep": {k: list(v) for k, v in (sweep or {}).items()},
    }
    return Job(settings, grid.coords, cells, describe(asked | dataclasses.asdict(settings)))
