"""Thompson sampling (Abeille and Lazaric 2017, 2018), and TSAC (Kargin et al. 2022).

at each update:
    draw Θ̃ = Θ̂ + β Z W^−½, until it can be stabilized
    play its Riccati gain
"""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import static
from jaxlqr._kernels.generator import normal
from jaxlqr._kernels.lanes import repeat_while
from jaxlqr.controllers.common.confidence import Confident
from jaxlqr.controllers.common.contract import View
from jaxlqr.controllers.common.learner import Belief, solve_model
from jaxlqr.controllers.common.sums import Fit

MAX_DRAWS = 16  # of a model at one update, while its gain is refused


class _Draw(NamedTuple):
    number: Array
    is_refused: Array


class Thompson(Confident):
    """Play the Riccati gain of a model drawn around the fit.

    A model that cannot be stabilized is drawn again, up to 16 times. With `explore_until` this
    is TSAC.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        draw: "normal", the default, draws Z standard normal, and "ball" uniformly in ‖Z‖_F ≤ 1.

    Example:
        >>> controllers.thompson([[-0.4]], draw="ball").radius
        0.05
    """

    _: KW_ONLY
    draw: str = static(default="normal", added=True)

    _words: ClassVar = Confident._words | {"draw": ("normal", "ball")}

    def _draws(self, key: Array, like: Array) -> Array:
        if self.draw == "normal":
            return normal(key, (MAX_DRAWS, *like.shape), like.dtype)
        # A uniform point on a sphere, less two of its coordinates, is uniform in the ball.
        sphere = normal(key, (MAX_DRAWS, like.size + 2), like.dtype)
        return (sphere / jnp.linalg.norm(sphere, axis=1, keepdims=True))[:, 2:].reshape(
            -1, *like.shape
        )

    def _believe(self, fit: Fit, view: View) -> Belief:
        spread = self.beta(fit, view) * fit.whitener
        models = fit.model + self._draws(view.key, fit.model) @ spread
        fixed_models, known = lax.stop_gradient((models, view.known))

        def judge(last: _Draw) -> _Draw:
            number = last.number + last.is_refused
            fails = ~solve_model(fixed_models[number], known, retry=False).ok
            return _Draw(number, last.is_refused & fails & (number < MAX_DRAWS - 1))

        before_first = _Draw(jnp.array(-1), jnp.array(True))
        accepted = repeat_while(lambda draw: draw.is_refused, judge, before_first)
        return Belief(models[accepted.number])
