"""Thompson sampling (Abeille and Lazaric 2017, 2018), and TSAC (Kargin et al. 2022)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import View
from jaxlqr.controllers.confidence import Confident
from jaxlqr.controllers.learner import Belief, solve_model
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.generator import normal
from jaxlqr.core.lanes import repeat_while

MAX_DRAWS = 16


class Thompson(Confident):
    """Play the Riccati gain of Θ̂ + β Z W^−½, with Z standard normal.

    A model that cannot be stabilized is drawn again, up to 16 times. With `explore_until` this
    is TSAC. `Confident` and `Learner` have the arguments.
    """

    def _believe(self, fit: Fit, view: View) -> Belief:
        spread = self.beta(fit, view) * fit.whitener
        models = fit.model + normal(view.key, (MAX_DRAWS, *fit.model.shape), spread.dtype) @ spread
        fixed_models, known = lax.stop_gradient((models, view.known))

        def judge(search: tuple[Array, Array]) -> tuple[Array, Array]:
            draw = search[0] + search[1]
            fails = ~solve_model(fixed_models[draw], known, retry=False).ok
            return draw, search[1] & fails & (draw < MAX_DRAWS - 1)

        accepted, _ = repeat_while(lambda s: s[1], judge, (jnp.array(-1), jnp.array(True)))
        return Belief(models[accepted])
