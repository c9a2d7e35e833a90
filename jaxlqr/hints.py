"""Hints: outside knowledge about A or B. They are a controller's only way to the true plant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr.core import checks
from jaxlqr.core.checks import Matrix, Real
from jaxlqr.core.errors import InputError
from jaxlqr.core.generator import normal
from jaxlqr.core.node import FRACTION, NONNEGATIVE, Node, real, static
from jaxlqr.linalg.factor import safe_sqrt

__all__ = ["Hint", "Query", "biased", "custom", "exact", "geometric", "nearby", "none", "sequence"]


class Query(NamedTuple):
    """What a hint is asked at the i-th update, about either A or B."""

    truth: Array  # the true matrix
    estimate: Array  # the controller's estimate of it
    epoch: Array  # i = 1, 2, ..., as a float
    time: Array  # τᵢ, as a float
    first_time: Array  # τ₁, as a float
    key: Array  # a random key of this seed and update

    def direction(self) -> Array:
        """Return a uniformly random matrix of the truth's shape and of Frobenius norm one."""
        draw = normal(self.key, self.truth.shape, self.truth.dtype)
        return draw / jnp.linalg.norm(draw)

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
biased, custom = Biased, Custom
