"""Regret as a function of named parameters, with one gradient for each seed."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr.controllers import Controller, Known, Learner
from jaxlqr.core import node
from jaxlqr.core.errors import InputError, unknown
from jaxlqr.core.node import Node, Range, without_timing
from jaxlqr.engine import noise, preflight, traced
from jaxlqr.engine.agent import is_built_in
from jaxlqr.engine.world import localise, make_world
from jaxlqr.gradients.samples import Regret, Sample
from jaxlqr.plants.optimum import solvable
from jaxlqr.plants.physical import Physical, as_physical, built
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.runner.workers import Workers, size_gradient_chunk

Values = dict[str, np.ndarray]
_RIDGE = "controller.ridge"


class Pair(Node):
    """The root of parameter paths such as "plant.A" and "controller.hint.decay"."""

    plant: Any  # a Plant, or a Physical
    controller: Controller


def _variance(pair: Pair) -> Any:
    """Return σ², in the controller's units."""
    plant = built(pair.plant)
    known = Known(plant.Q, plant.R, plant.covariance)
    return localise(pair.controller, known)[1].sigma ** 2


def _with_values(pair: Pair, values: dict[str, Any]) -> Pair:
    changed = pair
    for path, value in values.items():
        changed = node.assign(changed, path, value, check=False)
    if _RIDGE in values and node.lookup(pair, _RIDGE)[0] is None:
        # A derived λ follows σ², also while its own effect is being measured.
        follow = _variance(changed) / _variance(pair)
        changed = node.assign(changed, _RIDGE, values[_RIDGE] * follow, check=False)
    return changed


def _place(pair: Pair, values: dict[str, Any]) -> tuple[Plant, Controller]:
    moved = _with_values(pair, values)
    # A plant that a function built may hold constants beside traced values.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), built(moved.plant)), moved.controller


def allowed_range(pair: Pair, path: str) -> Range:
    """Return the values that a parameter may take."""
    return node.lookup(pair, path)[1].metadata.get("range", Range())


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
    if allowed_range(pair, path).threshold:
        raise InputError(
            f"{path} is a threshold: regret jumps with it, and has no gradient. Sweep it instead."
        )
    if value is None and path == _RIDGE and isinstance(pair.controller, Learner):
        value = _variance(pair)
    if value is None or not jax.tree_util.all_leaves([value]):
        raise InputError(f"{path} is not set to a number or a matrix. Give it such a value first.")
    return np.asarray(value, np.float64)


def _resolve(pair: Pair, names: Iterable[str] | str | None) -> Values:
    """Return the values of the named parameters, or of all that have a gradient."""
    every, values = list(node.paths(pair)), {}
    if names is None:
        for path in every:
            with contextlib.suppress(InputError):
                values[path] = _value(pair, path)
        return values
    for name in [names] if isinstance(names, str) else names:
        matches = [path for path in every if f".{path}".endswith(f".{name}")]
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
    size: int

    def sample(
        self, values: Values, seeds: range, *, differentiate: bool, progress: Any = None
    ) -> Sample:
        """Run these seeds, chunk by chunk, on every core."""
        # The derivative of a user's rule may make batched LAPACK calls, which can deadlock.
        workers = Workers(None if is_built_in(self.pair.controller) else 1)
        with jax.enable_x64(True):
            return self.regret.sample(
                as_numpy(values),
                seeds,
                self.size,
                workers,
                differentiate=differentiate,
                progress=progress,
            )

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
) -> Objective:
    """Check the arguments of a sensitivity study or a tuning."""
    given = as_physical(plant, parameters)
    preflight.check_pair(plant := built(given), controller)
    if isinstance(given, Physical) and parameters is None:
        parameters = [f"plant.{name}" for name in node.fields(given)]
    pair, words = Pair(*as_numpy((given, controller))), noise.seed_words(preflight.check_seed(seed))
    values = _resolve(pair, parameters)
    with jax.enable_x64(True):
        setup = traced.prepare(as_numpy(plant), pair.controller, horizon, [horizon], method)
    world, local = make_world(as_numpy(plant), pair.controller)
    solvable(world.best)
    preflight.warn_if_unexciting(local, world)
    preflight.warn_of_units([(plant, controller)])
    size = size_gradient_chunk(plant.n + plant.m, len(setup.plan.end), seeds, Workers())
    fixed = as_numpy(Pair(pair.plant, without_timing(pair.controller)))
    return Objective(pair, values, Regret(_place, fixed, setup.engine, setup.plan, words), size)
