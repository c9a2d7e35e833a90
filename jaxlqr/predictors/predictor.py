"""A model of outputs, as a predictor: x̂' = F x̂ + G (y, u), and ŷ = C x̂.

For a plant and its Kalman gain L, that has F = A − LC and G = (L B). Its error is white under any
feedback. A fit takes it in the basis with FᵀF + CᵀC = I, where F is always stable, and moves it
only in directions that no change of basis gives. That is the output-normal form.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlqr._kernels.lanes import namespace, own_copy
from jaxlqr.linalg.factor import checked_cholesky
from jaxlqr.linalg.lyapunov import series
from jaxlqr.plants.outputs import filtered

_UNSEEN = 1e-12  # of a state that the output hardly shows


class Scales(NamedTuple):
    """The units of a fit. In them the innovation is standard, and each input is of size one."""

    root: Array  # of the innovation's covariance
    inverse: Array
    inputs: Array

    @property
    def inward(self) -> Array:
        """The matrix that takes (y, u) into these units."""
        return _diagonal_blocks(self.inverse, 1 / self.inputs)

    @property
    def outward(self) -> Array:
        """Its inverse."""
        return _diagonal_blocks(self.root, self.inputs)


def _diagonal_blocks(first: Array, diagonal: Array) -> Array:
    xp = namespace(first, diagonal)
    return xp.diag(xp.pad(diagonal, (len(first), 0))) + xp.pad(first, (0, len(diagonal)))


class Predictor(NamedTuple):
    """A predictor in any basis."""

    F: Array
    G: Array
    C: Array

    @property
    def model(self) -> Array:
        """The (A B) of its state (y, x̂)."""
        return namespace(self).asarray(filtered(*self))

    def inward(self, scales: Scales) -> "Predictor":
        """Return it in the units of a fit."""
        return Predictor(self.F, self.G @ scales.outward, scales.inverse @ self.C)

    def outward(self, scales: Scales) -> "Predictor":
        """Undo that."""
        return Predictor(self.F, self.G @ scales.inward, scales.root @ self.C)


class Normal(NamedTuple):
    """A predictor in output-normal form."""

    frame: Array  # orthogonal. Its first n columns are (F; C), and toward the others those turn.
    G: Array

    @property
    def predictor(self) -> Predictor:
        """The same, as (F, G, C)."""
        n = len(self.G)
        return Predictor(self.frame[:n, :n], self.G, self.frame[n:, :n])

    @property
    def turns(self) -> int:
        """The number of its first parameters, n p, which turn (F; C)."""
        return len(self.G) * (len(self.frame) - len(self.G))

    @property
    def size(self) -> int:
        """The number of its parameters: the turns, and then those of G."""
        return self.turns + self.G.size

    def nudged(self, step: Array) -> "Normal":
        """Return it after a step of its parameters, to first order."""
        n = len(self.G)
        turn = own_copy(step[: -self.G.size].reshape(-1, n), self.G)
        own, others = self.frame[:, :n], self.frame[:, n:]
        frame = namespace(self, step).hstack([own + others @ turn, others - own @ turn.T])
        return Normal(frame, self.G + step[-self.G.size :].reshape(self.G.shape))

    def moved(self, step: Array) -> "Normal":
        """Return it after a step of any length."""
        frame, G = self.nudged(step)
        return Normal(_orthonormal(frame), G)


def _orthonormal(X: Array) -> Array:
    return X @ checked_cholesky(X.T @ X).inverse.T


def basis_of(projector: Array, rank: int) -> Array:
    """Return an orthonormal basis of a projector's range.

    Rounding could flip an eigenvector, and with it the models that are drawn around a fit. This is
    the projection of fixed vectors, which are irregular so that no plant is orthogonal to them.
    """
    places = np.arange(1, len(projector) * rank + 1).reshape(-1, rank)
    return _orthonormal(_orthonormal(projector @ own_copy(np.sin(places**2), projector)))


def normal_form(model: Predictor) -> Normal:
    """Return a stable predictor in that form."""
    F, G, C = model
    xp = namespace(model)
    eye = xp.eye(len(F), dtype=F.dtype)
    seen = C.T @ C
    seen = series(F.T, seen + _UNSEEN * xp.trace(seen) * eye, careful=False).X
    root, inverse, _ = checked_cholesky(seen)
    own = xp.vstack([root.T @ F, C]) @ inverse.T
    others = basis_of(xp.eye(len(own), dtype=F.dtype) - own @ own.T, len(C))
    return Normal(_orthonormal(xp.hstack([own, others])), root.T @ G)
