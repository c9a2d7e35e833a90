"""What the optimal loop of a true plant tells about it, and what an error in its model costs.

Near the true predictor, all is linear in the bank that has its poles. So that bank's covariance
under the optimal controller gives a step's information I about the parameters, and the cost W of
their error. With N the directions that leave the hinted samples as they are, a step after τ steps
of data costs tr((NᵀIN)⁻¹ NᵀWN)/τ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.types import Matrix
from jaxlqr._compile.programs import Program
from jaxlqr._kernels.lanes import precise
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.memory import closed, with_bank
from jaxlqr.controllers.outputs.trial import input_slopes, lqg_of
from jaxlqr.linalg.lyapunov import series
from jaxlqr.plants.minimal import Minimal, is_minimal, minimal
from jaxlqr.plants.optimum import optimum
from jaxlqr.plants.outputs import OutputPlant, filtered
from jaxlqr.plants.problem import as_numpy
from jaxlqr.predictors import bank as banks
from jaxlqr.predictors.fit import prediction_slopes, sample_slopes
from jaxlqr.predictors.predictor import Predictor, Scales, normal_form
from jaxlqr.predictors.regression import SHARPEST

_BLIND = 1e-13  # of the largest information, below which a direction has none
_FREE = 1e-13  # of the cost of all errors, below which those in blind directions do not matter
_NEW = 1e-11  # of a sample's derivative, below which it follows from the earlier ones


class Rate(NamedTuple):
    """After τ steps of data, a step costs `rate`/τ too much. It is inf if a direction is blind."""

    rate: float
    conditioning: float  # of the information


def _expand(given: Predictor, covariance: Array, scales: Scales, known: Known) -> tuple[Array, ...]:
    """Return I, the variance of a step's pull on the fit, W, and the derivatives of 2n samples.

    That variance is I, unless an output is predicted more sharply than the fit weighs it.
    """
    near = normal_form(given.inward(scales))
    (n, signals), p = near.G.shape, len(given.C)
    model = near.predictor.outward(scales)
    bank = banks.empty(n, p, signals - p, model.F)
    gain = jnp.pad(lqg_of(model.model, known).K, ((0, 0), (0, bank.state.size)))
    F = closed(with_bank(model.model, bank, p), gain)
    seen = np.r_[p + n : len(F), :p]
    states = series(F, jnp.pad(covariance, (0, len(F) - p))).X[seen][:, seen]

    def moments(slopes: Array, weight: Array) -> Array:
        own = slice(slopes.shape[-1])
        return jnp.einsum("kai,ab,ij,lbj->kl", slopes, weight, states[own, own], slopes)

    _, predicted = prediction_slopes(near, bank, banks.expansion(bank.A, bank))
    predicted = predicted @ jnp.kron(scales.inward, jnp.eye(len(bank.A)))
    inputs = input_slopes(near, jnp.eye(near.size), bank, known, scales)
    return (
        moments(predicted, jnp.eye(p)),
        moments(predicted, scales.inverse @ covariance @ scales.inverse.T),
        moments(inputs, jnp.eye(signals - p)),
        sample_slopes(near, 2 * n),
    )


_compiled = Program(precise(_expand))


def _optimal_loop(plant: OutputPlant, least: Minimal) -> tuple[Matrix, Matrix]:
    """Return the optimal gain on (y, x̂), and its loop."""
    model = filtered(least.F, least.G, least.C)
    n = len(model)
    Q = np.pad(plant.Q, (0, n - plant.p))
    K = optimum(model[:, :n], model[:, n:], Q, plant.R, Q).K
    return K, closed(model, K)


def rates(plant: OutputPlant) -> list[Rate]:
    """Return the rate with 0, 1, …, 2n hinted samples, for a concrete plant of order n."""
    plant = as_numpy(plant)
    least, covariance = minimal(plant), plant.filter.covariance
    K, F = _optimal_loop(plant, least)
    states = series(F, np.pad(covariance, (0, len(least.F)))).X
    inputs = np.sqrt(np.diag(K @ states @ K.T))
    root = np.linalg.cholesky(covariance + SHARPEST * np.diag(np.diag(states)[: plant.p]))
    scales = root, np.linalg.inv(root), np.where(inputs > 0, inputs, 1)
    known = Known(plant.Q, plant.R, None)  # type: ignore[arg-type]
    with jax.enable_x64(True):
        found = _compiled(Predictor._make(least[:3]), covariance, Scales._make(scales), known)
    information, pull, cost, slopes = map(np.asarray, found)
    free = np.eye(len(cost))
    answers = []
    for count, sample in enumerate((*slopes.reshape(2 * len(least.F), -1, len(cost)), None)):
        values, vectors = np.linalg.eigh(free.T @ information @ free)
        is_seen = values > _BLIND * np.linalg.norm(information, 2)
        seen, blind = free @ vectors[:, is_seen], free @ vectors[:, ~is_seen]
        if count < least.samples or np.trace(blind.T @ cost @ blind) > _FREE * np.trace(cost):
            answers.append(Rate(math.inf, math.inf))
        else:
            values = values[is_seen]
            inverse = (seen / values) @ seen.T
            rate = np.sum(inverse @ pull @ inverse * cost)
            answers.append(Rate(float(rate), float(values[-1] / values[0])))
        if sample is not None:
            _, sizes, rows = np.linalg.svd(sample @ free)
            free = free @ rows[np.sum(sizes > _NEW * np.linalg.norm(slopes)) :].T
    return answers


def samples_needed(plant: OutputPlant) -> int | None:
    """Return the fewest samples that leave no blind direction, or None if no number does.

    It is ν if the optimal loop's output has the plant's whole order. A delay makes A singular,
    and then x̂ does not fill its space, so that more of the model is blind.
    """
    plant = as_numpy(plant)
    least, p = minimal(plant), plant.p
    F = np.asarray(_optimal_loop(plant, least)[1])
    pushed = F[p:, :p]
    if not len(least.F) or is_minimal(F[p:, p:] + pushed @ least.C, pushed, least.C):
        return least.samples
    finite = (count for count, found in enumerate(rates(plant)) if found.rate < math.inf)
    return next(finite, None)
