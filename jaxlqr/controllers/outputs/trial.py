"""Trying a fit's LQG controller on models, before it is played on the plant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.types import Matrix
from jaxlqr._kernels.generator import normal
from jaxlqr._kernels.tiers import careful
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.memory import closed, joined
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.factor import cholesky
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.riccati import riccati
from jaxlqr.predictors.bank import Bank
from jaxlqr.predictors.predictor import Normal, Predictor, Scales
from jaxlqr.predictors.regression import coefficients

_PAIRS = 8  # of models that are drawn, with opposite errors
_SPREAD = 2.0  # times the fit's own error


class Law(NamedTuple):
    """A compensator: u = gain·(y, c), and c' = dynamics·(y, c, u)."""

    gain: Matrix
    dynamics: Matrix


class Outcome(NamedTuple):
    """How a compensator does on a model."""

    stable: Array
    cost: Array
    size: Array  # the mean ‖y‖²
    price: Array  # white noise η on the input adds E ηᵀ price η to the cost


def lqg_of(model: Matrix, known: Known) -> DareSolution:
    """Return the LQG gain of a model (A B) with the state (y, x̂)."""
    n = len(model)
    with careful(False):  # a trial judges it
        return riccati(model[:, :n], model[:, n:], jnp.pad(known.Q, (0, n - len(known.Q))), known.R)


def outcome(model: Predictor, law: Law, known: Known, scales: Scales) -> Outcome:
    """Close the loop, under the fitted innovation."""
    both, gain = joined(model.model, *law)
    n, p = len(both), len(model.C)
    F, B = closed(both, gain), both[:, n:]
    weight = jnp.pad(known.Q, (0, n - p)) + gain.T @ known.R @ gain
    covariance = scales.root @ scales.root.T
    to_go, stable, *_ = series(F.T, weight, careful=False)
    states = series(F, jnp.pad(covariance, (0, n - p)), careful=False).X
    cost = jnp.sum(to_go[:p, :p] * covariance)
    return Outcome(stable, cost, jnp.trace(states[:p, :p]), jnp.asarray(known.R) + B.T @ to_go @ B)


def on_draws(
    model: Normal, whitener: Array, laws: Law, known: Known, scales: Scales, key: Array
) -> Outcome:
    """Try several compensators on models that the data cannot tell apart, by law and model."""
    model, whitener, laws, known, scales = lax.stop_gradient((model, whitener, laws, known, scales))
    steps = _SPREAD * normal(key, (_PAIRS, model.size), whitener.dtype) @ whitener
    models = jax.vmap(lambda step: model.moved(step).predictor.outward(scales))(
        jnp.vstack([steps, -steps])
    )
    on_all = jax.vmap(outcome, (0, None, None, None))
    return jax.vmap(on_all, (None, 0, None, None))(models, laws, known, scales)


def input_slopes(model: Normal, steps: Array, bank: Bank, known: Known, scales: Scales) -> Array:
    """Return how each row of `steps` moves a model's LQG input, in terms of the bank's r = (s, y).

    The input is in units in which its error costs its square.
    """
    p = len(known.Q)

    def inputs(step: Array) -> tuple[Array, Array]:
        moved = model.nudged(step).predictor.outward(scales)
        P, K, *_ = lqg_of(moved.model, known)
        B = moved.model[:, len(P) :]
        found = jnp.hstack([K[:, p:] @ coefficients(moved, bank)[0], K[:, :p]])
        return found, known.R + B.T @ P @ B

    def slope(step: Array) -> Array:
        _, change, curvature = jax.jvp(inputs, (jnp.zeros_like(steps[0]),), (step,), has_aux=True)
        return cholesky(curvature).root.T @ change

    return jax.vmap(slope)(steps)
