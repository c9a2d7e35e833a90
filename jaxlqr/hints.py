"""Hints: outside knowledge about A or B. They are a controller's only way to the true plant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.core import checks
from jaxlqr.core.checks import Matrix, Real
from jaxlqr.core.errors import InputError
from jaxlqr.core.generator import brownian, normal
from jaxlqr.core.lanes import shared
from jaxlqr.core.node import FRACTION, NONNEGATIVE, POSITIVE, Node, real, static
from jaxlqr.linalg.factor import safe_sqrt

__all__ = [
    "Hint",
    "Query",
    "biased",
    "custom",
    "exact",
    "geometric",
    "measured",
    "nearby",
    "none",
    "sequence",
]

_normal = shared(
    "normal",
    lambda words, like: normal(
        jax.random.wrap_key_data(words, impl="threefry2x32"), like.shape, like.dtype
    ),
)


class Query(NamedTuple):
    """What a hint is asked at the i-th update, about A, B or (A B), in the user's units."""

    truth: Array  # the true matrix
    estimate: Array  # the controller's estimate of it
    epoch: Array  # i = 1, 2, ..., as a float
    time: Array  # τᵢ, as a float
    first_time: Array  # τ₁, as a float
    key: Array  # a random key of this seed and update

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

    def move(self, remainder: Array) -> Array:
        """Return the estimate with its error shrunk by `remainder`, which is 1 − γ."""
        return self.truth + remainder * (self.estimate - self.truth)


class Hint(Node):
    """Maps a Query to the matrix that the controller then uses."""

    def __call__(self, query: Query) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, query).")

    def check_shape(self, shape: tuple[int, int]) -> None:
        """Refuse to serve a matrix of this shape, if the hint's own matrices do not fit it."""


class Geometric(Hint):
    """The paper's hint: truth + (1−γᵢ)(estimate − truth) + Eᵢ, with 1−γᵢ = `decay`ⁱ.

    Eᵢ has a random direction and ‖Eᵢ‖_F = `noise` √((1−γᵢ)/τᵢ). The theorems ask for
    `decay` ≤ 1/r² and `noise` ≤ 1.
    """

    decay: Real = real(FRACTION, default=0.25)
    noise: Real = real(NONNEGATIVE, default=0.0)

    def __call__(self, query: Query) -> Array:
        remainder = self.decay**query.epoch
        size = self.noise * safe_sqrt(remainder / query.time)
        return query.move(remainder) + size * query.direction()


class Exact(Hint):
    """The true matrix: γ = 1 and E = 0."""

    def __call__(self, query: Query) -> Array:
        return query.truth


class NoHint(Hint):
    """The controller's own estimate: γ = 0 and E = 0."""

    def __call__(self, query: Query) -> Array:
        return query.estimate


class Sequence(Hint):
    """The paper's estimate sequence: off by `epsilon` τ₁/τᵢ in Frobenius norm, at random."""

    epsilon: Real = real(NONNEGATIVE, default=0.1)

    def __call__(self, query: Query) -> Array:
        return query.truth + self.epsilon * query.first_time / query.time * query.direction()


class Nearby(Hint):
    """An estimate that never improves: off by `epsilon` in Frobenius norm, at random."""

    epsilon: Real = real(NONNEGATIVE, default=0.1)

    def __call__(self, query: Query) -> Array:
        return query.truth + self.epsilon * query.direction()


class Biased(Hint):
    """A hint that is wrong: truth + `bias` + `decay`ⁱ (estimate − truth).

    `bias` is a matrix, or a number that is added to every entry.
    """

    bias: Matrix
    decay: Real = real(FRACTION, default=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        bias = checks.array("bias", self.bias)
        self._set(bias=checks.matrix("bias", bias, column=True) if bias.ndim else bias)

    def __call__(self, query: Query) -> Array:
        return query.move(self.decay**query.epoch) + self.bias

    def check_shape(self, shape: tuple[int, int]) -> None:
        if jnp.ndim(self.bias):
            checks.check_shape("bias", self.bias, shape, "it is added to the hinted matrix")


class Measured(Hint):
    """The mean of `rate`·t readings, each entry of which has the standard deviation `noise`.

    Readings are kept from one update to the next: their errors add up to one Brownian path.
    """

    noise: Real = real(NONNEGATIVE, default=0.1)
    rate: Real = real(POSITIVE, default=1.0)

    def __call__(self, query: Query) -> Array:
        time = jnp.asarray(query.time, query.truth.dtype)
        path = query.hinted() * brownian(query.lasting_key(), time, query.truth.shape)
        return query.truth + query.scaled(self.noise * path / (jnp.sqrt(self.rate) * time))


class Masked(Hint):
    """Another hint, at some entries only. The rest stay the controller's estimate."""

    inner: Hint
    entries: Any = static()

    def __call__(self, query: Query) -> Array:
        mask = np.array(self.entries)

        class Within(type(query)):  # type: ignore[misc]
            def hinted(self) -> Any:
                return mask

        hinted = jnp.asarray(self.inner(Within(*query)))
        checks.check_shape("The hint", hinted, mask.shape, "it stands for (A B)")
        return jnp.where(mask, hinted, query.estimate)


class Custom(Hint):
    """Your own hint: `function(query)`, or `function(query, params)`, written with jax.numpy.

    `params` is a number, an array or a pytree of them, which can be swept and differentiated.
    """

    function: Callable[..., Array] = static()
    params: Any = None

    def __call__(self, query: Query) -> Array:
        return self.function(query) if self.params is None else self.function(query, self.params)


def as_hint(name: str, value: Any) -> Hint:
    """Return a Hint, given one or a plain function of a Query."""
    if isinstance(value, Hint):
        return value
    if isinstance(value, type) or not callable(value):
        raise InputError(
            f"{name} must be a hint, such as hints.geometric(), or a function of a hints.Query, "
            f"but it is {value!r:.80}."
        )
    return Custom(value)


geometric, exact, none, sequence, nearby = Geometric, Exact, NoHint, Sequence, Nearby
biased, custom, measured = Biased, Custom, Measured
