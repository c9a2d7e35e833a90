"""The sharp constant: the c with which expected regret grows as c·log T."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import devices
from jaxlqr._base.checks import is_traced
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import Range
from jaxlqr._base.record import Record
from jaxlqr._base.types import ArrayLike, Matrix, Real
from jaxlqr._compile.programs import Program
from jaxlqr._kernels.lanes import namespace
from jaxlqr.controllers.contract import structure
from jaxlqr.controllers.contract.controller import Block, columns
from jaxlqr.controllers.contract.known import Known
from jaxlqr.linalg.riccati import riccati_of_model
from jaxlqr.linalg.spectral import conditioning, has_independent_rows, pseudo_inverse
from jaxlqr.loop.preflight import check_any_plant, check_plant, optimal_moments
from jaxlqr.plants.optimum import checked_optimum
from jaxlqr.plants.outputs import OutputPlant
from jaxlqr.plants.problem import Plant
from jaxlqr.theory import local
from jaxlqr.theory.perturbation import check_algorithm, excitation_or_refuse
from jaxlqr.theory.response import hinted_rate

_ROUNDINGS = 100


class SharpConstant(Record, unpacks=2):
    """With enough known, expected regret grows as c·log T.

    Its numbers are Python's floats, or JAX's arrays if an argument was traced.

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
        return math.isfinite(self.c) if isinstance(self.c, float) else abs(self.c) < math.inf


def from_rate(rate: Real, conditioning: Real, r: Real) -> SharpConstant:
    """Return the constant if, after τ steps of data, each of the next (r²−1)τ costs `rate`/τ."""
    xp = namespace(rate, r)
    per_epoch = (r * r - 1) * rate
    found = SharpConstant(per_epoch / xp.log(r * r), per_epoch, conditioning)  # type: ignore[arg-type]
    return jax.tree.map(float, found) if xp is np else found


def _derivatives(model: Array, known: Known) -> Array:
    return jax.jacfwd(lambda M: riccati_of_model(M, known.joint).K)(model)


_compiled = Program(_derivatives)


def _slopes(model: Matrix, known: Known) -> Matrix:
    """Return the derivative of each entry of the Riccati gain by each entry of the model."""
    if is_traced(model):
        return _derivatives(jnp.asarray(model), known)
    devices.started()
    with jax.enable_x64(True):
        return np.asarray(_compiled(model, known))


class Expansion:
    """Regret to second order in the model's error, in natural units, where rounding is mildest.

    A concrete plant is checked, and expanded in NumPy's float64. A traced one is expanded in JAX.
    """

    def __init__(self, plant: Plant) -> None:
        check_plant(plant)
        env, self.gain = local.natural_environment(plant)  # the gain is in the given units
        self.env = env
        self.states, self.moments = optimal_moments(env)
        self.weight = structure.precision(env.known.covariance)
        self.slopes = _slopes(namespace(env).hstack([env.A, env.B]), env.known)

    def curvature(self, basis: Matrix) -> Matrix:
        """Return tr(Λ δKₖ Σ* δKₗᵀ), for the gain's derivatives δKₖ along directions Φₖ."""
        changes = namespace(self.slopes).tensordot(basis, self.slopes, ((1, 2), (2, 3)))
        return structure.information(changes, self.env.best.curvature, self.states)

    def constant(self, basis: Matrix, r: Real) -> SharpConstant:
        """Return the constant of Σ (I⁻¹)ₖₗ tr(Λ δKₖ Σ* δKₗᵀ), for a basis in given units."""
        xp = namespace(self.slopes)
        basis = self.env.units.model(basis)
        information = structure.information(basis, self.weight, self.moments)
        # On a unit diagonal, what rounding leaves of a blind direction would pass for information.
        weight, sizes, moments = map(xp.abs, (self.weight, basis, self.moments))
        terms = xp.sum(weight @ sizes * (sizes @ moments), (1, 2))
        is_seen = xp.diag(information) > _ROUNDINGS * np.finfo(terms.dtype).eps * terms
        condition = xp.where(is_seen.all(), conditioning(information), math.inf)
        identifies = xp.isfinite(condition)  # the optimal loop, what is fitted
        size = xp.outer(*[xp.sqrt(xp.where(identifies, xp.diag(information), 1))] * 2)
        rate = xp.sum(pseudo_inverse(information / size) * self.curvature(basis) / size)
        return from_rate(xp.where(identifies, rate, math.inf), condition, r)

    def block_constant(self, fitted: Block, r: Real) -> SharpConstant:
        """Likewise where all of A, or of B, is fitted. I is Σw⁻¹ ⊗ V, and Σw may be singular."""
        part = columns(fitted, len(self.states))
        env = self.env
        regressor = self.moments[part, part]
        slopes = self.slopes[..., part]
        factors = env.best.curvature, self.states, env.known.covariance, pseudo_inverse(regressor)
        einsum = namespace(slopes).einsum
        rate = einsum("abij,ac,bd,ik,jl,cdkl", slopes, *factors, slopes, optimize=True)
        return from_rate(rate, conditioning(regressor), r)

    def of(self, fitted: Block, basis: Matrix | None, r: Real) -> SharpConstant:
        """Return the constant of a basis, or without one, of a block."""
        return self.block_constant(fitted, r) if basis is None else self.constant(basis, r)


def _traced(
    fitted: Block, plant: Plant, basis: Array | None, r: Array
) -> tuple[SharpConstant, Array]:
    """Return the constant of traced values, and whether concrete ones would be accepted."""
    expansion = Expansion(plant)
    ok = local.is_sound(plant, expansion.env) & (r > 1)
    if basis is None and fitted == "B":
        ok &= has_independent_rows(expansion.gain)
    return expansion.of(fitted, basis, r), ok


_TRACED = {fitted: local.or_nan(functools.partial(_traced, fitted)) for fitted in ("A", "B")}


def sharp_constant(
    plant: Plant | OutputPlant,
    algorithm: str = "hint_b",
    r: Real = 2.0,
    *,
    entries: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    samples: int | None = None,
) -> SharpConstant:
    """Return the c with which expected regret grows as c·log T.

    The fitted parameters have the error covariance (τI)⁻¹, where I is one step's information under
    the optimal gain. So a late epoch adds the same, whatever its length.

    It works under `jit`, `vmap` and `grad`, in the plant, `r` and `basis`. Traced values cannot
    raise, so what would be refused gives NaN. Where c is inf or NaN, its derivative is zero.

    Args:
        plant: The true plant. For an `OutputPlant`, which cannot be traced here, the constant is
            that of `hint_response` with an exact hint and the least order.
        algorithm: "hint_b", the default, or "hint_a".
        r: Epochs grow by r²; 2.
        entries: A mask of shape (n, n + m), for the constant of `hint_entries`; None. It
            cannot be traced.
        basis: Matrices of shape (k, n, n + m), for the constant of `structured`; None.
        samples: On an `OutputPlant`, how many the hint gives. None, the default, is as many as
            are needed.

    Returns:
        A `SharpConstant`.

    Raises:
        InputError: If both `entries` and `basis` are given, or `hint_a` does not apply.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> theory.sharp_constant(plant).logarithmic
        True
    """
    check_any_plant(plant)
    r = Range(1, strict=True).check("r", r)
    if plant.output_plant or samples is not None or algorithm == "hint_response":
        if algorithm not in ("hint_b", "hint_response") or entries is not None or basis is not None:
            raise InputError("On outputs the hint is about the response. Give only r and samples.")
        return from_rate(*hinted_rate(plant, samples), r)  # type: ignore[arg-type]
    check_plant(plant)
    check_algorithm(algorithm)
    assert isinstance(plant, Plant)
    basis = local.unknown_directions(plant, entries, basis)
    fitted: Block = "A" if algorithm == "hint_b" else "B"
    if is_traced(plant, basis, r):
        return _TRACED[fitted](plant, basis, r)
    if basis is None and algorithm == "hint_a":
        excitation_or_refuse(checked_optimum(plant).K)
    return Expansion(plant).of(fitted, basis, r)
