"""What the benchmark measures jaxlqr against: the kernels that one would write first."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array


@functools.partial(jax.jit, static_argnums=(2, 3))
def plain_jax(F: Array, G: Array, seeds: int, steps: int) -> tuple[Array, ...]:
    """Accumulate a segment's sums by `vmap` of `scan`, drawing with `jax.random` at each step."""
    n, p = G.shape

    def one_seed(key: Array) -> tuple[Array, ...]:
        def step(carry: tuple[Array, ...], t: Array) -> tuple[tuple[Array, ...], None]:
            x, S, M = carry
            xi = jax.random.normal(jax.random.fold_in(key, t), (p,), F.dtype)
            return (F @ x + G @ xi, S + jnp.outer(x, x), M + jnp.outer(xi, x)), None

        zeros = jnp.zeros(n), jnp.zeros((n, n)), jnp.zeros((p, n))
        return jax.lax.scan(step, zeros, jnp.arange(steps))[0]

    return jax.vmap(one_seed)(jax.random.split(jax.random.key(0), seeds))


def numpy_loop(F: np.ndarray, G: np.ndarray, seeds: int, steps: int) -> tuple[np.ndarray, ...]:
    """Accumulate the same sums by a Python loop over steps, vectorised over the seeds."""
    (n, p), generator = G.shape, np.random.default_rng(0)
    x, S, M = np.zeros((n, seeds)), np.zeros((n, n, seeds)), np.zeros((p, n, seeds))
    for _ in range(steps):
        xi = generator.standard_normal((p, seeds))
        S += x[:, None] * x
        M += xi[:, None] * x
        x = F @ x + G @ xi
    return x, S, M


def blocked_numpy_loop(F: np.ndarray, seeds: int, steps: int) -> tuple[np.ndarray, ...]:
    """Step seeds that each have their own F, and take the sums of 256 steps as matrix products."""
    n, generator = len(F), np.random.default_rng(0)
    loops, x = np.tile(F, (seeds, 1, 1)), np.zeros((seeds, n, 1))
    S, M, X = np.zeros((seeds, n, n)), np.zeros((seeds, n, n)), np.empty((seeds, 256, n))
    for _ in range(steps // 256):
        xi = generator.standard_normal((seeds, 256, n))
        for t in range(256):
            X[:, t] = x[..., 0]
            x = loops @ x + xi[:, t, :, None]
        S += X.swapaxes(1, 2) @ X
        M += xi.swapaxes(1, 2) @ X
    return x, S, M


@functools.partial(jax.jit, static_argnums=(4, 5))
def plain_saturating(A: Array, B: Array, gains: Array, limit: float, seeds: int, steps: int) -> Any:
    """Step a learner's gain and the reference's under a limit, with the learner's sums."""
    n, m = B.shape

    def one_seed(key: Array) -> Any:
        def step(carry: Any, t: Array) -> tuple[Any, None]:
            X, costs, gram, cross = carry
            w = jax.random.normal(jax.random.fold_in(key, t), (n,), A.dtype)
            U = jnp.clip(jnp.einsum("kij,kj->ki", gains, X), -limit, limit)
            moved, z = X @ A.T + U @ B.T + w, jnp.concatenate([X[0], U[0]])
            costs += jnp.sum(X**2, 1) + jnp.sum(U**2, 1)
            return (moved, costs, gram + jnp.outer(z, z), cross + jnp.outer(moved[0], z)), None

        zeros = jnp.zeros((2, n)), jnp.zeros(2), jnp.zeros((n + m, n + m)), jnp.zeros((n, n + m))
        return jax.lax.scan(step, zeros, jnp.arange(steps))[0]

    return jax.vmap(one_seed)(jax.random.split(jax.random.key(0), seeds))


def scipy_loop(A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
    """Solve a batch of Riccati equations with Q = R = I, one at a time."""
    eye = np.eye(A.shape[-1])
    return [scipy.linalg.solve_discrete_are(a, b, eye, eye) for a, b in zip(A, B, strict=True)]
