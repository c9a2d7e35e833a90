"""Robust synthesis (Dean, Mania, Matni, Recht and Tu 2018), in its static form.

at each update:
    bound the fit's errors: ‖Â − A‖₂ ≤ ε_A and ‖B̂ − B‖₂ ≤ ε_B
    K = the gain of least guaranteed cost for all models within those bounds
    play K, and explore
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr import hints
from jaxlqr._base.node import NONNEGATIVE, Range, real, select
from jaxlqr._base.types import Real
from jaxlqr._kernels.lanes import if_any, own_copy
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.exploring import Exploring
from jaxlqr.linalg.factor import cholesky, safe_sqrt
from jaxlqr.linalg.riccati import riccati_of_model
from jaxlqr.linalg.ridge import solve_definite
from jaxlqr.linalg.spectral import largest_eigenvalue

_ITERATIONS = 200  # at most. A seed that has converged skips the rest.
_RAMP = 50  # iterations over which the errors rise to their size
_EDGE = 1e-6  # keeps the split between the two errors off 0 and 1
_SETTLED = 1e-3  # a last step that is shorter, relatively, has found the gain


class _Iterate(NamedTuple):
    X: Array
    P: Array
    K: Array
    alpha: Array
    feasible: Array
    moved: Array  # relatively, in the last step


def _inverse(X: Array) -> tuple[Array, Array]:
    _, half, ok = cholesky(X)
    return half.T @ half, ok


def robust_gain(model: Array, known: Known, errors: Array, gamma: Real) -> tuple[Array, Array]:
    """Solve the synthesis problem by iterating its optimality conditions. Say if a gain was found.

    `errors` bound ‖Â − A‖₂ and ‖B̂ − B‖₂. They are ramped up from zero, where the gain is Riccati's.
    """
    A, B = jnp.split(model, [len(model)], axis=1)
    R = known.R
    eye = jnp.eye(len(A), dtype=A.dtype)
    eps = jnp.finfo(A.dtype).eps

    cross = own_copy(known.cross, A)

    def change(new: Array, old: Array) -> Array:
        return jnp.abs(new - old).max() / (jnp.abs(old).max() + eps)

    def step(i: Array, last: _Iterate) -> _Iterate:
        X = last.X
        P = last.P
        K = last.K
        alpha = last.alpha
        ramp = jnp.minimum((i + 1) / _RAMP, 1).astype(A.dtype)
        a, b = ramp * (errors / gamma) ** 2 / jnp.stack([alpha, 1 - alpha])
        F = A + B @ K
        inverse = _inverse(X)[0]
        Y, feasible = _inverse(inverse - a * eye - b * K.T @ K)
        FY = F @ Y
        BtP = B.T @ P
        N = FY.T @ P @ FY

        inputs = jnp.eye(len(R), dtype=A.dtype)
        system = jnp.kron(R, X) + jnp.kron(BtP @ B, Y) + b * jnp.kron(inputs, N)
        gain, solved = solve_definite(system, -(BtP @ A @ Y + cross.T @ X).ravel())
        of_A, of_B = errors * safe_sqrt(jnp.stack([jnp.trace(N), jnp.sum(K * (K @ N))]))
        share = jnp.clip(of_A / jnp.where(of_A + of_B > 0, of_A + of_B, 1), _EDGE, 1 - _EDGE)

        next_X = eye + FY @ F.T
        next_K = (K + gain.reshape(K.shape)) / 2
        next_P = known.under(K) + inverse @ N @ inverse
        feasible &= solved & (jnp.abs(next_X).max() < 1 / eps)
        onward = _Iterate(
            X=(next_X + next_X.T) / 2,
            P=(next_P + next_P.T) / 2,
            K=next_K,
            alpha=(alpha + share) / 2,
            feasible=feasible,
            moved=lax.stop_gradient(jnp.maximum(change(next_X, X), change(next_K, K))),
        )
        return select(feasible, onward, last._replace(feasible=feasible))

    def unless_done(i: Array, last: _Iterate) -> _Iterate:
        busy = last.feasible & ((i <= _RAMP) | (last.moved > eps**0.7))
        return if_any(busy, lambda: select(busy, step(i, last), last), last)

    P, K, ok, _ = riccati_of_model(model, known.joint)
    half = jnp.array(0.5, A.dtype)
    found = lax.fori_loop(0, _ITERATIONS, unless_done, _Iterate(eye, P, K, half, ok, half))
    return found.K, found.feasible & (found.moved < _SETTLED)


class Robust(Exploring):
    """Play the gain of least guaranteed cost for all models near the fit, and explore.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        margin: ε_A = `margin` σ √(n tr (W⁻¹)_xx), and ε_B likewise; 0.3.
        gamma: The small-gain level; 0.999.
        oracle: A hint about (A B). The bounds are then the true errors, as it tells them; None.

    Example:
        >>> controllers.robust([[-0.4]], margin=0.1).gamma
        0.999
    """

    _: KW_ONLY
    decay: Real = real(NONNEGATIVE, default=1 / 6)
    margin: Real = real(NONNEGATIVE, default=0.3)
    gamma: Real = real(Range(0, 1, strict=True), default=0.999)
    oracle: hints.Hint | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.oracle is not None:
            self._set(oracle=hints.as_hint("oracle", self.oracle))

    def choose(self, fit: Fit, view: View) -> Choice:
        n = len(fit.model)
        if self.oracle is None:
            parts = jnp.split(self.margin * view.known.sigma * fit.whitener, [n], axis=1)
            squares = [n * jnp.sum(part**2) for part in parts]
        else:
            parts = jnp.split(view.ask(self.oracle, "AB", fit.model) - fit.model, [n], axis=1)
            squares = [largest_eigenvalue(part.T @ part) for part in parts]
        K, ok = robust_gain(fit.model, view.known, safe_sqrt(jnp.stack(squares)), self.gamma)
        return Choice(K, fit.model, ok, self._explore(view))
