"""Projected descent over the models of a confidence ellipsoid, for `ofu` and `arbmle`.

In Θ = Θ̂ + β U W^−½ the ellipsoid is the ball ‖U‖_F ≤ 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import select
from jaxlqr._kernels.tiers import careful
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit, lift
from jaxlqr.linalg.factor import safe_sqrt
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.riccati import riccati_of_model

# Near the optimum values tie. If rounding picked the winner, U would jitter by √eps.
_TIE = 64  # roundings


class Evaluation(NamedTuple):
    """What is known of one model."""

    value: Array
    slope: Array  # the direction in which the value rises
    choice: Choice


class _Search(NamedTuple):
    best: Evaluation
    place: Array  # the U of the best
    trial: Array
    length: Array  # of the next step


def model_cost(model: Array, known: Known) -> Evaluation:
    """Return a model's least cost tr(P Σw), the cost's gradient 2 P F Σ Zᵀ, and its gain."""
    with careful(False):  # a search needs no last digits
        P, K, ok, _ = riccati_of_model(model, known.joint)
    Z = lift(K)[:, : len(P)]
    F = jnp.where(ok, model @ Z, 0)
    slope = 2 * P @ F @ series(F, known.covariance, careful=False).X @ Z.T
    cost = jnp.where(ok, jnp.sum(P * known.covariance), jnp.inf)
    return Evaluation(cost, slope, Choice(K, model, ok))


def descend(
    judge: Callable[[Array], Evaluation], fit: Fit, view: View, steps: int, first_step: float
) -> Choice:
    """Descend from U = 0 within the ball, and halve the step whenever the value rises."""

    def step(_: Array, search: _Search) -> _Search:
        verdict = judge(search.trial)
        tie = _TIE * jnp.finfo(verdict.value.dtype).eps
        is_better = verdict.value <= search.best.value * (1 + tie)
        best = select(is_better, verdict, search.best)
        place = jnp.where(is_better, search.trial, search.place)
        length = jnp.where(is_better, search.length, search.length / 2)
        trial = place - length * best.slope
        projected = trial / jnp.maximum(safe_sqrt(jnp.sum(trial**2)), 1)
        return _Search(best, place, projected, length)

    centre = jnp.zeros_like(fit.model)
    number = fit.model.dtype.type
    nothing = Choice(jnp.zeros_like(view.sums.gain), fit.model, jnp.array(False))
    start = _Search(
        Evaluation(number(jnp.inf), centre, nothing), centre, centre, number(first_step)
    )
    search = lax.fori_loop(0, steps + 1, step, start)
    return search.best.choice
