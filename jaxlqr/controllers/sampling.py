"""Thompson sampling (Abeille and Lazaric 2017, 2018), and TSAC (Kargin et al. 2022)."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import View
from jaxlqr.controllers.confidence import Confident
from jaxlqr.controllers.learner import Belief, solve_model
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.generator import normal
from jaxlqr.core.lanes import repeat_while
from jaxlqr.core.node import static

MAX_DRAWS = 16


class Thompson(Confident):
    """Play the Riccati gain of Θ̂ + β Z W^−½, with Z standard normal.

    With `draw` = "ball", Z is uniform in the ball ‖Z‖_F ≤ 1 instead.

    A model that cannot be stabilized is drawn again, up to 16 times. With `explore_until` this
    is TSAC.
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

        def judge(search: tuple[Array, Array]) -> tuple[Array, Array]:
            draw = search[0] + search[1]
            fails = ~solve_model(fixed_models[draw], known, retry=False).ok
            return draw, search[1] & fails & (draw < MAX_DRAWS - 1)

        accepted, _ = repeat_while(lambda s: s[1], judge, (jnp.array(-1), jnp.array(True)))
        return Belief(models[accepted])
