"""The world's seam: all that a run needs to know about a plant.

A `Plant` is the simplest world. Any other wraps one, and changes one of three answers: which
linear model holds at a step, which input really acts, or what follows a state and an input.
To add a world, subclass `Wrapper` and override the methods that differ.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._base.node import Node, assign

if TYPE_CHECKING:
    from jaxlqr.plants.problem import Plant


class World(Node):
    """A plant in the widest sense. Time enters only through `changes` and `at`."""

    @property
    def linear(self) -> "Plant":
        """The linear model, the cost and the noise that hold at step 1."""
        raise NotImplementedError

    @property
    def n(self) -> int:
        """The number of states."""
        return self.linear.B.shape[-2]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self.linear.B.shape[-1]

    @property
    def limits_input(self) -> bool:
        """Whether `applied` may differ from the input asked for."""
        return False

    @property
    def bends(self) -> bool:
        """Whether `next_state` may differ from A x + B u."""
        return False

    def changes(self, horizon: int) -> np.ndarray:
        """Return the increasing steps, from 2 to the horizon, at which the world changes."""
        return np.zeros(0, np.int64)

    def at(self, t: int) -> "World":
        """Return the world that holds from step t to the next change. It never changes itself."""
        return self

    def applied(self, u: Array) -> Array:
        """Return the input that acts when u is asked for."""
        return u

    def next_state(self, x: Array, u: Array) -> Array:
        """Return the state that follows x and an applied input u, before the noise is added."""
        return self.linear.A @ x + self.linear.B @ u

    def with_linear(self, change: Callable[["Plant"], "Plant"]) -> "World":
        """Return a world that never changes, with its linear model passed through a function."""
        raise NotImplementedError

    def check(self) -> None:
        """Refuse a world whose own parts cannot run. It is called once, before a run."""


class Wrapper(World):
    """A world that answers as its `plant` does, except where a subclass says otherwise."""

    plant: World

    _wraps = "plant"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_world(self.plant)

    @property
    def linear(self) -> "Plant":
        return self.plant.linear

    @property
    def limits_input(self) -> bool:
        return self.plant.limits_input or type(self).applied is not Wrapper.applied

    @property
    def bends(self) -> bool:
        return self.plant.bends or type(self).next_state is not Wrapper.next_state

    def changes(self, horizon: int) -> np.ndarray:
        return self.plant.changes(horizon)

    def at(self, t: int) -> Self:
        return assign(self, "plant", self.plant.at(t), check=False)

    def applied(self, u: Array) -> Array:
        return self.plant.applied(u)

    def next_state(self, x: Array, u: Array) -> Array:
        return self.plant.next_state(x, u)

    def with_linear(self, change: Callable[["Plant"], "Plant"]) -> Self:
        return assign(self, "plant", self.plant.with_linear(change), check=False)

    def check(self) -> None:
        self.plant.check()


def check_world(value: object) -> None:
    """Refuse what is not one plant."""
    if isinstance(value, Sequence) and len(value) and isinstance(value[0], World):
        raise InputError(
            f"Expected one plant, but got {len(value):,} of them. Take one by its index. Only "
            "simulate takes many, as plants.Plants, and those must be linear and not change."
        )
    if not isinstance(value, World):
        raise InputError(
            f"Expected a jaxlqr.Plant, but got {value!r:.80}. Build one with jaxlqr.Plant, "
            "jaxlqr.plants.load, jaxlqr.read_plant or jaxlqr.from_system."
        )
