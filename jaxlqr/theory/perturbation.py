"""How the Riccati gain answers an error in the model: the constants C₀ and ε₀."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import checks, devices, limits
from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import POSITIVE
from jaxlqr._base.record import Record
from jaxlqr.controllers.contract.structure import least_excitation
from jaxlqr.linalg.riccati import riccati
from jaxlqr.loop.preflight import check_plant
from jaxlqr.plants.optimum import Optimum, checked_optimum, suboptimality
from jaxlqr.plants.problem import Plant, as_numpy

ALGORITHMS = ("hint_b", "hint_a")
_RADII = np.geomspace(1e-8, 2, 56)  # relative to ‖(A B)‖₂


class Perturbation(Record, unpacks=3):
    """An *estimate*, from `samples` errors, of `C0` and `epsilon0` in Mania, Tu and Recht."""

    C0: float
    epsilon0: float
    samples: int


def check_algorithm(algorithm: str) -> None:
    """Refuse what is neither of the paper's algorithms."""
    if algorithm not in ALGORITHMS:
        raise unknown("algorithm", algorithm, ALGORITHMS)


def excitation_or_refuse(K: Array) -> float:
    """Return μ*, which the theory of Algorithm 2 needs to be positive."""
    mu = least_excitation(np.asarray(K))
    if mu:
        return mu
    raise InputError(
        "K*K*ᵀ is singular for this plant, so the theory of hint_a does not apply. Use hint_b."
    )


@jax.jit
def _losses(plant: Plant, best: Optimum, dA: Array, dB: Array) -> tuple[Array, Array]:
    def one(dA: Array, dB: Array) -> tuple[Array, Array]:
        solution = riccati(plant.A + dA, plant.B + dB, plant.Q, plant.R, plant.S)
        loss = suboptimality(plant.A, plant.B, plant.covariance, best, solution.K)
        return jnp.where(solution.ok, loss, jnp.inf), solution.K - best.K

    return jax.vmap(one)(dA, dB)


def estimate_perturbation(
    plant: Plant, *, epsilon0: float | None = None, samples: int = 512, seed: int = 0
) -> Perturbation:
    """Estimate C₀ and ε₀: errors up to ε < ε₀ in A and B give J(K)−J* ≤ C₀ε² and ‖K−K*‖ ≤ C₀ε.

    Unless given, ε₀ is half the largest radius up to which every sampled error gave a stabilizing
    gain. C₀ is the worst ratio seen within ε₀. Sampling can miss the worst error, so the true C₀
    may be larger.

    Args:
        plant: The true plant.
        epsilon0: ε₀, or None, the default, to estimate it.
        samples: The model errors that are tried; 512.
        seed: Picks them; 0.

    Returns:
        A `Perturbation`.

    Raises:
        InputError: If the plant cannot be stabilized.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> theory.estimate_perturbation(plant, epsilon0=0.1).epsilon0
        0.1
    """
    check_plant(plant)
    best = checked_optimum(plant)
    plant = as_numpy(plant)
    samples = checks.whole("samples", samples)
    size = samples * 8 * (plant.n + plant.m) ** 2
    limits.check_fits(size, f"{samples:.3g} model errors", "Lower `samples`.")
    generator = np.random.default_rng(seed)
    directions = []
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

    devices.started()
    if epsilon0 is None:
        radii = _RADII * np.linalg.norm(np.hstack([plant.A, plant.B]), 2)
        safe = list(itertools.takewhile(lambda radius: worst_ratio(radius) < math.inf, radii))
        epsilon0 = float(safe[-1] if safe else radii[0]) / 2
    epsilon0 = float(POSITIVE.check("epsilon0", epsilon0))
    C0 = max(worst_ratio(epsilon0 / 2**k) for k in range(8))
    if math.inf == C0:
        raise InputError(
            f"A model within epsilon0 = {epsilon0:g} gives an unstable gain. Lower epsilon0."
        )
    return Perturbation(float(C0), epsilon0, samples)
