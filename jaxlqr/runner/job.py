"""A checked request for runs, laid out as cells: one per controller and point of the sweep."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlqr import schedules
from jaxlqr.controllers import Controller, Learner
from jaxlqr.core import checks, limits
from jaxlqr.core.errors import InputError, naming, unknown
from jaxlqr.core.node import POSITIVE, Range, assign, without_timing
from jaxlqr.engine import plan as plans
from jaxlqr.engine import preflight
from jaxlqr.engine.leap import MIXING_TIMES
from jaxlqr.engine.world import DEFAULT_STEP_BUDGET, World, make_world, rounded
from jaxlqr.plants.optimum import solvable, suboptimality
from jaxlqr.plants.physical import as_physical
from jaxlqr.plants.population import Plants
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.runner import growth
from jaxlqr.runner.sweep import expand
from jaxlqr.runner.tally import CURVES
from jaxlqr.storage.description import describe

_MOST_DRIVEN = 400
_SLIGHT = 10**6  # bytes, which are not worth asking the system about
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
    risk: bool | None = None  # None computes it where the seeds cannot vouch for their mean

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
    world: World
    controller: Controller  # in its own units
    plan: plans.Plan
    lattice: tuple[int, int] | None  # the first step and the spacing of updates to search for
    first_update: int
    epoch_ratio: float
    abort_cost: float  # J(K0) − J*, which an aborted seed pays at each step; 0 if none can
    each: bool  # each seed has a world and a controller of its own, on a first axis
    dense: bool  # its segments are too many or too short for the host to drive

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states and of inputs."""
        return self.world.B.shape[-2:]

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
    pairs: list[tuple[Plant, Controller]]  # of each cell, as they were given

    @property
    def corrected(self) -> bool:
        """Whether seeds that the first release aborted may not abort now."""
        return any(_is_corrected(*pair) for pair in self.pairs)

    @property
    def distinct(self) -> dict[str, Cell]:
        """The cells to run, by name."""
        return {cell.name: cell for cell in self.cells}


def _epoch_ratio(controller: Controller) -> float:
    timetable = controller.timetable() if isinstance(controller, Learner) else None
    return timetable.ratio if isinstance(timetable, schedules.Geometric) else 4.0


def identity(pair: Any) -> Any:
    """Return a key that is equal for equal plants and controllers."""
    leaves, structure = jax.tree.flatten(as_numpy(pair))
    return structure, tuple((leaf.shape, leaf.tobytes()) for leaf in leaves)


def _check_memory(settings: Settings, runs: int) -> None:
    """Refuse a per-seed result that would not fit. Assembling it takes a second copy."""
    needed = 2 * runs * (8 * len(CURVES) * len(settings.times) + 100)
    if not settings.summary_only and needed > _SLIGHT and needed > (free := limits.free_memory()):
        raise InputError(
            f"Keeping every seed needs {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory "
            "is free. Use summary_only=True (--summary-only), or fewer seeds or checkpoints."
        )


def _lattice(controller: Controller, settings: Settings) -> tuple[int, int] | None:
    """Return the updates to search for. A search plays steps again, which a leap cannot."""
    if not (isinstance(controller, Learner) and controller.watches()):
        return None
    every = controller.schedule.k  # type: ignore[union-attr]
    never_leaps = every < settings.mixing_times and settings.horizon <= settings.step_budget
    return (controller.warmup, every) if settings.method == "step" or never_leaps else None


def _abort_cost(world: World, controller: Controller) -> float:
    if (
        type(controller).update is Controller.update
        or controller.K0 is None
        or world.fallback.recovers
        or not getattr(controller, "stabilizing", True)
    ):
        return 0.0
    return float(suboptimality(world.A, world.B, world.known.covariance, world.best, controller.K0))


def _is_corrected(plant: Plant, controller: Controller) -> bool:
    """Say whether the first release derived a gain bound from σ², where λmin(Σw) is smaller."""
    if (
        not isinstance(controller, Learner)
        or controller.gain_bound is not None
        or isinstance(plant, Plants)
    ):
        return False
    return not np.array_equal(plant.covariance, plant.covariance[0, 0] * np.eye(plant.n))


def _members(plant: Any, controller: Controller, seeds: int) -> list[tuple[Plant, Controller]]:
    """Return the pair, or one for each of many plants."""
    if not isinstance(plant, Plants):
        return [(plant, controller)]
    if seeds > len(plant):
        raise InputError(
            f"There are {len(plant):,} plants for {seeds:,} seeds. Each needs its own."
        )
    if np.ndim(controller.K0) < 3:
        return [(member, controller) for member in plant]
    if len(controller.K0) != len(plant):
        raise InputError(f"K0 holds {len(controller.K0)} gains, for {len(plant)} plants.")
    return [
        (p, assign(controller, "K0", K, check=False))
        for p, K in zip(plant, controller.K0, strict=True)
    ]


def _prepared(pair: Any, settings: Settings, *, quiet: bool) -> tuple[World, Controller, float]:
    """Check a pair. Return its world and controller in a run's precision, and its abort cost."""
    preflight.check_pair(*pair)
    preflight.check_method(settings.method, pair[0])
    (plant, controller), budget = as_numpy(pair), min(settings.step_budget, settings.horizon)
    world, controller = make_world(plant, controller, budget, settings.mixing_times)
    solvable(world.best)
    if not quiet:
        preflight.warn_if_unexciting(controller, world)
    cost = _abort_cost(world, controller)
    world, controller = rounded((world, without_timing(controller)), np.dtype(settings.precision))
    return world, controller, cost


def make_job(
    plant: Any,
    controllers: Any,
    sweep: Mapping[str, Any] | None,
    settings: Settings,
    seeds: int = 1,
    *,
    quiet: bool = False,
) -> Job:
    """Check every pair and the room for this many seeds. Nothing is compiled."""
    if checks.is_traced(plant, controllers):
        raise InputError("simulate cannot be traced. Use rollout or expected_regret inside jit.")
    grid, dtype = expand(plant, controllers, sweep), np.dtype(settings.precision)
    _check_memory(settings, len(grid.pairs) * seeds)
    # In a brief run, calls would take longer than the work. One program for all of it is worth
    # its compilation only if there is no second kind of controller to share programs with.
    brief = seeds <= 64 and settings.horizon <= 256 and len({type(c) for _, c in grid.pairs}) == 1
    layouts: dict[bytes, plans.Plan] = {}
    cells: list[Cell] = []
    names: dict[Any, str] = {}
    for label, pair in zip(grid.labels, grid.pairs, strict=True):
        with naming(label):
            members = _members(*pair, seeds)
            ready = [
                _prepared(one, settings, quiet=quiet or k > 0) for k, one in enumerate(members)
            ]
            marked, lattice = pair[1], _lattice(pair[1], settings)
            if lattice:  # the plan then holds only the first update, and any that is forced
                marked = assign(marked, "schedule", schedules.At(lattice[:1]), check=False)
            updates = np.asarray(marked.update_times(settings.horizon), np.int64)
            if (key := updates.tobytes()) not in layouts:
                layouts[key] = plans.make_plan(updates, settings.times, settings.horizon, dtype)
        each = isinstance(pair[0], Plants)
        world, controller, cost = jax.tree.map(lambda *a: np.stack(a), *ready) if each else ready[0]
        driven = lattice or getattr(controller, "on_host", False)
        cells.append(
            Cell(
                names.setdefault(identity(members), str(len(cells))),
                dataclasses.replace(settings, method="step")
                if lattice and settings.method != "step"
                else settings,
                world,
                controller,
                layouts[key],
                lattice,
                int(updates[0]) if len(updates) else 1,
                _epoch_ratio(pair[1]),
                float(np.mean(cost)),
                each,
                (brief or len(layouts[key].end) > _MOST_DRIVEN) and not driven,
            )
        )
    preflight.warn_of_units(() if quiet else (_members(*pair, 0)[0] for pair in grid.pairs))
    asked = {
        "plant": as_physical(plant, {k: v[0] for k, v in (sweep or {}).items()}),
        "controllers": controllers,
        "sweep": {k: list(v) for k, v in (sweep or {}).items()},
    }
    if callable(plant):  # its numbers are what matters of the function
        asked["built"] = [pair[0] for pair in grid.pairs]
    record = describe(asked | dataclasses.asdict(settings))
    return Job(settings, grid.coords, cells, record, grid.pairs)
