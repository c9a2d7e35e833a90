"""Robust synthesis (Dean, Mania, Matni, Recht and Tu 2018), in its static form."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr import hints
from jaxlqr.controllers.base import Known, View
from jaxlqr.controllers.certainty import Exploring
from jaxlqr.controllers.learner import Choice, solve_model
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.checks import Real
from jaxlqr.core.lanes import if_any
from jaxlqr.core.node import NONNEGATIVE, Range, real, select
from jaxlqr.linalg.factor import cholesky, safe_sqrt
from jaxlqr.linalg.ridge import solve_definite
from jaxlqr.linalg.spectral import largest_eigenvalue

_ITERATIONS, _RAMP = 200, 50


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
    (A, B), (Q, R, _) = jnp.split(model, [len(model)], axis=1), known
    eye, eps = jnp.eye(len(A), dtype=A.dtype), jnp.finfo(A.dtype).eps

    def step(i: Array, last: _Iterate) -> _Iterate:
        X, P, K, alpha, *_ = last
        a, b = (
            jnp.minimum((i + 1) / _RAMP, 1).astype(A.dtype)
            * (errors / gamma) ** 2
            / jnp.stack([alpha, 1 - alpha])
        )
        F, inverse = A + B @ K, _inverse(X)[0]
        Y, feasible = _inverse(inverse - a * eye - b * K.T @ K)
        N, BtP = (FY := F @ Y).T @ P @ FY, B.T @ P
        system = (
            jnp.kron(R, X) + jnp.kron(BtP @ B, Y) + b * jnp.kron(jnp.eye(len(R), dtype=A.dtype), N)
        )
        gain, solved = solve_definite(system, -(BtP @ A @ Y).ravel())
        p, q = errors * safe_sqrt(jnp.stack([jnp.trace(N), jnp.sum(K * (K @ N))]))
        share = jnp.clip(p / jnp.where(p + q > 0, p + q, 1), 1e-6, 1 - 1e-6)
        new = (
            eye + FY @ F.T,
            Q + K.T @ R @ K + inverse @ N @ inverse,
            (K + gain.reshape(K.shape)) / 2,
        )
        moved = jnp.maximum(
            *(
                jnp.abs(u - v).max() / (jnp.abs(v).max() + eps)
                for u, v in zip(new[::2], (X, K), strict=True)
            )
        )
        feasible &= solved & (jnp.abs(new[0]).max() < 1 / eps)
        onward = _Iterate(
            (new[0] + new[0].T) / 2,
            (new[1] + new[1].T) / 2,
            new[2],
            (alpha + share) / 2,
            feasible,
            lax.stop_gradient(moved),
        )
        return select(feasible, onward, last._replace(feasible=feasible))

    def unless_done(i: Array, last: _Iterate) -> _Iterate:
        busy = last.feasible & ((i <= _RAMP) | (last.moved > eps**0.7))
        return if_any(busy, lambda: select(busy, step(i, last), last), last)

    P, K, ok, _ = solve_model(model, known)
    half = jnp.array(0.5, A.dtype)
    found = lax.fori_loop(0, _ITERATIONS, unless_done, _Iterate(eye, P, K, half, ok, half))
    return found.K, found.feasible & (found.moved < 1e-3)


class Robust(Exploring):
    """Play the gain of least guaranteed cost for all models within ε_A and ε_B of the fit.

    ε_A = `margin` σ √(n tr (W⁻¹)_xx), and ε_B likewise; or they are the true errors, if an `oracle`
    hint about (A B) tells them. `gamma` is the small-gain level.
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
