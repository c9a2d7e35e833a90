"""Warning of a learner that is set up otherwise than those which it is compared with.

In a short run, exploration can be nearly all of its regret. A rule may work its noise out in any
way, so it is asked what it would add at one made-up update.
"""

from collections.abc import Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr import controllers
from jaxlqr._base.errors import warn
from jaxlqr._base.user_code import is_foreign
from jaxlqr.controllers import Controller, Known, Learner, Sums, View
from jaxlqr.controllers.learning.exploring import Exploring
from jaxlqr.plants.physical import as_physical, built
from jaxlqr.plants.problem import Plant

_STEP = 100.0  # of the made-up update
_EPOCH = 5.0
_UNFAIR = 1.5  # times the study's noise, which costs over twice as much


def _noise(learner: Learner, plant: Plant) -> float:
    """Return the standard deviation of the noise that a learner's rule adds at that update."""

    def view_and_fit() -> tuple[View, Any]:
        known = jax.tree.map(jnp.asarray, Known(plant.Q, plant.R, plant.covariance, plant.S))
        steps = jnp.asarray(_STEP - 1)
        gram = steps * jnp.eye(plant.n + plant.m)
        model = jnp.hstack([plant.A, plant.B])
        sums = Sums.empty(plant.n, plant.m, gram.dtype).plus(steps, gram, model @ gram)
        time = jnp.asarray(_EPOCH), jnp.asarray(_STEP)
        view = View(known, sums, *time, jax.random.key(0), lambda hint, block, estimate: estimate)
        return view, sums.fit(1.0, model)

    def ask() -> Any:
        view, fit = view_and_fit()
        if not is_foreign(learner):
            return learner._explore(view)
        if learner.on_host:
            view, fit = jax.device_get((view._replace(key=jax.random.key_data(view.key)), fit))
        carry = learner.init_carry(view.known)
        answer: Any = learner.choose(fit, view, *([] if carry is None else [carry]))
        return (answer if carry is None else answer[0]).exploration

    try:
        size = ask() if learner.on_host else jax.jit(ask)()  # jit drops all but the noise
        return 0.0 if size is None else float(np.max(size))
    except Exception:  # a run reports a faulty rule, with its cause
        return 0.0


def warn_if_lacking(name: str, lacking: Set[str]) -> None:
    """Warn that a learner which a function made did not get these of the study's arguments."""
    if lacking:
        warn(
            f"{name} is made by a function, so it does not get the study's "
            f"{', '.join(sorted(lacking))}. To get them, give add the class, with your own "
            "arguments as keywords."
        )


def warn_if_noisier(
    name: str, controller: Controller, world: Any, fading: Mapping[str, Any]
) -> None:
    """Warn if a learner explores clearly more than one with the `fading` arguments does."""
    if not isinstance(controller, Learner):
        return
    if not (is_foreign(controller) or isinstance(controller, Exploring)):
        return
    plant = built(as_physical(world)).linear
    noise = {key: fading[key] for key in ("exploration", "decay", "clock") if key in fading}
    own = _noise(controller, plant)
    usual = _noise(controllers.certainty_equivalent(controller.K0, **noise), plant) if own else 0
    if own > _UNFAIR * usual:
        warn(
            f"{name} explores with noise of size {own:.2g} at step {_STEP:.0f}, where the study's "
            f"own exploration is {usual:.2g}. That noise can be most of its regret. To get the "
            "study's, give add a class and not a built controller. A rule of your own should "
            "subclass certainty_equivalent, and keep the exploration of super().choose."
        )
