"""Thompson sampling (Abeille and Lazaric 2017, 2018), and TSAC (Kargin et al. 2022)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import View
from jaxlqr.controllers.confidence import Confident
from jaxlqr.controllers.learner import Choice, solve_model
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.generator import normal

MAX_DRAWS = 16


class Thompson(Confident):
    """Play the Riccati gain of Θ̂ + β Z W^−½, with Z standard normal.

    A model that cannot be stabilized is drawn again, up to 16 times. With `explore_until` this
    is TSAC. `Confident` and `Learner` have the arguments.
    """

    def choose(self, fit: Fit, view: View) -> Choice:
        spread = self.beta(fit, view) * fit.whitener
        models = fit.model + normal(view.key, (MAX_DRAWS, *fit.model.shape), spread.dtype) @ spread
        fixed_models, known = lax.stop_gradient((models, view.known))

        def rejected(draw: Array) -> Array:
            return (draw < MAX_DRAWS - 1) & ~solve_model(fixed_models[draw], known, retry=False).ok

        accepted = lax.while_loop(rejected, lambda draw: draw + 1, jnp.array(0))
        return super().choose(fit._replace(model=models[accepted]), view)
