"""What only someone who knows the plant can compute."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.core.checks import Matrix, is_traced
from jaxlqr.core.errors import InputError
from jaxlqr.core.lanes import precise
from jaxlqr.linalg import modes
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.riccati import dare, riccati
from jaxlqr.plants.problem import Plant, as_numpy

_TIMIDITY = 100


class Optimum(NamedTuple):
    """The optimal controller, against which regret is measured."""

    P: Array
    K: Array
    curvature: Array  # Λ = R + BᵀPB
    cost: Array  # J*
    ok: Array


@jax.jit
@precise
def optimum(plant: Plant) -> Optimum:
    """Solve the plant's Riccati equation."""
    P, K, ok, _ = riccati(plant.A, plant.B, plant.Q, plant.R)
    return Optimum(P, K, plant.R + plant.B.T @ P @ plant.B, jnp.sum(P * plant.covariance), ok)


def suboptimality(plant: Plant, best: Optimum, K: Array) -> Array:
    """Return J(K) − J*, from K − K* so that it stays accurate when tiny. It is inf if unstable."""
    covariance, stable, *_ = series(plant.A + plant.B @ K, plant.covariance)
    error = K - best.K
    return jnp.where(stable, jnp.sum(best.curvature * (error @ covariance @ error.T)), jnp.inf)


def check_stabilizable(plant: Plant) -> None:
    """Refuse a plant that has no optimal stabilizing gain, without compiling anything."""
    plant = as_numpy(plant)
    for mode in modes.unreachable_modes(plant.A, plant.B):
        raise InputError(
            f"The plant (A, B) is not stabilizable: no input reaches the mode of A at "
            f"{modes.describe_mode(mode)}. Check B, and that A is a discrete-time matrix."
        )
    for mode in modes.unseen_modes(plant.A, plant.Q):
        if modes.is_stable(1 / abs(mode)):
            continue  # outside the circle, the cheapest stabilizing gain still exists
        raise InputError(
            f"(A, Q) is not detectable: the mode of A at {modes.describe_mode(mode)} lies on the "
            "unit circle and costs nothing, so no stabilizing gain is optimal. Weigh it in Q."
        )


def checked_optimum(plant: Plant) -> Optimum:
    """Return the optimum in float64 as NumPy values, or refuse the plant."""
    check_stabilizable(plant)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        best = jax.device_get(optimum(as_numpy(plant)))
    if not best.ok:
        raise InputError(
            "The Riccati equation of (A, B, Q, R) has no stabilizing solution within rounding: "
            "the plant is barely stabilizable, or a mode near the unit circle costs almost "
            "nothing. Check B and Q."
        )
    return best


def timid_gain(plant: Plant) -> Matrix:
    """Return the LQR gain for (Q, 100 R), with u = K x: a stabilizing but poor K0.

    It is computed from the true plant, so it is a set-up for experiments and no controller.
    """
    if is_traced(plant):
        return dare(plant.A, plant.B, plant.Q, _TIMIDITY * plant.R).K
    return np.array(checked_optimum(plant.replace(R=_TIMIDITY * plant.R)).K)
