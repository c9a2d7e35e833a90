"""All that a controller learns from: sums of products of states and inputs."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlqr._base.record import Record
from jaxlqr._base.types import Matrix, Real
from jaxlqr._compile.chunks import program
from jaxlqr._kernels.lanes import namespace, traced_once
from jaxlqr.linalg.factor import diagonal_of
from jaxlqr.linalg.ridge import solve_ridge


def lift(K: Array) -> Array:
    """Return the T for which (x, K x + v) = T (x, v). Its inverse is lift(−K)."""
    m, n = K.shape
    return namespace(K).eye(n + m, dtype=K.dtype) + namespace(K).pad(K, ((n, 0), (0, m)))


class Fit(Record, unpacks=4):
    """A ridge fit. W = Σzzᵀ + λI for z = (x, u).

    Attributes:
        model: (Â B̂), of shape (n, n + m).
        root: The Cholesky factor L of W.
        whitener: L⁻¹, which serves as W^−½: L⁻ᵀL⁻¹ = W⁻¹.
        ok: False if W is singular to rounding.

    Example:
        >>> controllers.Sums.empty(1, 1, float).fit(1.0, jnp.array([[0.5, 1.0]])).model.tolist()
        [[0.5, 1.0]]
    """

    model: Array
    root: Array
    whitener: Array
    ok: Array

    @property
    def log_det(self) -> Array:
        """log det W."""
        return 2 * namespace(self.root).log(diagonal_of(self.root)).sum()


class Sums(Record, unpacks=4):
    """Sums over the steps so far, held in the coordinates y = (x, u − gain·x).

    Without exploration u is almost K x, so Σzzᵀ is almost singular: after 10¹⁵ steps all that is
    known about B lies below its rounding. Around the gain being played, nothing cancels.

    Attributes:
        steps: The number of steps.
        gain: The gain of these coordinates.
        gram: Σ y yᵀ. The property `zz` gives Σ z zᵀ, for z = (x, u).
        cross: Σ x[t+1] yᵀ. The property `next_z` gives Σ x[t+1] zᵀ.

    Example:
        >>> controllers.Sums.empty(2, 1, float).zz.shape
        (3, 3)
    """

    steps: Array
    gain: Array
    gram: Array  # Σ y yᵀ
    cross: Array  # Σ x[t+1] yᵀ

    @classmethod
    def empty(cls, n: int, m: int, dtype: DTypeLike) -> Self:
        """Return the sums of no data."""
        shapes = (), (m, n), (n + m, n + m), (n, n + m)
        return cls(*(jnp.zeros(shape, dtype) for shape in shapes))

    def around(self, gain: Matrix) -> Self:
        """Return the same data in the coordinates of another gain."""
        T = lift(self.gain - gain)
        return self._replace(gain=gain, gram=T @ self.gram @ T.T, cross=self.cross @ T.T)

    def plus(self, steps: Array | int, gram: Array, cross: Array) -> Self:
        """Add data that is in the same coordinates."""
        return self._replace(
            steps=self.steps + steps, gram=self.gram + gram, cross=self.cross + cross
        )

    def after_step(self, x: Array, u: Array, next_x: Array) -> Self:
        """Add one step. NumPy values stay in NumPy."""
        xp: Any = np if type(x) is type(u) is type(self.gain) is np.ndarray else jnp
        y = xp.concatenate((x, u - self.gain @ x))
        return self.plus(1, y[:, None] * y, next_x[:, None] * y)

    @property
    def zz(self) -> Array:
        """Σ z zᵀ, for z = (x, u)."""
        return lift(self.gain) @ self.gram @ lift(self.gain).T

    @property
    def next_z(self) -> Array:
        """Σ x[t+1] zᵀ."""
        return self.cross @ lift(self.gain).T

    def fit(self, ridge: Real, prior: Array) -> Fit:
        """Minimise Σ‖x[t+1] − Θz‖² + ridge ‖Θ − prior‖² over Θ = (A B)."""
        return _fit(self, ridge, prior)

    def refit(self, model: Array, free: slice, ridge: Real, prior: Array) -> tuple[Array, Array]:
        """Fit the columns `free` of a model again, holding the rest. Return it, and a flag."""
        zz = self.zz
        held = model.at[:, free].set(0)
        gram = zz[free, free]
        penalty = ridge * jnp.eye(len(gram), dtype=gram.dtype)
        block, factors = solve_ridge(
            gram, (self.next_z - held @ zz)[:, free], penalty, prior[:, free]
        )
        return model.at[:, free].set(block), factors.ok


@program
@traced_once
def _fit(sums: Sums, ridge: Real, prior: Array) -> Fit:
    T = lift(sums.gain)
    inverse = lift(-sums.gain)
    penalty = jnp.asarray(ridge, T.dtype) * inverse @ inverse.T
    model, (root, whitener, ok) = solve_ridge(sums.gram, sums.cross, penalty, prior @ T)
    return Fit(model @ inverse, T @ root, whitener @ inverse, ok)
