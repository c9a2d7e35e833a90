"""A world as an engine sees it: its numbers, in the units of the controller that runs on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.node import Node, static
from jaxlqr._base.types import AnyArray, Matrix, Real, Vector
from jaxlqr._kernels.lanes import namespace, own_copy
from jaxlqr.controllers.contract.controller import Fallback
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.stepwise import Stepwise
from jaxlqr.engines.forcing import Forcing
from jaxlqr.plants.laws import NoiseLaw
from jaxlqr.plants.optimum import Optimum
from jaxlqr.plants.units import Units
from jaxlqr.plants.world import World


class Nonlinearity(Node):
    """A world that is not linear, seen in a controller's units."""

    world: World
    units: Units | None  # None for the given ones

    def measurement(self, x: Array) -> Array:
        """Return what is measured of a state. One that is measured exactly is unchanged."""
        if self.units is None:
            return self.world.measurement(x)
        states = slice(len(x))
        true = jnp.asarray(self.units.outward[states, states] @ x)
        return x + self.units.inward[states, states] @ (self.world.measurement(true) - true)

    def applied(self, u: Array) -> Array:
        """Return the input that acts when u is asked for. One within its limits is unchanged."""
        if self.units is None:
            return self.world.applied(u)
        inputs = slice(-len(u), None)
        asked = jnp.asarray(self.units.outward[inputs, inputs] @ u)
        return u + self.units.inward[inputs, inputs] @ (self.world.applied(asked) - asked)

    def next_state(self, x: Array, u: Array) -> Array:
        """Return the state that follows x and an applied input, before the noise is added."""
        if self.units is None:
            return self.world.next_state(x, u)
        n = len(x)
        z = jnp.asarray(self.units.outward @ jnp.concatenate([x, u]))
        return jnp.asarray(self.units.inward[:n, :n] @ self.world.next_state(z[:n], z[n:]))


class Sensors(Node):
    """What is shown of a plant that is measured by outputs."""

    told: Known
    outputs: int = static()


class Environment(NamedTuple):
    """A world that does not change. All linear ones have one structure, and share programs."""

    A: Matrix
    B: Matrix
    root: Matrix  # the noise is this times a standard vector
    x1: Vector
    scale: AnyArray  # of ‖x‖²: the first state's and a step's noise, at their largest so far
    known: Known
    best: Optimum
    units: Units
    fallback: Fallback
    step_budget: AnyArray
    mixing_times: AnyArray
    law: NoiseLaw
    nonlinearity: Nonlinearity | None
    forcing: Forcing | None = None
    controller: Stepwise | None = None  # the law that acts at each step
    sensors: Sensors | None = None

    @property
    def outputs(self) -> int:
        """The number of first states that are measured outputs, or 0 if the state is measured."""
        return self.sensors.outputs if self.sensors else 0

    @property
    def told(self) -> Known:
        """What the controller knows."""
        return self.sensors.told if self.sensors else self.known

    def for_one_seed(self, like: AnyArray) -> "Environment":
        """Return it with an `own_copy` of its matrices. What steps by lanes stays shared."""
        own = own_copy(self._replace(nonlinearity=None, forcing=None, controller=None), like)
        return own._replace(
            nonlinearity=self.nonlinearity, forcing=self.forcing, controller=self.controller
        )

    def shown(self, x: Array) -> Array:
        """Return the part of a state that the guard watches."""
        return x[..., : self.outputs] if self.outputs else x

    @property
    def overflow(self) -> AnyArray:
        """The ‖x‖² at which a step's noise is lost in the rounding of the state."""
        return jax.lax.stop_gradient(self.scale) / float(jnp.finfo(self.scale.dtype).eps) ** 2

    @property
    def limits_input(self) -> bool:
        """Whether the input that acts may differ from the one asked for."""
        return self.nonlinearity is not None and self.nonlinearity.world.limits_input


class Timeline(NamedTuple):
    """The environments of a run. If there are several, entry k of their first axis holds from
    `starts[k]` on."""

    starts: Vector
    environments: Environment
    # All environments share these two, which only `at` puts into them.
    table: Forcing | None = None  # of signals that move
    controller: Stepwise | None = None

    @property
    def changes(self) -> bool:
        """Whether there are several."""
        return self.starts.shape[-1] > 1

    def place(self, t: Real) -> int | AnyArray:
        """Return the number of the one that holds at step t."""
        if not self.changes:
            return 0
        xp = namespace(self.starts, t)
        return xp.maximum(xp.searchsorted(self.starts, t, side="right") - 1, 0)

    def at(self, t: Real) -> Environment:
        """Return the one that holds at step t."""
        env = self.environments
        if self.changes:
            place = self.place(t)
            xp = namespace(env, place)
            env = jax.tree.map(lambda values: xp.asarray(values)[place], env)
        return env._replace(forcing=self.table or env.forcing, controller=self.controller)
