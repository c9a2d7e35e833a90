"""How large to explore and where to set the guard, for a learner that is not told the noise.

Both follow the fitted model, but only slowly, and never against the costs that were really paid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.types import Matrix
from jaxlqr.controllers.outputs.trial import Outcome
from jaxlqr.linalg.factor import cholesky, invert, safe_sqrt
from jaxlqr.predictors.regression import Regression

# Nothing says how strongly the input acts. So the first exploration costs only this share of the
# running cost by R alone, and it grows over brief epochs until it shows.
_FIRST_SHARE = 1e-12
_GROWTH = 16.0  # of its variance from one epoch to the next, at most, until a fit can tell
_BRIEF = 12  # steps, whose mean cost is too noisy to go by unless it is far too high


class Sizes(NamedTuple):
    """What a learner takes to be usual."""

    cost: Array  # of a step without exploration, or 0 before any
    size: Array  # the mean ‖y‖²
    precision: Array  # exploration with the covariance cost·precision⁻¹ would double the cost

    @classmethod
    def unknown(cls, R: Matrix) -> "Sizes":
        """Return them before any step."""
        zero = jnp.zeros((), R.dtype)
        return cls(zero, zero, jnp.asarray(len(R) * R * _GROWTH / _FIRST_SHARE))

    def after_epoch(
        self, paid: Array, steps: Array, data: Regression, fitted: Outcome, R: Matrix
    ) -> "Sizes":
        """Return them after steps of this mean cost, given what a fit says of their controller."""
        is_brief = steps < _BRIEF
        is_credible = fitted.stable & data.has_enough
        last = jnp.where(self.cost > 0, self.cost, paid)
        tolerated = jnp.where(is_brief, 4, 1)
        # A slow loop's cost drifts up by itself, so the usual cost follows one that stays too high.
        followed = jnp.where(paid > 3 * tolerated * last, 2 * last, last)
        cost = jnp.where(is_credible, jnp.clip(fitted.cost, last / 2, 2 * last), followed)
        cost = jnp.where(is_brief, followed, jnp.minimum(cost, paid))
        explained = jnp.maximum(cost, jnp.where(is_credible, fitted.cost, 0))
        excess = paid / (tolerated * jnp.where(explained > 0, explained, 1)) - 2
        growth = jnp.where(is_credible, jnp.maximum(steps, _GROWTH**2), _GROWTH)
        most = jnp.trace(R) * len(R) / _FIRST_SHARE / jnp.trace(self.precision)
        excess = jnp.clip(excess, 1 / growth, jnp.minimum(most, _GROWTH))
        precision = len(R) * jnp.where(is_credible, fitted.price, R) + excess * self.precision
        outputs = slice(data.bank.state.size, None)
        size = jnp.trace(data.bank.gram[outputs, outputs]) / jnp.maximum(data.bank.steps, 1)
        size = jnp.where(self.size > 0, jnp.minimum(size, 4 * self.size), size)
        return Sizes(cost, lax.stop_gradient(size), precision)

    def under(self, fitted: Outcome) -> "Sizes":
        """Return them for a new controller, of which a fit says this."""
        size = jnp.maximum(self.size, lax.stop_gradient(fitted.size))
        precision = self.precision + len(fitted.price) * fitted.price
        return Sizes(jnp.minimum(self.cost, fitted.cost), size, precision / 2)

    def exploration(self, share: Array) -> Array:
        """Return the root of the covariance that costs this share of the running cost."""
        return safe_sqrt(share * self.cost) * cholesky(invert(self.precision)).root
