"""How the Riccati gain answers an error in the model: the sharp constant c, and C₀ and ε₀."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import schedules
from jaxlqr.core import checks
from jaxlqr.core.errors import InputError, unknown
from jaxlqr.core.node import POSITIVE
from jaxlqr.engine.preflight import check_plant, least_excitation
from jaxlqr.linalg.lyapunov import lyapunov
from jaxlqr.linalg.riccati import riccati
from jaxlqr.plants.optimum import Optimum, checked_optimum, suboptimality
from jaxlqr.plants.problem import Plant, as_numpy

ALGORITHMS = ("hint_b", "hint_a")
_RADII = np.geomspace(1e-8, 2, 56)  # relative to ‖(A B)‖₂


class SharpConstant(NamedTuple):
    """With a good hint, expected regret grows as c·log T."""

    c: float
    per_epoch: float  # c·log r²


class Perturbation(NamedTuple):
    """An *estimate*, by sampling, of the constants in Mania, Tu and Recht's lemma."""

    C0: float
    epsilon0: float
    samples: int


def check_algorithm(algorithm: str) -> None:
    """Refuse what is neither of the paper's algorithms."""
    if algorithm not in ALGORITHMS:
        raise unknown("algorithm", algorithm, ALGORITHMS)


def excitation_or_refuse(K: Array) -> float:
    """Return μ*, which the theory of Algorithm 2 needs to be positive."""
    if mu := least_excitation(np.asarray(K)):
        return mu
    raise InputError(
        "K*K*ᵀ is singular for this plant, so the theory of hint_a does not apply. Use hint_b."
    )


@jax.jit
def _gain_derivatives(plant: Plant) -> tuple[Array, Array]:
    return jax.jacfwd(lambda A, B: riccati(A, B, plant.Q, plant.R).K, (0, 1))(plant.A, plant.B)


def sharp_constant(plant: Plant, algorithm: str = "hint_b", r: float = 2.0) -> SharpConstant:
    """Return the c of c·log T, from the implicit derivative of the Riccati gain.

    The refitted matrix has the error Σw^½ Z (τV)^−½, where V is the stationary covariance of what
    it multiplies: x for `hint_b`, and u for `hint_a`. An epoch of (r²−1)τ steps then adds
    (r²−1) τ E tr(Λ δK Σ* δKᵀ), which does not depend on τ.
    """
    check_plant(plant)
    check_algorithm(algorithm)
    r, best, plant = schedules.ratio_above_one("r", r), checked_optimum(plant), as_numpy(plant)
    with jax.enable_x64(True):
        states = np.asarray(lyapunov(plant.A + plant.B @ best.K, plant.covariance).X)
        derivative, by_B = jax.device_get(_gain_derivatives(plant))
    regressor = states
    if algorithm == "hint_a":
        excitation_or_refuse(best.K)
        derivative, regressor = by_B, np.asarray(best.K @ states @ best.K.T)
    factors = best.curvature, states, plant.covariance, np.linalg.pinv(regressor, hermitian=True)
    rate = np.einsum("abij,ac,bd,ik,jl,cdkl", derivative, *factors, derivative, optimize=True)
    return SharpConstant(float((r * r - 1) * rate / math.log(r * r)), float((r * r - 1) * rate))


@jax.jit
def _losses(plant: Plant, best: Optimum, dA: Array, dB: Array) -> tuple[Array, Array]:
    def one(dA: Array, dB: Array) -> tuple[Array, Array]:
        _, K, ok, _ = riccati(plant.A + dA, plant.B + dB, plant.Q, plant.R)
        return jnp.where(
            ok, suboptimality(plant.A, plant.B, plant.covariance, best, K), jnp.inf
        ), K - best.K

    return jax.vmap(one)(dA, dB)


def estimate_perturbation(
    plant: Plant, *, epsilon0: float | None = None, samples: int = 512, seed: int = 0
) -> Perturbation:
    """Estimate C₀ and ε₀: errors up to ε < ε₀ in A and B give J(K)−J* ≤ C₀ε² and ‖K−K*‖ ≤ C₀ε.

    Unless given, ε₀ is half the largest radius up to which every sampled error gave a stabilizing
    gain. C₀ is the worst ratio seen within ε₀. Sampling can miss the worst error, so the true C₀
    may be larger.
    """
    check_plant(plant)
    best, plant, samples = checked_optimum(plant), as_numpy(plant), checks.whole("samples", samples)
    generator, directions = np.random.default_rng(seed), []
    for matrix in plant.A, plant.B:
        # The extreme points of the spectral ball have all their singular values at one.
        U, _, Vt = np.linalg.svd(
            generator.normal(size=(samples, *matrix.shape)), full_matrices=False
        )
        directions.append(U @ Vt)

    def worst_ratio(radius: float) -> float:
        with jax.enable_x64(True):
            loss, error = jax.device_get(
                _losses(plant, best, radius * directions[0], radius * directions[1])
            )
        return max(loss.max() / radius**2, np.linalg.norm(error, 2, axis=(1, 2)).max() / radius)

    if epsilon0 is None:
        radii = _RADII * np.linalg.norm(np.hstack([plant.A, plant.B]), 2)
        safe = list(itertools.takewhile(lambda radius: worst_ratio(radius) < math.inf, radii))
        epsilon0 = float(safe[-1] if safe else radii[0]) / 2
    epsilon0 = POSITIVE.check("epsilon0", epsilon0)
    C0 = max(worst_ratio(epsilon0 / 2**k) for k in range(8))
    if math.inf == C0:
        raise InputError(
            f"A model within epsilon0 = {epsilon0:g} gives an unstable gain. Lower epsilon0."
        )
    return Perturbation(float(C0), epsilon0, samples)
