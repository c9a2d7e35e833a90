"""Least-squares policy iteration (Krauth, Tu and Recht 2019). It fits no model.

Source: "Finite-time Analysis of Approximate Policy Iteration for the Linear Quadratic Regulator".

    at each step: play u = K x + noise, and add φ = svec(z zᵀ), for z = (x, u), to the sums
    at each update, for some rounds, on all the data:
        solve Σ φ (φ − φ(x', K x') + f)ᵀ q = Σ φ·cost, where f = svec([I; K] Σw [I; K]ᵀ)
        G = smat(q), with its eigenvalues raised to the least of the cost's
        K = −G_uu⁻¹ G_ux

The authors' code adds up to three more rounds as the data grow. Ours keeps `rounds`.
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr import schedules
from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import NONNEGATIVE, real, select, static
from jaxlqr._base.types import Real
from jaxlqr._kernels.lanes import own_copy
from jaxlqr.controllers.contract.controller import Traits, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.stepwise import Seen, Stepwise
from jaxlqr.controllers.contract.sums import lift
from jaxlqr.linalg.factor import cholesky, diagonal_of, invert, is_definite
from jaxlqr.linalg.spectral import largest_eigenvalue, positive_root

_LARGEST = 20  # n + m. The sums grow as its fourth power.


class _Moments(NamedTuple):
    gram: Array  # Σ φ φᵀ
    onward: Array  # Σ φ ⊗ (x' x'ᵀ − Σw)
    cost: Array  # Σ φ·cost


class _State(NamedTuple):
    moments: _Moments
    gain: Array
    exploration: Real
    error: Array  # x − r at the last step


def _basis(size: int) -> np.ndarray:
    """Return an orthonormal basis of the symmetric matrices. svec(X) is X's coordinates in it."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    places = np.arange(len(rows))
    basis[places, rows, columns] = basis[places, columns, rows] = np.where(
        rows == columns, 1, 0.5**0.5
    )
    return basis


def _features(z: Array) -> Array:
    """Return svec(z zᵀ)."""
    rows = (
        z[k] * z[k:] * np.r_[1, [2**0.5] * (len(z) - k - 1)].astype(z.dtype) for k in range(len(z))
    )
    return jnp.concatenate(list(rows))


def _improved(gain: Array, moments: _Moments, floor: Array) -> Array:
    """Return the gain that is greedy for the fitted Q-function of this one."""
    m, n = gain.shape
    basis = own_copy(jnp.asarray(_basis(n + m), gain.dtype), gain)
    to_z = lift(gain)[:, :n]
    system = moments.gram - jnp.einsum("kab,lab->kl", moments.onward, to_z.T @ basis @ to_z)
    scale = diagonal_of(moments.gram) ** -0.5
    q = scale * (invert(scale[:, None] * system * scale) @ (scale * moments.cost))
    least = floor * jnp.eye(n + m, dtype=gain.dtype)
    root = positive_root(jnp.tensordot(q, basis, 1) - least)
    G = root @ root + least
    _, half, ok = cholesky(G[n:, n:])
    return jnp.where(ok, -half.T @ (half @ G[n:, :n]), gain)


class Lspi(Stepwise):
    """Fit the Q-function of the gain in force from costs alone, and play its greedy gain.

    The defaults are the authors', but that the warm-up is paid for. For theirs, give `warmup=1` and
    `free_warmup=2000`. It takes n + m up to 20. Under a target, x stands for x − r.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        warmup: The step of the first update; 2000.
        warmup_exploration: The standard deviation of the noise until then, in units of σ; 1.
        free_warmup: Steps of warm-up before step 1 that cost nothing; 0. The state is then reset.
        schedule: The update times; `schedules.linear(10)`, under which epoch i lasts 10 i steps.
        exploration: Epoch i has noise of the standard deviation `exploration` σ i^−`decay`; 0.1.
        decay: See `exploration`; ⅓.
        rounds: Of policy iteration at each update; 3.

    Example:
        >>> runs = jaxlqr.simulate(jaxlqr.Plant(0.9, 1, 1, 1), controllers.lspi(-0.2), 3000, 8)
        >>> bool(runs.suboptimality[:, -1].max() < 0.05)
        True
    """

    _: KW_ONLY
    warmup: int = static(default=2000, timing=True)
    warmup_exploration: Real = real(NONNEGATIVE, default=1.0)
    free_warmup: int = static(default=0)
    schedule: schedules.Schedule = static(default=schedules.Linear(10), timing=True)
    exploration: Real = real(NONNEGATIVE, default=0.1)
    decay: Real = real(NONNEGATIVE, default=1 / 3)
    rounds: int = static(default=3)

    run_measures = ("state",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            warmup=checks.whole("warmup", self.warmup),
            free_warmup=checks.whole("free_warmup", self.free_warmup, low=0, high=10**9),
            rounds=checks.count("rounds", self.rounds),
        )
        schedules.check_schedule(self.schedule)

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        if n + m > _LARGEST:
            raise InputError(
                f"lspi fits (n + m)²/2 numbers, and takes n + m up to {_LARGEST}, but this plant "
                f"has {n + m}. Use policy_gradient, or a learner that fits a model."
            )

    def update_times(self, horizon: int) -> np.ndarray:
        return self.schedule.times(self.warmup, horizon)

    def start(self, known: Known) -> _State:
        m, n = self.K0.shape
        size = (n + m) * (n + m + 1) // 2
        shapes = (size, size), (size, n, n), (size,), (n,)
        *moments, error = (jnp.zeros(shape, known.Q.dtype) for shape in shapes)
        noise = jnp.asarray(self.warmup_exploration * known.sigma)
        return _State(_Moments(*moments), jnp.asarray(self.K0), noise, error)

    def act(self, state: _State, seen: Seen) -> tuple[Array, _State]:
        error = seen.y - seen.target
        phi = _features(jnp.concatenate([state.error, seen.u]) * (seen.time > 1))
        onward = jnp.outer(error, error) - seen.known.covariance
        new = jnp.outer(phi, phi), phi[:, None, None] * onward, phi * seen.cost
        moments = _Moments(*map(jnp.add, state.moments, new))
        u = state.gain @ error + state.exploration * seen.noise
        return u, state._replace(moments=moments, error=error)

    def learn(self, state: _State, view: View) -> _State:
        gram = state.moments.gram
        is_rich = is_definite(gram)
        blank = _Moments(jnp.eye(len(gram), dtype=gram.dtype), 0, 1)  # type: ignore[arg-type]
        moments = select(is_rich, state.moments, blank)
        floor = jnp.maximum(-largest_eigenvalue(-jnp.asarray(view.known.joint)), 0)
        gain = lax.fori_loop(0, self.rounds, lambda _, K: _improved(K, moments, floor), state.gain)
        noise = self.exploration * view.known.sigma * view.epoch**-self.decay
        return select(is_rich, state._replace(gain=gain, exploration=noise), state)

    def gain_and_model(self, state: _State) -> tuple[Array, None]:
        return state.gain, None

    def run_traits(self) -> Traits:
        return super().run_traits()._replace(free_steps=self.free_warmup)
