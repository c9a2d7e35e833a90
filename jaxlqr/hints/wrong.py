"""Hints that stay wrong, however long the run."""

import jax.numpy as jnp
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.node import FRACTION, NONNEGATIVE, real
from jaxlqr._base.types import Given, Matrix, Real
from jaxlqr.hints.contract import Hint, Query


class Nearby(Hint):
    """An estimate that never improves: the truth, with a random error that is drawn at each update.

    Args:
        epsilon: The error's Frobenius norm; 0.1.

    Example:
        >>> controllers.hint_b(-0.4, hint=hints.nearby(0.2)).hint.epsilon
        0.2
    """

    epsilon: Real = real(NONNEGATIVE, default=0.1)

    def __call__(self, query: Query) -> Array:
        return query.truth + self.epsilon * query.direction()


class Biased(Hint):
    """A hint that is wrong: truth + `bias` + `decay`ⁱ (estimate − truth).

    Args:
        bias: A matrix of the hinted one's shape, or a number that is added to every entry.
        decay: As in `geometric`; 0.

    Example:
        >>> controllers.hint_b(-0.4, hint=hints.biased(0.01), doubt=0.25).hint.decay
        0.0
    """

    bias: Given[Matrix]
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
