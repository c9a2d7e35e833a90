"""A checked request for runs, laid out as cells: one per controller and point of the sweep."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxlqr._base import limits
from jaxlqr._base.errors import naming
from jaxlqr._base.node import POSITIVE
from jaxlqr._base.user_code import afresh
from jaxlqr.controllers import Controller
from jaxlqr.engines.choice import engine_for
from jaxlqr.execution import workload
from jaxlqr.execution.cell import Cell, Settings
from jaxlqr.execution.layout import Layout, identity, members
from jaxlqr.loop import preflight
from jaxlqr.plants.population import Plants
from jaxlqr.plants.problem import Plant
from jaxlqr.results.description import describe
from jaxlqr.results.tally import CURVES
from jaxlqr.simulation.sweep import Sweep, expand

_OUTCOME_BYTES = 100  # for a seed, besides its curves
_BRIEF_SEEDS = 64  # a run within both of these is brief
_BRIEF_HORIZON = 256


@dataclasses.dataclass(frozen=True)
class Demand:
    """How many seeds to run: `seeds`, and then more until the relative error is `target_error`."""

    seeds: int
    target_error: float | None = None
    max_seeds: int = 10**6
    risk: bool | None = None  # None computes it where the seeds are too few to show rare aborts

    def __post_init__(self) -> None:
        seeds = preflight.check_seeds("seeds", self.seeds)
        most = seeds
        if self.target_error is not None:
            POSITIVE.check("target_error", self.target_error)
            most = preflight.check_seeds("max_seeds", self.max_seeds)
        self.__dict__.update(seeds=min(seeds, most), max_seeds=most)


@dataclasses.dataclass(frozen=True)
class Job:
    """Cells in row-major order over the coordinates, and a record of what was asked."""

    settings: Settings
    coords: dict[str, list[Any]]
    cells: list[Cell]
    record: dict[str, Any]
    pairs: list[tuple[Any, Controller]]  # of each cell, as they were given
    tables: list[Any]  # each cell's plant, written out over time
    holds_user_code: bool  # anywhere in what was asked

    @property
    def corrected(self) -> bool:
        """Whether seeds that the first release aborted may not abort now."""
        return any(_is_corrected(*pair) for pair in self.pairs)

    @property
    def distinct(self) -> dict[str, Cell]:
        """The cells to run, by name."""
        return {cell.name: cell for cell in self.cells}


def result_bytes(settings: Settings, runs: int) -> int:
    """Return the memory that a result of so many runs takes. Assembling it takes a second copy."""
    each = 8 * len(CURVES) * len(settings.times) + _OUTCOME_BYTES
    return 0 if settings.summary_only else 2 * runs * each


def _is_corrected(plant: Any, controller: Controller) -> bool:
    """Say whether the first release derived a gain bound from σ², where λmin(Σw) is smaller."""
    if not (isinstance(plant, Plant) and controller.run_traits().derives_gain_bound):
        return False
    return not np.array_equal(plant.covariance, plant.covariance[0, 0] * np.eye(plant.n))


def check(grid: Sweep, settings: Settings, seeds: int) -> None:
    """Refuse any pair that cannot run, and a result of so many seeds that would not fit."""
    limits.check_fits(
        result_bytes(settings, len(grid.pairs) * seeds),
        "Keeping every seed",
        "Use summary_only=True (--summary-only), or fewer seeds or checkpoints.",
    )
    for label, pair in zip(grid.labels, grid.pairs, strict=True):
        with naming(label):
            for world, controller in members(*pair, seeds):
                preflight.check_pair(world, controller)
                engine_for(settings.method, world, controller)
    preflight.warn_of_units(members(*pair, 0)[0] for pair in grid.pairs)


def lay_out(grid: Sweep, settings: Settings, seeds: int) -> Job:
    """Turn checked pairs into cells. Nothing is run."""
    # One program for a brief run is worth its compilation only if there is no second kind of
    # controller to share programs with.
    is_one_kind = len({type(controller) for _, controller in grid.pairs}) == 1
    is_short = seeds <= _BRIEF_SEEDS and settings.horizon <= _BRIEF_HORIZON
    layout = Layout(settings, seeds, brief=is_short and is_one_kind)
    cells: list[Cell] = []
    names: dict[Hashable, str] = {}
    for label, pair in zip(grid.labels, grid.pairs, strict=True):
        with naming(label):
            name = names.setdefault(identity(members(*pair, seeds)), str(len(cells)))
            cells.append(layout.cell(name, *pair, quiet=False))
        workload.warn_if_it_must_stall(cells[-1])
    record = describe(grid.asked | dataclasses.asdict(settings))
    tables = [w if isinstance(w, Plants) else layout.table(w) for w, _ in grid.pairs]
    return Job(settings, grid.coords, cells, record, grid.pairs, tables, grid.holds_user_code)


@afresh
def make_job(
    plant: Any,
    controllers: Any,
    sweep: Mapping[str, Any] | None,
    settings: Settings,
    seeds: int = 1,
) -> Job:
    """Expand the sweep, check it, and lay it out."""
    grid = expand(plant, controllers, sweep)
    check(grid, settings, seeds)
    return lay_out(grid, settings, seeds)
