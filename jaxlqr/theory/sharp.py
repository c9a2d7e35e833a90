"""The sharp constant: the c with which expected regret grows as c·log T."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlqr import controllers, schedules
from jaxlqr.controllers import structure
from jaxlqr.controllers.base import Block, columns
from jaxlqr.core.errors import InputError
from jaxlqr.engine.preflight import check_plant, optimal_moments
from jaxlqr.engine.world import World, make_world
from jaxlqr.linalg.riccati import riccati
from jaxlqr.plants.optimum import checked_optimum
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.storage.programs import Compiled
from jaxlqr.theory.perturbation import check_algorithm, excitation_or_refuse


class _Pair(NamedTuple):
    c: float
    per_epoch: float


class SharpConstant(_Pair):
    """With enough known, expected regret grows as c·log T.

    Attributes:
        c, per_epoch: the constant, and c·log r². Both are inf unless regret is `logarithmic`.
        conditioning: of the information about what is fitted, on a unit diagonal. The larger it
            is, the later log T sets in. It is inf if the optimal loop does not identify the plant.
    """

    conditioning: float = 1.0

    @property
    def logarithmic(self) -> bool:
        """Whether regret grows as log T at all."""
        return math.isfinite(self.c)


def _derivatives(model: Array, Q: Array, R: Array) -> Array:
    return jax.jacfwd(lambda M: riccati(M[:, : len(Q)], M[:, len(Q) :], Q, R).K)(model)


_compiled = Compiled(_derivatives, staged=False, hot=False)


class Expansion:
    """Regret to second order in the model's error, in natural units, where rounding is mildest."""

    def __init__(self, plant: Plant) -> None:
        check_plant(plant)
        learner = controllers.greedy(checked_optimum(plant).K, units="natural")
        self.world: World = make_world(*as_numpy((plant, learner)))[0]
        world = self.world
        self.states, self.moments = optimal_moments(world)
        self.weight = structure.precision(world.known.covariance)
        with jax.enable_x64(True):
            self.slopes = np.asarray(_compiled(np.hstack([world.A, world.B]), *world.known[:2]))

    def curvature(self, basis: np.ndarray) -> np.ndarray:
        """Return tr(Λ δKₖ Σ* δKₗᵀ), for the gain's derivatives δKₖ along directions Φₖ."""
        changes = np.tensordot(basis, self.slopes, ((1, 2), (2, 3)))
        return structure.information(changes, self.world.best.curvature, self.states)

    def rate(self, basis: np.ndarray) -> tuple[float, float]:
        """Return Σ (I⁻¹)ₖₗ tr(Λ δKₖ Σ* δKₗᵀ) and I's conditioning, for a basis in given units."""
        basis = self.world.units.model(basis)
        information = structure.information(basis, self.weight, self.moments)
        if math.isinf(conditioning := float(structure.conditioning(information))):
            return math.inf, math.inf
        size = np.outer(*[np.sqrt(np.diag(information))] * 2)
        return np.trace(
            np.linalg.solve(information / size, self.curvature(basis) / size)
        ), conditioning

    def block_rate(self, fitted: Block) -> tuple[float, float]:
        """Likewise where all of A, or of B, is fitted. I is Σw⁻¹ ⊗ V, and Σw may be singular."""
        part, world = columns(fitted, len(self.states)), self.world
        regressor, slopes = self.moments[part, part], self.slopes[..., part]
        inverse = np.linalg.pinv(regressor, hermitian=True)
        factors = world.best.curvature, self.states, world.known.covariance, inverse
        rate = np.einsum("abij,ac,bd,ik,jl,cdkl", slopes, *factors, slopes, optimize=True)
        return rate, float(structure.conditioning(regressor))


def from_rate(rate: float, conditioning: float, r: float) -> SharpConstant:
    """Return the constant of a rate: an epoch of (r²−1)τ steps has an error of variance 1/τ."""
    found = SharpConstant(float((r * r - 1) * rate / math.log(r * r)), float((r * r - 1) * rate))
    found.conditioning = conditioning
    return found


def sharp_constant(
    plant: Plant,
    algorithm: str = "hint_b",
    r: float = 2.0,
    *,
    entries: Any = None,
    basis: Any = None,
) -> SharpConstant:
    """Return the c of c·log T, from the implicit derivative of the Riccati gain.

    It is that of `algorithm`; or of `hint_entries` with exact `entries`; or of `structured` with
    this `basis`. The fitted parameters have the error covariance (τI)⁻¹, where I is one step's
    information under the optimal gain. So a late epoch adds the same, whatever its length.
    """
    check_plant(plant)
    check_algorithm(algorithm)
    r = schedules.ratio_above_one("r", r)
    if entries is not None and basis is not None:
        raise InputError("Give entries or basis, not both.")
    if entries is not None:
        basis = structure.free_basis(structure.as_mask(entries, plant.n, plant.m))
    elif basis is not None:
        basis = structure.as_basis(basis, plant.n, plant.m)
    elif algorithm == "hint_a":
        excitation_or_refuse(checked_optimum(plant).K)
    expansion, fitted = Expansion(plant), "A" if algorithm == "hint_b" else "B"
    return from_rate(*(expansion.block_rate(fitted) if basis is None else expansion.rate(basis)), r)  # type: ignore[arg-type]
