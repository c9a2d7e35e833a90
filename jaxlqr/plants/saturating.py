"""A plant whose actuators have limits."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.types import Given, Vector
from jaxlqr._kernels.lanes import continuous
from jaxlqr.plants.world import Wrapper


class Saturating(Wrapper):
    """A plant whose inputs are clipped to |uᵢ| ≤ limitᵢ.

    The plant, the cost and the learner's data all see the clipped input. Regret is the cost over
    that of the linear model's optimal gain, clipped too, on the same noise.

    Args:
        plant: A `Plant`, or another plant of this module.
        limit: One positive number, or one for each input, of shape (m,). `inf` is no limit.

    Raises:
        InputError: If a limit is not positive, or their number does not fit the plant.

    Example:
        >>> plants.saturating(plants.load("laplacian"), limit=2.0).m
        3
    """

    limit: Given[Vector]

    def __post_init__(self) -> None:
        super().__post_init__()
        limit = checks.array("limit", self.limit, finite=False)
        if limit.ndim:
            checks.check_shape("limit", limit, (self.m,), "give one number, or one for each input")
        if not checks.is_traced(limit) and np.any(limit <= 0):
            raise InputError(f"limit must be above 0, but it is {limit}. It bounds |u|.")
        self._set(limit=limit)

    def applied(self, u: Array) -> Array:
        return self.plant.applied(_clipped(u, self.limit))


@continuous
def _clipped(u: Array, limit: Vector) -> Array:
    return jnp.where(u > limit, limit, jnp.where(u < -limit, -limit, u))
