"""The hint of a sensor, which averages noisy readings."""

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.node import NONNEGATIVE, POSITIVE, real
from jaxlqr._base.types import Real
from jaxlqr._kernels.generator import brownian
from jaxlqr.hints.contract import Hint, Query


class Measured(Hint):
    """A sensor: the mean of all its readings so far. Their errors add up to one Brownian path.

    Args:
        noise: The standard deviation of each entry of one reading; 0.1.
        rate: Readings in a step; 1.

    Example:
        >>> controllers.hint_b(-0.4, hint=hints.measured(0.5, rate=0.01)).hint.rate
        0.01
    """

    noise: Real = real(NONNEGATIVE, default=0.1)
    rate: Real = real(POSITIVE, default=1.0)

    def __call__(self, query: Query) -> Array:
        time = jnp.asarray(query.time, query.truth.dtype)
        path = query.hinted() * brownian(query.lasting_key(), time, query.truth.shape)
        return query.truth + query.scaled(self.noise * path / (jnp.sqrt(self.rate) * time))

    def standard_error(self, query: Query) -> Real:
        return self.noise / jnp.sqrt(self.rate * query.time)
