"""Regret as a function of named parameters, with one gradient for each seed."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr._base import node
from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import Node, Range, without_timing
from jaxlqr._base.user_code import holds_user_code
from jaxlqr.controllers import Controller, Learner
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.layout import single_cell
from jaxlqr.execution.program_text import with_text
from jaxlqr.execution.workers import Workers
from jaxlqr.gradients.decisions import Decisions, decisions_of
from jaxlqr.gradients.jumps import Jumps, find_jumps
from jaxlqr.gradients.samples import Mode, Regret, Sample
from jaxlqr.gradients.window import Parameter
from jaxlqr.loop import preflight, rollout
from jaxlqr.loop.setup import known_of, localise, make_environment
from jaxlqr.plants.optimum import solvable
from jaxlqr.plants.physical import Physical, as_physical, built
from jaxlqr.plants.problem import as_numpy
from jaxlqr.plants.table import Table, tabulated

Values = dict[str, np.ndarray]
_RIDGE = "controller.ridge"


class Pair(Node):
    """The root of parameter paths such as "plant.A" and "controller.hint.decay"."""

    plant: Any  # a Plant, or a Physical
    controller: Controller


def _derived_ridge(pair: Pair) -> Any:
    """Return the λ that ridge=None stands for, in the controller's units."""
    known = localise(pair.controller, known_of(built(pair.plant).linear)).known
    return cast(Learner, pair.controller).derived_ridge(known)


def _with_values(pair: Pair, values: dict[str, Any]) -> Pair:
    changed = pair
    for path, value in values.items():
        changed = node.assign(changed, path, value, check=False)
    if _RIDGE in values and node.lookup(pair, _RIDGE).value is None:
        # A derived λ follows σ², also while its own effect is being measured.
        follow = _derived_ridge(changed) / _derived_ridge(pair)
        changed = node.assign(changed, _RIDGE, values[_RIDGE] * follow, check=False)
    return changed


@dataclasses.dataclass(frozen=True)
class _Place:
    """Puts values into a pair, and returns the world and the controller of its run."""

    horizon: int | None  # None where the plant does not change, so that one program serves all

    def __call__(self, pair: Pair, values: dict[str, Any]) -> tuple[Table, Controller]:
        moved = _with_values(pair, values)
        world = tabulated(built(moved.plant), self.horizon or 1)
        # A plant that a function built may hold constants beside traced values.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), world), moved.controller


def allowed_range(pair: Pair, path: str) -> Range:
    """Return the values that a parameter may take."""
    return node.lookup(pair, path).field.metadata.get("range", Range())


def _value(pair: Pair, path: str) -> np.ndarray:
    """Return a parameter's value, or say why it has no gradient."""
    value, field = node.lookup(pair, path)
    if field.metadata.get("static"):
        kind = (
            "only sets whole-number update times"
            if field.name == "r"
            else "is a whole-number or discrete setting"
        )
        raise InputError(
            f"{path} {kind}, so it has no gradient. Sweep it: simulate(..., "
            f'sweep={{"{path}": [...]}}).'
        )
    if allowed_range(pair, path).threshold and value is not None and not 0 < value < np.inf:
        raise InputError(
            f"{path} is a threshold of {value:g}, which no seed crosses. For a gradient, give it a "
            "finite value above 0."
        )
    if value is None and path == _RIDGE and isinstance(pair.controller, Learner):
        value = _derived_ridge(pair)
    if isinstance(value, dict) and value:
        raise InputError(f"{path} is a dict. Name its entries, as in '{path}.{next(iter(value))}'.")
    if value is None or not jax.tree_util.all_leaves([value]):
        raise InputError(f"{path} is not set to a number or a matrix. Give it such a value first.")
    return np.asarray(value, np.float64)


def _resolve(pair: Pair, names: Iterable[str] | str | None) -> Values:
    """Return the values of the named parameters, or of all that have a gradient."""
    every = list(node.paths(pair))
    values = {}
    if names is None:
        for path in every:
            if node.lookup(pair, path).field.metadata.get("bulky"):  # a recording, unless named
                continue
            with contextlib.suppress(InputError):
                values[path] = _value(pair, path)
        return values
    for name in [names] if isinstance(names, str) else names:
        matches = [path for path in every if f".{path}".endswith(f".{name}")]
        if name in matches:
            matches = [name]
        if not matches:
            raise unknown("parameter", name, every)
        if len(matches) > 1:
            raise InputError(f"The parameter {name!r} is ambiguous. Write {' or '.join(matches)}.")
        values[matches[0]] = _value(pair, matches[0])
    if not values:
        raise InputError("Name one or more parameters, such as 'controller.exploration'.")
    return values


@dataclasses.dataclass(frozen=True)
class Objective:
    """A checked problem in float64, and the values of its chosen parameters."""

    pair: Pair
    values: Values
    regret: Regret
    decisions: Decisions

    @property
    def parameters(self) -> dict[str, Parameter]:
        """What is declared of each value."""
        return {
            path: Parameter(path.rpartition(".")[2], allowed_range(self.pair, path))
            for path in self.values
        }

    def sample(self, values: Values, seeds: range, mode: Mode, progress: Any = None) -> Sample:
        """Run these seeds, chunk by chunk, on every worker."""
        with jax.enable_x64(True):
            return self.regret.samples([as_numpy(values)], seeds, mode, progress)[0]

    def jumps(self, values: Values, seeds: range, sample: Sample, draw: int = 0) -> Jumps:
        """Return the jumps around a sample of gradients."""
        at = self.regret, as_numpy(values), self.parameters, seeds, sample
        with jax.enable_x64(True):
            return find_jumps(*at, self.decisions, draw)

    def rebuilt(self, values: Values) -> Pair:
        """Return the plant and controller with these values, checked as a user's would be."""
        pair = functools.reduce(
            lambda last, item: node.assign(last, *item), values.items(), self.pair
        )
        preflight.check_pair(built(pair.plant), pair.controller)
        return pair


def make_objective(
    plant: Any,
    controller: Controller,
    parameters: Any,
    horizon: int,
    seeds: int,
    seed: int,
    method: str,
    workers: Workers,
) -> Objective:
    """Check the arguments of a sensitivity study or a tuning."""
    given = as_physical(plant, parameters)
    plant = built(given)
    preflight.check_pair(plant, controller)
    if isinstance(given, Physical) and parameters is None:
        parameters = [f"plant.{name}" for name in node.fields(given)]
    pair = Pair(*as_numpy((given, controller)))
    seed = preflight.check_seed(seed)
    values = _resolve(pair, parameters)
    with jax.enable_x64(True):
        run = rollout.prepare(as_numpy(plant), pair.controller, horizon, [horizon], method)
    env, local = make_environment(as_numpy(plant.output_plant or plant.linear), pair.controller)
    solvable(env.best)
    preflight.warn_if_unexciting(local, env)
    preflight.warn_of_units([(plant, controller)])
    fixed = as_numpy(Pair(pair.plant, without_timing(pair.controller)))
    place = _Place(int(run.times[-1]) if len(run.table.starts) > 1 or run.table.moving else None)
    with jax.enable_x64(True):
        decisions = decisions_of(run.table.first, pair.controller)
    regret = Regret.of(place, fixed, run, seed, seeds, workers)
    if holds_user_code(pair) and not workers.local:
        settings = Settings(horizon, times=[horizon], method=method)
        regret = regret._replace(
            witness=with_text(single_cell(plant, controller, settings, quiet=True))
        )
    return Objective(pair, values, regret, decisions)
