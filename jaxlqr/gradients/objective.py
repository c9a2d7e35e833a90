"""Regret as a function of named parameters, with one gradient for each seed."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.controllers import Controller, Known, Learner
from jaxlqr.controllers.foreign import is_foreign
from jaxlqr.core import node
from jaxlqr.core.errors import InputError, unknown
from jaxlqr.core.node import Node, Range, without_timing
from jaxlqr.engine import noise, preflight, traced
from jaxlqr.engine.advance import Engine
from jaxlqr.engine.plan import Plan
from jaxlqr.engine.run import Outcome
from jaxlqr.engine.world import localise, make_world
from jaxlqr.plants.optimum import solvable
from jaxlqr.plants.physical import Physical, as_physical, built
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.runner.workers import Workers, halving, size_gradient_chunk
from jaxlqr.storage.programs import Compiled

Values = dict[str, np.ndarray]
_RIDGE = "controller.ridge"


class Pair(Node):
    """The root of parameter paths such as "plant.A" and "controller.hint.decay"."""

    plant: Any  # a Plant, or a Physical
    controller: Controller


class Sample(NamedTuple):
    """Per seed: the pseudo-regret at the horizon, its gradients if asked for, and the outcome."""

    regret: np.ndarray
    gradients: Values
    outcome: Outcome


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


def as_traced(plant: Plant) -> Plant:
    """A plant that a function built may hold constants beside traced values."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), plant)


def run_seeds(
    engine: Engine,
    size: int,
    differentiate: bool,
    values: Any,
    pair: Pair,
    plan: Plan,
    seed: Any,
    first: Any,
) -> Any:
    """Return the fields of a Sample for seeds first, first + 1, and so on."""

    def regret(values: Any, index: Array) -> tuple[Array, Outcome]:
        moved = _with_values(pair, values)
        return traced.final_regret(
            engine, as_traced(built(moved.plant)), moved.controller, plan, seed, index
        )

    def one(index: Array) -> Any:
        if differentiate:
            return jax.value_and_grad(regret, has_aux=True)(values, index)
        return regret(values, index), {}

    (regrets, outcomes), gradients = jax.vmap(one)(first + jnp.arange(size))
    return regrets, gradients, outcomes


@functools.cache
def _program(*statics: Any) -> Compiled:
    return Compiled(functools.partial(run_seeds, *statics), staged=True)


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
    engine: Engine
    plan: Plan
    seed: np.ndarray
    size: int

    @property
    def fixed(self) -> tuple[Pair, Plan, np.ndarray]:
        """The arguments of `run_seeds` that follow the values."""
        return (
            as_numpy(Pair(self.pair.plant, without_timing(self.pair.controller))),
            self.plan,
            self.seed,
        )

    def sample(
        self, values: Values, seeds: range, *, differentiate: bool, progress: Any = None
    ) -> Sample:
        """Run these seeds, chunk by chunk, on every core."""

        def attempt(first: int, count: int, size: int) -> Any:
            program = _program(self.engine, size, differentiate)
            found = program(as_numpy(values), *self.fixed, np.int64(first))
            return jax.tree.map(lambda array: np.asarray(array)[:count], found)

        def run(first: int, device: Any) -> Any:
            with jax.enable_x64(True), jax.default_device(device):
                return halving(attempt, first, min(self.size, seeds.stop - first), self.size)

        parts = []
        # The derivative of a user's rule may make batched LAPACK calls, which can deadlock.
        workers = Workers(1 if is_foreign(self.pair.controller) else None)
        for part in workers.in_order(run, ((first,) for first in seeds[:: self.size])):
            parts += part
            if progress:
                progress(sum(len(part[0]) for part in parts), len(seeds))
        return Sample(*jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))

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
    return Objective(pair, values, setup.engine, setup.plan, words, size)
