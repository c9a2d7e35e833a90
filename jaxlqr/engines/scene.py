"""A world as an engine sees it: its numbers, in the units of the controller that runs on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.checks import Matrix, Real, Vector
from jaxlqr._base.node import Node
from jaxlqr._kernels.lanes import namespace
from jaxlqr.controllers.common.contract import Fallback
from jaxlqr.controllers.common.known import Known
from jaxlqr.plants.laws import Law
from jaxlqr.plants.optimum import Optimum
from jaxlqr.plants.units import Units
from jaxlqr.plants.world import World


class Bend(Node):
    """A world that limits its input or is not linear, seen in a controller's units."""

    world: World
    units: Units | None  # None for the given ones

    def applied(self, u: Array) -> Array:
        """Return the input that acts when u is asked for. One within its limits is unchanged."""
        if self.units is None:
            return self.world.applied(u)
        inputs = slice(-len(u), None)
        asked = self.units.outward[inputs, inputs] @ u
        return u + self.units.inward[inputs, inputs] @ (self.world.applied(asked) - asked)

    def next_state(self, x: Array, u: Array) -> Array:
        """Return the state that follows x and an applied input, before the noise is added."""
        if self.units is None:
            return self.world.next_state(x, u)
        n = len(x)
        z = self.units.outward @ jnp.concatenate([x, u])
        return self.units.inward[:n, :n] @ self.world.next_state(z[:n], z[n:])


class Scene(NamedTuple):
    """A world that does not change. All linear ones have one structure, and share programs."""

    A: Matrix
    B: Matrix
    root: Matrix  # the noise is this times a standard vector
    x1: Vector
    scale: Real  # of ‖x‖²: the first state's and a step's noise, at their largest so far
    known: Known
    best: Optimum
    units: Units
    fallback: Fallback
    step_budget: Real
    mixing_times: Real
    law: Law
    bend: Bend | None

    @property
    def first(self) -> "Scene":
        """The scene at step 1."""
        return self

    def at(self, t: Array) -> "Scene":
        """Return the scene that holds at step t."""
        return self


class Timeline(NamedTuple):
    """A world that changes. `scenes` has a first axis, whose entry k holds from `starts[k]` on."""

    starts: Vector
    scenes: Scene

    @property
    def first(self) -> Scene:
        """The scene at step 1."""
        return jax.tree.map(lambda values: values[0], self.scenes)

    def at(self, t: Array) -> Scene:
        """Return the scene that holds at step t."""
        xp = namespace(self, t)
        place = xp.maximum(xp.searchsorted(self.starts, t, side="right") - 1, 0)
        return jax.tree.map(lambda values: xp.asarray(values)[place], self.scenes)


Stage = Scene | Timeline
