"""A plant whose actuators have limits."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.types import Given, Vector, given
from jaxlqr._kernels.lanes import continuous, namespace
from jaxlqr.plants.world import Limits, Wrapper


def added_limit() -> Any:
    """Declare a limit that came after its class was released."""
    return dataclasses.field(default=None, metadata={"added": True})


class Saturating(Wrapper):
    """A plant whose inputs are clipped: to |uᵢ| ≤ limitᵢ, or to lowᵢ ≤ uᵢ ≤ highᵢ.

    The plant, the cost and the learner's data all see the clipped input. Regret is the cost over
    that of the linear model's optimal controller, clipped too, on the same noise.

    Args:
        plant: A `Plant`, or another plant of this module.
        limit: One positive number, or one for each input, of shape (m,). `inf` is no limit.
        low: The least input, likewise, in place of `limit`. None, the default, is no limit.
        high: The largest input; None.

    Raises:
        InputError: If the limits leave no input, or their number does not fit the plant.

    Example:
        >>> valve = plants.saturating(jaxlqr.Plant(0.5, 1, 1, 1), low=0, high=100)
        >>> jaxlqr.dynamics(valve, x=0, u=[[-5], [150]], w=0).tolist()
        [[0.0], [100.0]]
    """

    limit: Given[Vector | None] = given(None)
    _: KW_ONLY
    low: Given[Vector | None] = added_limit()
    high: Given[Vector | None] = added_limit()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**checked_limits(self, self.m))
        if limits_of(self) is None:
            raise InputError("saturating needs a limit, or a low or a high one.")

    @property
    def input_limits(self) -> Limits | None:
        own = limits_of(self)
        assert own is not None
        low, high = (bound * np.ones(self.m, self.linear.A.dtype) for bound in own)
        inner = self.plant.input_limits
        if inner is None:
            return Limits(low, high)
        xp = namespace(own, inner)
        return Limits(xp.clip(low, *inner), xp.clip(high, *inner))

    def applied(self, u: Array) -> Array:
        return self.plant.applied(clipped(u, limits_of(self)))


def checked_limits(node: Any, m: int) -> dict[str, Vector]:
    """Return those of a node's `limit`, `low` and `high` that are given, for m inputs."""
    names = [name for name in ("limit", "low", "high") if getattr(node, name) is not None]
    found = {name: checks.array(name, getattr(node, name), finite=False) for name in names}
    for name, bound in found.items():
        if bound.ndim:
            checks.check_shape(name, bound, (m,), "give one number, or one for each input")
    if "limit" in found and len(found) > 1:
        raise InputError("Give limit, or low and high, but not both: limit is −low and high.")
    if checks.is_traced(found):
        return found
    if np.any(found.get("limit", 1) <= 0):
        raise InputError(f"limit must be above 0, but it is {found['limit']}. It bounds |u|.")
    low, high = found.get("low", -np.inf), found.get("high", np.inf)
    if not np.all(low < high):
        raise InputError(f"low must be below high, but they are {low} and {high}.")
    return found


def limits_of(node: Any) -> Limits | None:
    """Return the limits that a node's `limit`, `low` and `high` state, if they state any."""
    if node.limit is not None:
        return Limits(-node.limit, node.limit)
    if node.low is None and node.high is None:
        return None
    return Limits(
        -np.inf if node.low is None else node.low, np.inf if node.high is None else node.high
    )


@continuous
def clipped(u: Array, limits: Limits | None) -> Array:
    """Return an input within its limits. A NaN stays one."""
    if limits is None:
        return u
    low, high = limits
    return jnp.where(u > high, high, jnp.where(u < low, low, u))
