"""What a hint is asked, and what it must answer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.node import Node
from jaxlqr._base.record import Record
from jaxlqr._base.types import Matrix, Real
from jaxlqr._kernels.generator import normal
from jaxlqr._kernels.lanes import traced_once

_normal = traced_once(
    lambda words, like: normal(
        jax.random.wrap_key_data(words, impl="threefry2x32"), like.shape, like.dtype
    ),
)


class Query(Record, unpacks=6):
    """What a hint is asked at the i-th update, about A, B or (A B), in the user's units.

    Attributes:
        truth: The true matrix.
        estimate: The controller's estimate of it.
        epoch: i = 1, 2, …, as a float.
        time: τᵢ, as a float.
        first_time: τ₁, as a float.
        key: A JAX random key of this seed and update.

    Example:
        >>> def calibrated(query):
        ...     return query.truth + query.direction() / query.time
        >>> controllers.hint_b(-0.4, hint=calibrated).hint.function.__name__
        'calibrated'
    """

    truth: Array
    estimate: Array
    epoch: Array
    time: Array
    first_time: Array
    key: Array

    def direction(self) -> Array:
        """Return a uniformly random matrix of the truth's shape and of Frobenius norm one."""
        draw = self.hinted() * _normal(jax.random.key_data(self.key), self.truth)
        return self.scaled(draw / jnp.maximum(jnp.linalg.norm(draw), 1e-30))

    def hinted(self) -> Any:
        """Return where the hint is used: everywhere, or a mask."""
        return True

    def scaled(self, error: Array) -> Array:
        """Return an error in the user's units, given one in the controller's."""
        return error

    def lasting_key(self) -> Array:
        """Return a random key of this seed that is the same at every update."""
        return self.key

    def move(self, remainder: Real) -> Array:
        """Return the estimate with its error shrunk by `remainder`, which is 1 − γ."""
        return self.truth + remainder * (self.estimate - self.truth)


def hinted_entries(query: Query) -> int:
    """Return how many entries a hint is about."""
    return max(int(np.broadcast_to(query.hinted(), query.estimate.shape).sum()), 1)


class Hint(Node):
    """The base of hints. A subclass defines `__call__(query)`, which returns the hinted matrix.

    Annotated attributes become arguments. A noisy hint also defines `standard_error(query)`, so
    that `doubt` does not take its noise for a fault.

    Example:
        >>> class Scaled(hints.Hint):
        ...     factor: float = 1.0
        ...     def __call__(self, query):
        ...         return self.factor * query.truth
        >>> Scaled(1.1).factor
        1.1
    """

    def __call__(self, query: Query) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, query).")

    def standard_error(self, query: Query) -> Real:
        """Return the standard deviation of a right hint's noise in each entry, for `doubt`."""
        return 0.0

    def run_correlation(self, entries: int) -> Matrix:
        """Return the correlation of that noise between the entries, row by row."""
        return np.eye(entries)

    def run_check_response(self, samples: int, p: int, m: int) -> None:
        """Refuse to serve so many samples of a response."""
        self.check_shape((samples * p, m))

    def check_shape(self, shape: tuple[int, int]) -> None:
        """Refuse to serve a matrix of this shape, if the hint's own matrices do not fit it."""
