"""All that a controller learns from: sums of products of states and inputs."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlqr._base.record import Record
from jaxlqr._base.types import Matrix, Real, Vector
from jaxlqr._compile.chunks import program
from jaxlqr._kernels.lanes import namespace, own_copy, traced_once
from jaxlqr.linalg.factor import diagonal_of
from jaxlqr.linalg.ridge import solve_ridge


def lift(K: Matrix) -> Array:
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


class Means(NamedTuple):
    """The means about which sums are taken, where a load or a target adds a constant to the fit."""

    steps: Real
    y: Vector
    next_x: Vector
    target: Vector


def centred(gram: Array, cross: Array, size: Real, origin: Means) -> tuple[Array, Array, Means]:
    """Return sums about their means, given those of (x, size, v) and x' about some origin."""
    n = len(cross)
    own = np.r_[:n, n + 1 : len(gram)]
    weight = jnp.where(gram[n, n] > 0, gram[n, n], 1)
    y, next_x = gram[own, n] / weight, cross[:, n] / weight
    means = origin._replace(y=origin.y + size * y, next_x=origin.next_x + size * next_x)
    centred_gram = gram[np.ix_(own, own)] - weight * jnp.outer(y, y)
    return centred_gram, cross[:, own] - weight * jnp.outer(next_x, y), means


class Sums(Record, unpacks=4):
    """Sums over the steps so far, held in the coordinates y = (x, u − gain·x).

    Without exploration u is almost K x, so Σzzᵀ is almost singular: after 10¹⁵ steps all that is
    known about B lies below its rounding. Around the gain being played, nothing cancels.

    Under a load or a target they are taken about their means. A fit of (A B) is then that of
    x' = A x + B u + d, and `load(model)` gives d.

    Attributes:
        steps: The number of steps.
        gain: The gain of these coordinates.
        gram: Σ y yᵀ. The property `zz` gives Σ z zᵀ, for z = (x, u).
        cross: Σ x[t+1] yᵀ. The property `next_z` gives Σ x[t+1] zᵀ.
        means: Those means, or None on a plant with no load and no target.

    Example:
        >>> controllers.Sums.empty(2, 1, float).zz.shape
        (3, 3)
    """

    steps: Array
    gain: Array
    gram: Array  # Σ y yᵀ
    cross: Array  # Σ x[t+1] yᵀ
    means: Means | None = None

    @classmethod
    def empty(cls, n: int, m: int, dtype: DTypeLike) -> Self:
        """Return the sums of no data."""
        shapes = (), (m, n), (n + m, n + m), (n, n + m)
        steps, gain, gram, cross = (jnp.zeros(shape, dtype) for shape in shapes)
        return cls(steps, gain, gram, cross)

    def around(self, gain: Matrix) -> Self:
        """Return the same data in the coordinates of another gain."""
        T = lift(self.gain - gain)
        means = self.means and self.means._replace(y=T @ self.means.y)
        gram = T @ self.gram @ T.T
        return self._replace(gain=gain, gram=gram, cross=self.cross @ T.T, means=means)

    def plus(self, steps: Real, gram: Real, cross: Real, means: Means | None = None) -> Self:
        """Add data that is in the same coordinates, and is taken about these means."""
        own = self.means
        if own and means:  # Chan, Golub and LeVeque's update
            total = own.steps + means.steps
            share = means.steps / (total + (total == 0))
            y, next_x, target = (new - old for new, old in zip(means[1:], own[1:], strict=True))
            gram = gram + own.steps * share * y[:, None] * y
            cross = cross + own.steps * share * next_x[:, None] * y
            moved = own.y + share * y, own.next_x + share * next_x, own.target + share * target
            own = Means(total, *moved)
        return self._replace(
            steps=self.steps + steps, gram=self.gram + gram, cross=self.cross + cross, means=own
        )

    def weighed(self, weight: Real) -> tuple[Real, Matrix, Matrix, Means | None]:
        """Return the arguments of `plus` that add these data with a weight."""
        means = self.means and self.means._replace(steps=weight * self.means.steps)
        return weight * self.steps, weight * self.gram, weight * self.cross, means

    def load(self, model: Matrix) -> Vector:
        """Return the constant d that fits the data best in x' = model·(x, u) + d."""
        if self.means is None:
            return jnp.zeros(len(model), model.dtype)
        return self.means.next_x - model @ (lift(self.gain) @ self.means.y)

    def after_step(
        self, x: Vector, u: Vector, next_x: Vector, target: Vector | None = None
    ) -> Self:
        """Add one step. NumPy values stay in NumPy."""
        xp: Any = np if type(x) is type(u) is type(self.gain) is np.ndarray else jnp
        y = xp.concatenate((x, u - self.gain @ x))
        if self.means is not None:
            one = xp.ones_like(self.steps)
            return self.plus(1, 0, 0, Means(one, y, next_x, 0 * x if target is None else target))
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
        return _fit(self._replace(means=None), ridge, prior)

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
    prior = own_copy(prior, sums.gram)
    T = lift(sums.gain)
    inverse = lift(-sums.gain)
    penalty = jnp.asarray(ridge, T.dtype) * inverse @ inverse.T
    model, (root, whitener, ok) = solve_ridge(sums.gram, sums.cross, penalty, prior @ T)
    return Fit(model @ inverse, T @ root, whitener @ inverse, ok)
