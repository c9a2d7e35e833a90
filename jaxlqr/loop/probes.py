"""What is recorded of a seed at a checkpoint."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxlqr.engines.scene import Stage
from jaxlqr.linalg.factor import safe_sqrt
from jaxlqr.loop.state import Run, regrets, unless_stopped
from jaxlqr.plants.optimum import suboptimality

Records = dict[str, Array]
Probe = Callable[[Stage, Run], Records]


def price(stage: Stage, gain: Array, t: Array) -> Array:
    """Return J(K) − J* of a gain, on the linear model that holds at step t."""
    scene = stage.at(t)
    return suboptimality(scene.A, scene.B, scene.known.covariance, scene.best, gain)


def unpriced_curves(stage: Stage, run: Run) -> Records:
    """Return the curves that need no solver."""
    scene = stage.at(run.t - 1)
    error = run.agent.policy.model - jnp.hstack([scene.A, scene.B])
    square = jnp.sum(scene.units.model(error, back=True) ** 2)
    size = jnp.where(jnp.isnan(square), square, safe_sqrt(square))
    return regrets(stage, run) | {"model_error": size}


def curves(stage: Stage, run: Run) -> Records:
    """The probe of an ordinary run."""
    gap = price(stage, run.agent.policy.gain, run.t - 1)
    return unpriced_curves(stage, run) | {"suboptimality": unless_stopped(run.stopped, gap)}


def pseudo_regret_only(stage: Stage, run: Run) -> Records:
    """The probe for gradients, which have no use for the other curves."""
    return {"pseudo_regret": regrets(stage, run)["pseudo_regret"]}
