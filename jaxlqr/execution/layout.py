"""Laying out checked pairs of a plant and a controller as cells. Nothing is run."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr import schedules
from jaxlqr._base import user_code
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import Statics, assign, without_timing
from jaxlqr._base.types import Tree
from jaxlqr.controllers import Controller
from jaxlqr.engines import remembering
from jaxlqr.engines.choice import engine_for
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.environment import Environment, Timeline
from jaxlqr.execution.cell import Cell, Settings
from jaxlqr.execution.seeds import BLOCK
from jaxlqr.loop import preflight
from jaxlqr.loop.law_trace import check_steps
from jaxlqr.loop.plan import Plan, make_plan, update_steps
from jaxlqr.loop.reference import reference_for
from jaxlqr.loop.setup import is_delicate, make_timeline, rounded, states_of
from jaxlqr.plants.optimum import least_constant, solvable, suboptimality
from jaxlqr.plants.population import Plants
from jaxlqr.plants.problem import as_numpy
from jaxlqr.plants.table import Table, tabulated, with_same_fields
from jaxlqr.plants.world import World

_MOST_DRIVEN = 400  # segments. With more, the host's calls would take longer than the work.
_FINE = 3  # steps in a segment, on average, up to which short blocks are quicker


class _Ready(NamedTuple):
    """A checked pair, in the precision of its run."""

    timeline: Timeline
    controller: Controller
    abort_cost: float
    least_regret: float


def identity(tree: Tree) -> Hashable:
    """Return a key that is equal for equal plants and controllers."""
    leaves, structure = jax.tree.flatten(as_numpy(tree))
    return structure, tuple((leaf.shape, leaf.tobytes()) for leaf in leaves)


def members(plant: World | Plants, controller: Controller, seeds: int) -> list[Any]:
    """Return the pair, or one for each of many plants."""
    if not isinstance(plant, Plants):
        return [(plant, controller)]
    if seeds > len(plant):
        raise InputError(
            f"There are {len(plant):,} plants for {seeds:,} seeds. Each needs its own."
        )
    worlds: list[World] = list(plant)
    if not plant.output_plant:
        if len({Statics([member.noise, member.noise_freedom]) for member in plant}) > 1:
            raise InputError("The plants differ in the law of their noise. Run each law by itself.")
        worlds = with_same_fields(plant)
    leaves, structure = jax.tree.flatten(controller.K0)  # of a gain, or of a compensator
    if not leaves or np.ndim(leaves[0]) < 3:
        return [(member, controller) for member in worlds]
    if len(leaves[0]) != len(plant):
        raise InputError(f"K0 holds {len(leaves[0])} gains, for {len(plant)} plants.")
    gains = (jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True))
    each = (assign(controller, "K0", K0, check=False) for K0 in gains)
    return list(zip(worlds, each, strict=True))


def _lattice(controller: Controller, settings: Settings) -> schedules.Lattice | None:
    """Return the updates to search for, unless each can be reached by a leap and asked."""
    lattice = controller.run_lattice()
    if lattice and settings.leaps:
        is_sparse = lattice.every >= max(
            settings.mixing_times, settings.horizon / schedules.MAX_UPDATES
        )
        return None if is_sparse else lattice
    return lattice


def _abort_cost(world: World, timeline: Timeline, controller: Controller) -> float:
    """Return J(K0) − J*, which is inf if K0 does not stabilize the plant."""
    if controller.K0 is None:
        return 0.0
    if timeline.changes or not world.is_linear or world.has_signals:
        return np.nan  # no formula gives it
    env = timeline.at(1)
    if env.outputs:
        return float(remembering.suboptimality(env, env.fallback.gain, env.fallback.dynamics))
    return float(suboptimality(env.A, env.B, env.known.covariance, env.best, controller.K0))


def _least_regret(world: World, timeline: Timeline) -> float:
    """Return the constant of √T, or NaN where the plant is not a plain linear one."""
    if world.output_plant or not world.has_optimal_cost:
        return np.nan
    env = timeline.at(1)
    return float(least_constant(env.A, env.B, env.known.Q, env.known.covariance, env.best))


def _can_abort(env: Environment, controller: Controller) -> bool:
    updates = type(controller).update is not Controller.update and controller.K0 is not None
    if law := controller.run_law():
        updates |= law.state_bound is not None
    return updates and controller.run_traits().stabilizing and not env.fallback.recovers


def _check_solved(timeline: Timeline) -> None:
    ok = timeline.environments.best.ok
    if timeline.changes and not np.all(ok):
        raise InputError(
            f"The plant that holds from step {int(timeline.starts[np.argmin(ok)]):,} has no "
            "optimal stabilizing gain, so there is no reference to measure regret against. Check "
            "its B and Q."
        )
    solvable(timeline.at(1).best)


def _for_blocks(engine: Engine, plan: Plan, n: int, *, careful: bool) -> Engine:
    """Return the engine for a plan whose segments are played many to a call."""
    lengths = np.diff(plan.end, prepend=1)
    is_fine = not engine.leaps and lengths.mean() <= _FINE
    is_brief = len(lengths) <= BLOCK
    engine = dataclasses.replace(
        engine, careful=careful, brief=is_brief, quick=is_brief, fine=is_fine
    )
    return engine.for_segments(n, 0.0, lengths.max())


class Layout:
    """Makes the cells of one call. They share plans, references and a scope where they can."""

    def __init__(self, settings: Settings, seeds: int, *, brief: bool = False) -> None:
        """In a `brief` run, one program for the whole is quicker than the host's calls."""
        self._settings = settings
        self._seeds = seeds
        self._brief = brief
        self._plans: dict[Hashable, Plan] = {}
        self._tables: dict[int, tuple[World, Table]] = {}
        self._references: dict[Hashable, Cell] = {}
        self._scope = user_code.current() or user_code.Scope()

    def table(self, world: World) -> Table:
        """Return a world in NumPy, tabulated. A user's function of time is called once for all."""
        if id(world) not in self._tables:
            self._tables[id(world)] = world, as_numpy(tabulated(world, self._settings.horizon))
            preflight.warn_if_unholdable(self._tables[id(world)][1], self._settings.horizon)
        return self._tables[id(world)][1]

    def _ready(self, world: World, controller: Controller, *, quiet: bool) -> _Ready:
        settings = self._settings
        budget = min(settings.step_budget, settings.horizon)
        timeline, local = make_timeline(
            self.table(world), as_numpy(controller), budget, settings.mixing_times
        )
        _check_solved(timeline)
        if not quiet:
            preflight.warn_if_unexciting(local, timeline.at(1))
        if not quiet and local.run_traits().feeds_forward and world.is_linear:
            preflight.warn_if_far_off(
                timeline.at(1), settings.horizon, np.dtype(settings.precision)
            )
        with jax.enable_x64(settings.precision == "float64"), user_code.within(self._scope):
            check_steps(timeline.controller, timeline.at(1).told, settings.horizon)
        figures = _abort_cost(world, timeline, local), _least_regret(world, timeline)
        timeline, local = rounded((timeline, without_timing(local)), np.dtype(settings.precision))
        return _Ready(timeline, local, *figures)

    def _plan(self, updates: np.ndarray, changes: np.ndarray) -> Plan:
        settings = self._settings
        key = (updates.tobytes(), changes.tobytes())
        if key not in self._plans:
            dtype = np.dtype(settings.precision)
            self._plans[key] = make_plan(updates, changes, settings.times, settings.horizon, dtype)
        return self._plans[key]

    def _cell(self, name: str, pairs: list[Any], *, each: bool, quiet: bool) -> Cell:
        world, controller = pairs[0]
        horizon = self._settings.horizon
        ready = [self._ready(*pair, quiet=quiet or k > 0) for k, pair in enumerate(pairs)]
        stacked = jax.tree.map(lambda *a: np.stack(a), *ready) if each else ready[0]
        timeline, local, cost, least = stacked
        lattice = _lattice(controller, self._settings)
        changes = world.changes(horizon)
        preflight.check_table(self.table(world), controller)
        updates = update_steps(controller, changes, horizon, searched=lattice is not None)
        plan = self._plan(updates, changes)
        traits = controller.run_traits()
        epochs = updates[traits.opening_updates :]
        is_crowded = len(plan.end) > _MOST_DRIVEN and lattice is None
        needs_host = traits.on_host or (lattice is not None and self._settings.leaps)
        is_dense = (self._brief or is_crowded) and not needs_host
        engine = engine_for(self._settings.method, world, controller)
        n = states_of(ready[0].timeline.at(1), local)
        engine = engine.for_steps(self._seeds * horizon, n)
        if is_dense:
            engine = _for_blocks(engine, plan, n, careful=each or is_delicate(timeline))
        return Cell(
            name=name,
            settings=self._settings,
            engine=engine,
            timeline=timeline,
            controller=local,
            plan=plan,
            lattice=lattice,
            first_update=int(epochs[0]) if len(epochs) else 1,
            epoch_ratio=controller.run_epoch_ratio(),
            abort_costs=np.atleast_1d(cost),
            least_regrets=np.atleast_1d(least),
            can_abort=_can_abort(ready[0].timeline.at(1), local),
            each=each,
            dense=is_dense,
            scope=self._scope if user_code.holds_user_code((timeline, local)) else None,
        )

    def cell(
        self, name: str, plant: World | Plants, controller: Controller, *, quiet: bool
    ) -> Cell:
        """Return the cell of a checked pair."""
        pairs = members(plant, controller, self._seeds)
        cell = self._cell(name, pairs, each=isinstance(plant, Plants), quiet=quiet)
        if pairs[0][0].has_optimal_cost:
            return cell
        if self._settings.leaps:
            return dataclasses.replace(cell, shadowed=True)
        assert not isinstance(plant, Plants)  # its members have an optimal cost
        key = identity(self.table(plant))
        if key not in self._references:
            pair = plant, reference_for(self.table(plant))
            made = self._cell(f"reference {name}", [pair], each=False, quiet=True)
            self._references[key] = dataclasses.replace(made, engine=made.engine.without_sums())
        return dataclasses.replace(cell, reference=self._references[key])


def single_cell(plant: World, controller: Controller, settings: Settings, *, quiet: bool) -> Cell:
    """Check one pair, and return its cell."""
    preflight.check_pair(plant, controller)
    cell = Layout(settings, 1).cell("0", plant, controller, quiet=quiet)
    preflight.warn_of_units([] if quiet else [(plant, controller)])
    return cell
