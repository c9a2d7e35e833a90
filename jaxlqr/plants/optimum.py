"""What only someone who knows the plant can compute."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._base.types import Matrix
from jaxlqr._kernels.lanes import namespace
from jaxlqr.linalg import modes
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.riccati import riccati, riccati_on_host
from jaxlqr.plants.problem import Plant, as_numpy

_CANCELLED = 1e-13  # what rounding leaves of a weight, relative to it
_ROUNDINGS = 100  # of the cost, below which √κ counts as zero
NO_NEED_TO_EXPLORE = (
    "No exploration is needed on this plant. κ is zero: what the optimal loop cannot reveal does "
    "not move the optimal gain, so the least regret without a hint has no term in √T."
)


class Optimum(NamedTuple):
    """The optimal controller, against which regret is measured."""

    P: Array
    K: Array
    curvature: Array  # Λ = R + BᵀPB
    cost: Array  # J*
    ok: Array


@functools.lru_cache(64)
def _solved(n: int, *matrices: bytes) -> DareSolution:
    A, B, Q, R, S = map(np.frombuffer, matrices)
    m = len(B) // n
    shapes = (n, n), (n, m), (n, n), (m, m), (n, m)
    return riccati_on_host(*map(np.reshape, (A, B, Q, R, S), shapes))


def optimum(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, covariance: Matrix, S: Matrix | None = None
) -> Optimum:
    """Solve the Riccati equation. NumPy values are solved in NumPy, once."""
    if namespace(A, B, Q, R, S) is np:
        matrices = A, B, Q, R, np.zeros_like(B) if S is None else S
        P, K, ok, _ = _solved(len(A), *(np.asarray(X, float).tobytes() for X in matrices))
    else:
        P, K, ok, _ = riccati(A, B, Q, R, S)
    return Optimum(P, K, R + B.T @ P @ B, (P * covariance).sum(), ok)


def without_cross_term(plant: Plant) -> tuple[Matrix, Matrix]:
    """Return the A and Q of the same problem in the input u + R⁻¹Sᵀx, which has no cross term."""
    if plant.S is None:
        return plant.A, plant.Q
    shift = np.linalg.solve(plant.R, plant.S.T)
    rest = plant.Q - plant.S @ shift
    scale = np.sqrt(np.outer(np.diag(plant.Q), np.diag(plant.Q)))
    return plant.A - plant.B @ shift, np.where(np.abs(rest) > _CANCELLED * scale, rest, 0)


def suboptimality(A: Matrix, B: Matrix, covariance: Matrix, best: Optimum, K: Matrix) -> Array:
    """Return J(K) − J*, from K − K* so that it stays accurate when tiny. It is inf if unstable."""
    states, stable, *_ = series(A + B @ K, covariance)
    error = K - best.K
    return namespace(states).where(
        stable, (best.curvature * (error @ states @ error.T)).sum(), np.inf
    )


def hardness(F: Matrix, P: Matrix, covariance: Matrix) -> Array:
    """Return κ = tr(P (Σ − Σw) P Σw), for the optimal loop F and its stationary covariance Σ.

    With exploration E behind the fit, a step under the fitted gain costs κ tr((ΛE)⁻¹) too much.
    """
    carried = F @ series(F, covariance).X @ F.T  # Σ − Σw, without the cancellation
    return ((P @ carried) * (covariance @ P)).sum()


def least_constant(A: Matrix, B: Matrix, Q: Matrix, covariance: Matrix, best: Optimum) -> Array:
    """Return 2m √κ: with no hint, regret is about that times √T at best."""
    xp = namespace(A, B, covariance, best)
    kappa = hardness(A + B @ best.K, best.P, covariance)
    rounding = _ROUNDINGS * float(np.finfo(A.dtype).eps) * (best.cost + (Q * covariance).sum())
    is_hard = kappa > rounding**2
    return 2 * B.shape[1] * is_hard * xp.sqrt(xp.where(is_hard, kappa, 1))


def _optimum_of(plant: Plant) -> Optimum:
    return optimum(plant.A, plant.B, plant.Q, plant.R, plant.covariance, plant.S)


def unreachable_modes(plant: Plant) -> list[complex]:
    """Return the modes that keep a plant from being stabilized.

    An optimum proves that there are none. A test of each mode is slow and frail on a long chain.
    """
    return [] if _optimum_of(plant).ok else modes.unreachable_modes(plant.A, plant.B)


def check_stabilizable(plant: Plant) -> None:
    """Refuse a plant that has no optimal stabilizing gain, without compiling anything."""
    plant = as_numpy(plant)
    if _optimum_of(plant).ok:
        return
    for mode in unreachable_modes(plant):
        raise InputError(
            f"The plant (A, B) is not stabilizable: no input reaches the mode of A at "
            f"{modes.describe_mode(mode)}. Check B, and that A is a discrete-time matrix."
        )
    for mode in modes.unseen_modes(*without_cross_term(plant)):
        if modes.is_stable(1 / abs(mode)):
            continue  # outside the circle, the cheapest stabilizing gain still exists
        raise InputError(
            f"(A, Q) is not detectable: the mode of A at {modes.describe_mode(mode)} lies on the "
            "unit circle and costs nothing, so no stabilizing gain is optimal. Weigh it in Q."
        )


def checked_optimum(plant: Plant) -> Optimum:
    """Return the optimum in float64 as NumPy values, or refuse the plant."""
    check_stabilizable(plant)
    return solvable(_optimum_of(as_numpy(plant)))


def solvable(best: Optimum) -> Optimum:
    """Return an optimum that was found, or refuse its plant."""
    if not best.ok:
        raise InputError(
            "The Riccati equation of (A, B, Q, R) has no stabilizing solution within rounding: "
            "the plant is barely stabilizable, or a mode near the unit circle costs almost "
            "nothing. Check B and Q."
        )
    return best
