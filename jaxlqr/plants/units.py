"""Natural units: coordinates in which the noise is I, and inputs cost what the noise does.

With Σw = L Lᵀ, q = tr(Q Σw)/n and R/q = D Dᵀ, they are x̃ = L⁻¹x and ũ = Dᵀu.

A singular Σw has no such L. Each state is then measured by its own noise, or if it has none by
the size at which it costs q. Costs there are those of Q + K0ᵀRK0, since Q alone often leaves a
state, or all the noise, free of charge.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlqr._base.types import Matrix
from jaxlqr._kernels.lanes import namespace
from jaxlqr.linalg.factor import covariance_root, diagonal_of


class Units(NamedTuple):
    """The maps between a controller's coordinates and the user's: z = outward·z̃, z = (x, u)."""

    outward: Matrix
    inward: Matrix

    def _convert(self, X: Matrix, rows: slice, columns: slice, back: bool) -> Matrix:
        left, right = self if back else self[::-1]
        return left[rows, rows] @ X @ right[columns, columns]

    def gain(self, K: Matrix, *, back: bool = False) -> Matrix:
        """Return a gain in the controller's coordinates, or with `back` in the user's."""
        return self._convert(K, slice(K.shape[1], None), slice(K.shape[1]), back)

    def model(self, X: Matrix, columns: slice = slice(None), *, back: bool = False) -> Matrix:
        """Likewise for these columns of a model (A B)."""
        return self._convert(X, slice(X.shape[-2]), columns, back)

    def weight(self, X: Matrix, part: slice) -> Matrix:
        """Return the weight of a cost on this part of z, in the controller's coordinates."""
        moved = self.outward[part, part].T @ X @ self.outward[part, part]
        return (moved + moved.T) / 2


def given_units(size: int, like: Matrix) -> Units:
    """Return the user's own units."""
    eye = namespace(like).eye(size, dtype=like.dtype)
    return Units(eye, eye)


def _diagonal_blocks(xp: Any, X: Matrix, Y: Matrix) -> Matrix:
    corner = xp.zeros((len(X), len(Y)), X.dtype)
    return xp.vstack([xp.hstack([X, corner]), xp.hstack([corner.T, Y])])


def is_regular(covariance: Matrix) -> Any:
    """Say whether each state has noise of its own, beyond rounding, whatever its unit."""
    root = covariance_root(covariance).root
    floor = max(1e-10, 100 * len(root) * float(np.finfo(covariance.dtype).eps))
    return (diagonal_of(root) ** 2 > floor * diagonal_of(covariance)).all()


def _scales(Q: Matrix, R: Matrix, covariance: Matrix, K0: Matrix) -> tuple[Any, Any]:
    """Return q, and the states' variances for a singular Σw. They are zero where nothing tells."""
    xp = namespace(Q, R, covariance, K0)
    n = len(Q)
    charged = Q + K0.T @ R @ K0
    q = xp.sum(Q * covariance) / n
    costs = xp.diag(charged)
    noise = xp.diag(covariance)
    q = xp.where(is_regular(covariance) & (q > 0), q, xp.sum(charged * covariance) / n)
    return q, xp.where(noise > 0, noise, xp.where(costs > 0, q, 0) / xp.where(costs > 0, costs, 1))


def natural_units(Q: Matrix, R: Matrix, covariance: Matrix, K0: Matrix) -> Units:
    """Return the natural units, from what a controller knows. See also `unscaled`."""
    xp = namespace(Q, R, covariance, K0)
    q, variances = _scales(Q, R, covariance, K0)
    spread = xp.where(
        is_regular(covariance), covariance, xp.diag(xp.where(variances > 0, variances, 1))
    )
    states = covariance_root(spread)
    inputs = covariance_root(R / xp.where(q > 0, q, xp.trace(R) / len(R)))
    return Units(
        _diagonal_blocks(xp, states.root, inputs.inverse.T),
        _diagonal_blocks(xp, states.inverse, inputs.root.T),
    )


def unscaled(Q: Matrix, R: Matrix, covariance: Matrix, K0: Matrix) -> list[str]:
    """Name what keeps its given unit, since neither the noise, the cost nor K0 gives it one."""
    q, variances = _scales(Q, R, covariance, K0)
    return [f"state {i}" for i in np.flatnonzero(variances <= 0)] + ["the input"] * bool(q <= 0)
