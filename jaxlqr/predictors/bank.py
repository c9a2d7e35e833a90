"""The filters through which a learner sees the past of y and u.

The best predictor of y is a filter of that past with n poles. Each signal is passed through a
cascade of all-pass sections that has each of the last fitted poles k times (an orthonormal basis,
after Takenaka and Malmquist). That spans the fitted predictor, and misses one that is δ away only
by δᵏ, however slow it is. A window of lags would need 14/(1 − ρ).

The sections are lattices, made from the characteristic polynomial. So no eigenvalue is computed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxlqr._base.types import Matrix, Real, Vector
from jaxlqr._kernels.lanes import if_any, namespace, own_copy
from jaxlqr.linalg.factor import invert

_MOST_REPEATS = 4
_AFFORDABLE = 48  # states of a bank. A leap's time grows as their cube.
_SHORTEST = 6  # states for each signal, so that a missing state can show
_TIME_SCALES = 1.0, 0.005  # the range of 1 − pole, where nothing is known
_DOUBLINGS = 28  # of a series, which take it past a pole that is 1e-7 from the circle
_SHARPEST = 1 - 1e-7  # reflection


class Bank(NamedTuple):
    """Filters whose states are a learner's regressors. They do not act on the plant.

    Each output and each input z has a copy of s' = A s + B z, and so a row of `state`.
    """

    A: Array
    B: Array
    state: Array
    steps: Real
    gram: Array  # Σ r rᵀ, for r = (s, y): all the states, and the output that they predict

    def after_step(self, y: Vector, u: Vector, next_y: Vector) -> "Bank":
        """Take one step, and add it to the sums. NumPy values stay in NumPy."""
        xp = namespace(self.state, y, u)
        state = self.state @ self.A.T + xp.concatenate((y, u))[:, None] * self.B
        r = xp.concatenate((state.ravel(), next_y))
        return Bank(self.A, self.B, state, self.steps + 1, self.gram + r[:, None] * r)


def repeats(order: int, signals: int) -> int:
    """Return how often the bank has each pole: four times if that is cheap, and twice at least."""
    return max(min(_MOST_REPEATS, _AFFORDABLE // (order * signals)), 2, -(-_SHORTEST // order))


def _characteristic(F: Array) -> Array:
    """Return the coefficients of det(zI − F), the highest first, by Faddeev and LeVerrier."""
    eye = jnp.eye(len(F), dtype=F.dtype)

    def next_one(M: Array, k: Array) -> tuple[Array, Array]:
        coefficient = -jnp.sum(F * M.T) / k
        return F @ M + coefficient * eye, coefficient

    _, lower = lax.scan(next_one, eye, jnp.arange(1, len(F) + 1, dtype=F.dtype))
    return jnp.append(1, lower)


def _lattice(polynomial: Array) -> Array:
    """Return the orthogonal (D C; B A) of an all-pass filter with these poles."""
    size = len(polynomial)
    places = jnp.arange(size)
    eye = jnp.eye(size, dtype=polynomial.dtype)

    def add_section(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        a, system = carry
        degree = size - 1 - k
        reflection = jnp.clip(a[degree] / a[0], -_SHARPEST, _SHARPEST)
        a = jnp.where(places < degree, a - reflection * a[degree - places], 0)
        pair = own_copy(jnp.stack([eye[k], eye[k + 1]]), a)
        passed = jnp.sqrt(1 - reflection**2)
        turn = jnp.array([[reflection - 1, passed], [passed, -reflection - 1]])
        return (a / a[0], system + system @ pair.T @ turn @ pair), None

    first = polynomial, eye
    return lax.scan(add_section, first, jnp.arange(size - 1))[0][1]


def _section(F: Array) -> tuple[Array, Array, Array, Array]:
    """Return the (A, B, C, D) of the all-pass filter that has the poles of a stable F."""
    # Slow poles crowd near one, where a polynomial cannot tell them apart. So the map
    # (z − a)/(1 − az) of the unit disc to itself spreads them first, and is undone at the end.
    eye = jnp.eye(len(F), dtype=F.dtype)
    a = jnp.clip(jnp.trace(F) / len(F), -_SHARPEST, _SHARPEST)
    spread = _lattice(_characteristic((F - a * eye) @ invert(eye - a * F)))
    D, C, B, A = spread[0, 0], spread[0, 1:], spread[1:, 0], spread[1:, 1:]
    inverse, scale = invert(eye + a * A), jnp.sqrt(1 - a**2)
    return (
        (A + a * eye) @ inverse,
        scale * inverse @ B,
        scale * C @ inverse,
        D - a * C @ inverse @ B,
    )


def _cascade(poles: Array) -> tuple[Array, Array]:
    """Return the (A, B) with A Aᵀ + B Bᵀ = I that has the poles of each of several matrices."""
    sections = jax.vmap(_section)(poles)
    A, B, C, D = (part[0] for part in sections)
    for own_A, own_B, own_C, own_D in zip(*(part[1:] for part in sections), strict=True):
        A = jnp.block([[A, jnp.zeros((len(A), len(own_A)), A.dtype)], [jnp.outer(own_B, C), own_A]])
        B, C, D = jnp.append(B, own_B * D), jnp.append(own_D * C, own_C), own_D * D
    return A, B


def ladder(sections: int, order: int) -> np.ndarray:
    """Return poles for every time scale from a few steps to a hundred, as diagonal matrices."""
    poles = 1 - np.geomspace(*_TIME_SCALES, sections * order + 2)[1:-1]
    return poles.reshape(order, sections).T[:, :, None] * np.eye(order)


def expansion(F: Matrix, bank: Bank) -> Array:
    """Return Σ Fᵏ ⊗ AᵏB: the filter (zI − F)⁻¹ in terms of a signal's states, on a last axis."""
    n, d = len(F), len(bank.A)
    xp = namespace(F, bank.A)
    least = np.finfo(F.dtype).eps ** 2

    def is_left(F: Array, A: Array, _: Array) -> Array:
        return (F**2).sum() * (A**2).sum() > least

    def doubled(F: Array, A: Array, total: Array) -> tuple[Array, ...]:
        moved = (F @ total.reshape(n, n * d)).reshape(n * n, d) @ A.T
        return F @ F, A @ A, total + moved.reshape(n, n, d)

    def turn(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        return if_any(is_left(*carry), lambda: doubled(*carry), carry)

    carry: tuple[Any, ...] = F, bank.A, xp.eye(n, dtype=F.dtype)[:, :, None] * bank.B
    if xp is jnp:
        return jax.checkpoint(lambda first: lax.fori_loop(0, _DOUBLINGS, turn, first)[2])(carry)
    for _ in range(_DOUBLINGS):
        if not is_left(*carry):
            break
        carry = doubled(*carry)
    return carry[2]


def empty(order: int, p: int, m: int, F: Array | None = None) -> Bank:
    """Return a bank before any step. Its poles are F's, or else for every time scale."""
    count = repeats(order, p + m)
    A, B = _cascade(jnp.asarray(ladder(count, order)) if F is None else jnp.stack([F] * count))
    size = (p + m) * len(A) + p
    state, gram = jnp.zeros((p + m, len(A)), A.dtype), jnp.zeros((size, size), A.dtype)
    return Bank(A, B, state, jnp.zeros((), A.dtype), gram)


def with_poles(bank: Bank, F: Array, kept: Real, is_sure: Array) -> Bank:
    """Return a bank with other poles, and with what the old one knew of its states and its sums.

    So nothing has to settle, and the data of all epochs add up. They get the weight `kept`.
    A fit can hardly move far from its bank. So until it `is_sure`, the bank has its poles only
    twice, and the rest for every time scale.
    """
    spare = jnp.where(is_sure, F, ladder(len(bank.A) // len(F) - 2, len(F)))
    A, B = _cascade(jnp.concatenate([jnp.stack([F, F]), spare]))
    overlap = jnp.einsum("ijb,j->ib", expansion(A, bank), B)
    outputs = jnp.eye(len(bank.gram) - bank.state.size, dtype=F.dtype)
    onto = block_diag(*[overlap] * len(bank.state), outputs)
    return Bank(A, B, bank.state @ overlap.T, kept * bank.steps, kept * onto @ bank.gram @ onto.T)
