"""Which modes an input can move and a cost can see. NumPy only, so nothing is compiled."""

import numpy as np

from jaxlqr._base.types import Matrix

_RANK_TOLERANCE = 1e-10  # of the largest singular value, below which one counts as zero
_CIRCLE_TOLERANCE = 1e-12  # a mode so near the unit circle counts as on it


def spectral_radius(F: Matrix) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(F)).max())


def is_stable(radius: float) -> bool:
    """Say whether a modulus is below one by more than rounding."""
    return radius < 1 - _CIRCLE_TOLERANCE


def unreachable_modes(A: Matrix, B: Matrix) -> list[complex]:
    """Return the eigenvalues on or outside the unit circle that B cannot move, largest first.

    This is the Popov–Belevitch–Hautus test, after scaling each state by how strongly the inputs
    reach it. That scale changes with a state's unit, so the verdict does not.
    """
    spread = np.abs(A) / (2 * max(spectral_radius(np.abs(A)), 1.0))
    strength = term = np.abs(B).sum(axis=1)
    for _ in range(len(A)):
        term = spread @ term
        strength = strength + term
    linked = strength > 0
    modes = list(np.linalg.eigvals(A[~linked][:, ~linked]))
    scale = strength[linked]
    A = A[linked][:, linked]
    # Along a long chain the scales span hundreds of decades, and would ruin the eigenvalues.
    candidates = np.linalg.eigvals(A)
    A = A * scale / scale[:, None]
    B = B[linked] / scale[:, None]
    B = B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    for mode in candidates:
        if not is_stable(abs(mode)):
            sizes = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), B]), compute_uv=False)
            modes += [mode] if sizes[-1] < _RANK_TOLERANCE * sizes[0] else []
    return sorted((complex(m) for m in modes if not is_stable(abs(m))), key=abs, reverse=True)


def unseen_modes(A: Matrix, Q: Matrix) -> list[complex]:
    """Return the eigenvalues on or outside the unit circle that cost nothing under Q."""
    size = np.sqrt(np.abs(np.diag(Q)))
    return unreachable_modes(A.T, Q / np.where(size > 0, size, 1))


def describe_mode(mode: complex) -> str:
    """Write an eigenvalue for a message."""
    if mode.imag == 0:
        return f"{mode.real:.6g}"
    return f"{mode.real:.6g} ± {abs(mode.imag):.6g}i (modulus {abs(mode):.6g})"
