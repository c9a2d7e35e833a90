"""What only someone who knows the plant can compute."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlqr.core.checks import Matrix
from jaxlqr.core.errors import InputError
from jaxlqr.core.lanes import namespace
from jaxlqr.linalg import modes
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.riccati import riccati, riccati_on_host
from jaxlqr.plants.problem import Plant, as_numpy


class Optimum(NamedTuple):
    """The optimal controller, against which regret is measured."""

    P: Array
    K: Array
    curvature: Array  # Λ = R + BᵀPB
    cost: Array  # J*
    ok: Array


@functools.lru_cache(64)
def _solved(n: int, *matrices: bytes) -> DareSolution:
    A, B, Q, R = map(np.frombuffer, matrices)
    B = B.reshape(n, -1)
    return riccati_on_host(A.reshape(n, n), B, Q.reshape(n, n), R.reshape(B.shape[1], -1))


def optimum(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, covariance: Matrix) -> Optimum:
    """Solve the Riccati equation. NumPy values are solved in NumPy, once."""
    if namespace(A, B, Q, R) is np:
        P, K, ok, _ = _solved(len(A), *(np.asarray(X, float).tobytes() for X in (A, B, Q, R)))
    else:
        P, K, ok, _ = riccati(A, B, Q, R)
    return Optimum(P, K, R + B.T @ P @ B, (P * covariance).sum(), ok)


def suboptimality(A: Array, B: Array, covariance: Array, best: Optimum, K: Array) -> Array:
    """Return J(K) − J*, from K − K* so that it stays accurate when tiny. It is inf if unstable."""
    states, stable, *_ = series(A + B @ K, covariance)
    error = K - best.K
    return namespace(states).where(
        stable, (best.curvature * (error @ states @ error.T)).sum(), np.inf
    )


def check_stabilizable(plant: Plant) -> None:
    """Refuse a plant that has no optimal stabilizing gain, without compiling anything."""
    plant = as_numpy(plant)
    _check_modes(plant.n, *(X.tobytes() for X in (plant.A, plant.B, plant.Q)))


@functools.lru_cache(64)
def _check_modes(n: int, *matrices: bytes) -> None:
    A, B, Q = (np.frombuffer(X).reshape(n, -1) for X in matrices)
    for mode in modes.unreachable_modes(A, B):
        raise InputError(
            f"The plant (A, B) is not stabilizable: no input reaches the mode of A at "
            f"{modes.describe_mode(mode)}. Check B, and that A is a discrete-time matrix."
        )
    for mode in modes.unseen_modes(A, Q):
        if modes.is_stable(1 / abs(mode)):
            continue  # outside the circle, the cheapest stabilizing gain still exists
        raise InputError(
            f"(A, Q) is not detectable: the mode of A at {modes.describe_mode(mode)} lies on the "
            "unit circle and costs nothing, so no stabilizing gain is optimal. Weigh it in Q."
        )


def checked_optimum(plant: Plant) -> Optimum:
    """Return the optimum in float64 as NumPy values, or refuse the plant."""
    check_stabilizable(plant)
    plant = as_numpy(plant)
    return solvable(optimum(plant.A, plant.B, plant.Q, plant.R, plant.covariance))


def solvable(best: Optimum) -> Optimum:
    """Return an optimum that was found, or refuse its plant."""
    if not best.ok:
        raise InputError(
            "The Riccati equation of (A, B, Q, R) has no stabilizing solution within rounding: "
            "the plant is barely stabilizable, or a mode near the unit circle costs almost "
            "nothing. Check B and Q."
        )
    return best
