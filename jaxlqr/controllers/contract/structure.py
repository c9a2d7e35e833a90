"""Models that are linear in a few parameters, (A B) = Θ₀ + Σ θₖ Φₖ, and what data say of those."""

import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr._kernels.lanes import continuous, namespace
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.linalg.spectral import has_independent_rows
from jaxlqr.plants.units import is_regular

_QUIET = 1e-7  # the variance, relative to the others, that a direction with no noise is weighed by


def as_mask(entries: ArrayLike, n: int, m: int) -> np.ndarray:
    """Return a mask over (A B), given truth values."""
    try:
        mask = np.asarray(entries)
    except (ValueError, TypeError):
        raise InputError("entries must be a concrete rectangle of True and False.") from None
    if not (mask.dtype == bool or (mask.dtype.kind in "iu" and np.isin(mask, (0, 1)).all())):
        raise InputError(
            f"entries must hold True where (A B) is hinted and False elsewhere, but it holds "
            f"{mask.dtype} values. The hint gives the numbers."
        )
    checks.check_shape("entries", np.atleast_2d(mask), (n, n + m), "it is a mask over (A B)")
    return np.atleast_2d(mask).astype(bool)


def as_basis(basis: ArrayLike, n: int, m: int) -> Matrix:
    """Return linearly independent matrices Φₖ, stacked."""
    basis = checks.array("basis", basis)
    basis = basis.reshape(-1, n, n + m) if not basis.size or basis.shape == (n, n + m) else basis
    checks.check_shape(
        "basis",
        basis,
        (len(basis) if basis.ndim == 3 else 1, n, n + m),
        "it lists matrices shaped as (A B)",
    )
    if not checks.is_traced(basis) and len(basis):
        flat = basis.reshape(len(basis), -1)
        for axis in 0, 1:  # neither the entries' units nor the parameters' matter
            flat = flat / np.maximum(np.abs(flat).max(axis, keepdims=True), 1e-300)
        pivots = np.pad(np.abs(np.diag(np.linalg.qr(flat.T, "r"))), (0, len(basis)))[: len(basis)]
        for k in np.flatnonzero(pivots < 1e-10)[:1]:
            raise InputError(
                f"The basis is linearly dependent: basis[{k}] is zero, or a combination of those "
                "before it. Leave it out."
            )
    return basis


def free_basis(mask: np.ndarray) -> np.ndarray:
    """Return a basis matrix for each entry that a mask leaves free."""
    free = np.flatnonzero(~mask)
    return (free[:, None] == np.arange(mask.size)).reshape(-1, *mask.shape).astype(float)


@continuous
def precision(covariance: Matrix) -> Matrix:
    """Return Σw⁻¹, by which errors are weighed. A direction with no noise weighs very much."""
    xp = namespace(covariance)
    variances = xp.where(xp.diag(covariance) > 0, xp.diag(covariance), xp.diag(covariance).mean())
    floor = xp.where(is_regular(covariance), 0, _QUIET * variances)
    inverse = covariance_root(covariance + xp.diag(floor)).inverse
    return inverse.T @ inverse


def information(basis: Matrix, weight: Matrix, moments: Matrix) -> Matrix:
    """Return Iₖₗ = tr(Φₖᵀ weight Φₗ moments)."""
    return namespace(basis, moments).tensordot(weight @ basis, basis @ moments, ((1, 2), (1, 2)))


def least_excitation(K: Matrix) -> float:
    """Return μ*, the least eigenvalue of K Kᵀ, or zero if it is singular to rounding."""
    if not has_independent_rows(np.asarray(K, np.float64)):
        return 0.0
    return float(np.linalg.svd(K, compute_uv=False)[-1] ** 2)
