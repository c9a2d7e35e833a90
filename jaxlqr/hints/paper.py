"""The paper's hints, whose errors shrink from update to update, and their two extremes."""

from jax import Array

from jaxlqr._base.node import FRACTION, NONNEGATIVE, real
from jaxlqr._base.types import Real
from jaxlqr.hints.contract import Hint, Query, hinted_entries
from jaxlqr.linalg.factor import safe_sqrt


class Geometric(Hint):
    """The paper's hint: truth + (1−γᵢ)(estimate − truth) + Eᵢ, at the i-th update.

    Args:
        decay: 1−γᵢ is `decay`ⁱ; 0.25. The theorems ask for at most 1/r².
        noise: Eᵢ has a random direction and ‖Eᵢ‖_F = `noise` √((1−γᵢ)/τᵢ); 0. The theorems ask for
            at most 1.

    Example:
        >>> controllers.hint_b(-0.4, hint=hints.geometric(0.5)).hint.decay
        0.5
    """

    decay: Real = real(FRACTION, default=0.25)
    noise: Real = real(NONNEGATIVE, default=0.0)

    def __call__(self, query: Query) -> Array:
        remainder = self.decay**query.epoch
        size = self.noise * safe_sqrt(remainder / query.time)
        return query.move(remainder) + size * query.direction()

    def standard_error(self, query: Query) -> Real:
        return self.noise * safe_sqrt(self.decay**query.epoch / query.time / hinted_entries(query))


class Exact(Hint):
    """The true matrix: γ = 1 and E = 0.

    Example:
        >>> controllers.hint_b(-0.4, hint=hints.exact()).hint
        Exact()
    """

    def __call__(self, query: Query) -> Array:
        return query.truth


class NoHint(Hint):
    """The controller's own estimate: γ = 0 and E = 0.

    Example:
        >>> controllers.hint_b(-0.4, hint=hints.none()).hint
        NoHint()
    """

    def __call__(self, query: Query) -> Array:
        return query.estimate


class Sequence(Hint):
    """The paper's estimate sequence: the truth, with a random error that shrinks as 1/τᵢ.

    Args:
        epsilon: The error's Frobenius norm is `epsilon` τ₁/τᵢ; 0.1.

    Example:
        >>> controllers.hint_b(-0.4, hint=hints.sequence(0.2)).hint.epsilon
        0.2
    """

    epsilon: Real = real(NONNEGATIVE, default=0.1)

    def __call__(self, query: Query) -> Array:
        return query.truth + self.epsilon * query.first_time / query.time * query.direction()

    def standard_error(self, query: Query) -> Real:
        return self.epsilon * query.first_time / query.time / hinted_entries(query) ** 0.5
