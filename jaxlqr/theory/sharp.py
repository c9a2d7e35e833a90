"""The sharp constant: the c with which expected regret grows as c·log T."""

import math

import jax
import numpy as np
from jax import Array

from jaxlqr import controllers, schedules
from jaxlqr._base.errors import InputError
from jaxlqr._base.record import Record
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr._compile.programs import Program
from jaxlqr.controllers.contract import structure
from jaxlqr.controllers.contract.controller import Block, columns
from jaxlqr.controllers.contract.known import Known
from jaxlqr.engines.environment import Environment
from jaxlqr.linalg.riccati import riccati_of_model
from jaxlqr.loop.preflight import check_plant, optimal_moments
from jaxlqr.loop.setup import make_environment
from jaxlqr.plants.optimum import checked_optimum
from jaxlqr.plants.problem import Plant, as_numpy
from jaxlqr.theory.perturbation import check_algorithm, excitation_or_refuse


class SharpConstant(Record, unpacks=2):
    """With enough known, expected regret grows as c·log T.

    Attributes:
        c, per_epoch: the constant, and c·log r². Both are inf unless regret is `logarithmic`.
        conditioning: of the information about what is fitted, on a unit diagonal. The larger it
            is, the later log T sets in. It is inf if the optimal loop does not identify the plant.
    """

    c: float
    per_epoch: float
    conditioning: float = 1.0

    @property
    def logarithmic(self) -> bool:
        """Whether regret grows as log T at all."""
        return math.isfinite(self.c)


def from_rate(rate: float, conditioning: float, r: float) -> SharpConstant:
    """Return the constant if, after τ steps of data, each of the next (r²−1)τ costs `rate`/τ."""
    per_epoch = float((r * r - 1) * rate)
    return SharpConstant(per_epoch / math.log(r * r), per_epoch, conditioning)


def _derivatives(model: Array, known: Known) -> Array:
    return jax.jacfwd(lambda M: riccati_of_model(M, known.joint).K)(model)


_compiled = Program(_derivatives)


class Expansion:
    """Regret to second order in the model's error, in natural units, where rounding is mildest."""

    def __init__(self, plant: Plant) -> None:
        check_plant(plant)
        learner = controllers.greedy(checked_optimum(plant).K, units="natural")
        env, _ = make_environment(*as_numpy((plant, learner)))
        self.env: Environment = env
        self.states, self.moments = optimal_moments(env)
        self.weight = structure.precision(env.known.covariance)
        with jax.enable_x64(True):
            self.slopes = np.asarray(_compiled(np.hstack([env.A, env.B]), env.known))

    def curvature(self, basis: Matrix) -> Matrix:
        """Return tr(Λ δKₖ Σ* δKₗᵀ), for the gain's derivatives δKₖ along directions Φₖ."""
        changes = np.tensordot(basis, self.slopes, ((1, 2), (2, 3)))
        return structure.information(changes, self.env.best.curvature, self.states)

    def constant(self, basis: Matrix, r: float) -> SharpConstant:
        """Return the constant of Σ (I⁻¹)ₖₗ tr(Λ δKₖ Σ* δKₗᵀ), for a basis in given units."""
        basis = self.env.units.model(basis)
        information = structure.information(basis, self.weight, self.moments)
        conditioning = float(structure.conditioning(information))
        if math.isinf(conditioning):  # the optimal loop does not identify what is fitted
            return from_rate(math.inf, math.inf, r)
        size = np.outer(*[np.sqrt(np.diag(information))] * 2)
        rate = np.trace(np.linalg.solve(information / size, self.curvature(basis) / size))
        return from_rate(rate, conditioning, r)

    def block_constant(self, fitted: Block, r: float) -> SharpConstant:
        """Likewise where all of A, or of B, is fitted. I is Σw⁻¹ ⊗ V, and Σw may be singular."""
        part = columns(fitted, len(self.states))
        env = self.env
        regressor = self.moments[part, part]
        slopes = self.slopes[..., part]
        inverse = np.linalg.pinv(regressor, hermitian=True)
        factors = env.best.curvature, self.states, env.known.covariance, inverse
        rate = np.einsum("abij,ac,bd,ik,jl,cdkl", slopes, *factors, slopes, optimize=True)
        return from_rate(rate, float(structure.conditioning(regressor)), r)


def sharp_constant(
    plant: Plant,
    algorithm: str = "hint_b",
    r: float = 2.0,
    *,
    entries: ArrayLike | None = None,
    basis: ArrayLike | None = None,
) -> SharpConstant:
    """Return the c with which expected regret grows as c·log T.

    The fitted parameters have the error covariance (τI)⁻¹, where I is one step's information under
    the optimal gain. So a late epoch adds the same, whatever its length.

    Args:
        plant: The true plant.
        algorithm: "hint_b", the default, or "hint_a".
        r: Epochs grow by r²; 2.
        entries: A mask of shape (n, n + m), for the constant of `hint_entries`; None.
        basis: Matrices of shape (k, n, n + m), for the constant of `structured`; None.

    Returns:
        A `SharpConstant`.

    Raises:
        InputError: If both `entries` and `basis` are given, or `hint_a` does not apply.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> theory.sharp_constant(plant).logarithmic
        True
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
    expansion = Expansion(plant)
    fitted: Block = "A" if algorithm == "hint_b" else "B"
    return expansion.block_constant(fitted, r) if basis is None else expansion.constant(basis, r)
