"""The algorithms' pseudo-code, read step by step in NumPy and scipy. Only the noise is jaxlqr's."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import lqr

from jaxlqr.core.generator import normal
from jaxlqr.engine import noise


class Noise:
    """The draws of one seed."""

    def __init__(self, plant, horizon, index, seed=0):
        with jax.enable_x64(True):
            self.key = jax.random.key_data(jax.random.fold_in(jax.random.key(seed), index))
            streams = noise.streams(plant.n, plant.m)
            drawn = jax.jit(
                lambda key: noise.block(
                    key[:, None], jnp.zeros(1, int), 2 * (horizon // 2 + 1), streams, float
                )
            )(self.key)
        self.w, self.eta = np.split(np.asarray(drawn[..., 0], float), [plant.n], axis=1)

    def direction(self, t, use, shape):
        with jax.enable_x64(True):
            key = noise.subkey(self.key, jnp.array(t), noise.CONTROLLER + use)
            draw = np.asarray(normal(key, shape, float))
        return draw / np.linalg.norm(draw)


def ridge_fit(regressors, targets, ridge):
    """Least squares on the data, stacked over √λ I."""
    d = regressors.shape[1]
    stacked = np.vstack([regressors, math.sqrt(ridge) * np.eye(d)])
    return np.linalg.lstsq(stacked, np.vstack([targets, np.zeros((d, targets.shape[1]))]))[0].T


def run(
    plant,
    K0,
    draws,
    horizon,
    algorithm,
    *,
    warmup,
    ridge,
    k,
    x_b,
    r=2,
    decay=0.25,
    hint_noise=0.0,
    mu=None,
    epsilon=None,
    recover=False,
):
    """Return each variable at every step. `algorithm` is "B", "A", "given" or "none"."""
    A, B, Q, R, n = plant.A, plant.B, plant.Q, plant.R, plant.n
    root = np.linalg.cholesky(plant.covariance)
    sigma = math.sqrt(np.trace(plant.covariance) / n)
    P, _ = lqr(A, B, Q, R)
    optimal = np.trace(P @ plant.covariance)
    updates = [math.ceil(warmup * r ** (2 * i)) for i in range(20)]
    xs, us = [np.zeros(n) if plant.x1 is None else plant.x1], []
    K, scale, Ai, Bi = K0, sigma, 0 * A, 0 * B
    warming, abort_time, n_s, cause = True, 0, 0, None
    regret = martingale = 0.0
    trips, recovering, priced = 0, False, None
    out = {name: [] for name in ("regret", "pseudo_regret", "suboptimality", "model_error")}
    for t in range(1, horizon + 1):
        x = xs[-1]
        if t in updates and not abort_time:
            i, X, U, after = updates.index(t) + 1, np.array(xs[:-1]), np.array(us), np.array(xs[1:])
            Ai, Bi = np.split(ridge_fit(np.hstack([X, U]), after, ridge), [n], axis=1)
            size = hint_noise * math.sqrt(decay**i / t)
            if algorithm == "given":
                Bi = B + epsilon * draws.direction(t, 1, B.shape)
            if algorithm in ("B", "given"):
                Bi = (
                    B
                    + decay**i * (Bi - B)
                    + size * draws.direction(t, 1 + (algorithm == "given"), B.shape)
                )
                Ai = ridge_fit(X, after - U @ Bi.T, ridge)
            if algorithm == "A":
                Ai = A + decay**i * (Ai - A) + size * draws.direction(t, 1, A.shape)
                Bi = ridge_fit(U, after - X @ Ai.T, ridge)
            Ki = lqr(Ai, Bi, Q, R)[1]
            if warming and (
                algorithm != "A" or np.linalg.eigvalsh(Ki @ Ki.T)[0] >= 1.5 * mu / 2 ** (i - 1)
            ):
                warming, n_s = False, i
            if not warming:
                K, scale = Ki, sigma * t**-0.25 if algorithm == "none" else 0.0
                recovering = False
        if not (warming or abort_time or recovering) and (x @ x > x_b or np.linalg.norm(K, 2) > k):
            cause = "gain" if np.linalg.norm(K, 2) > k else "state"
            K, scale, abort_time = (K0, sigma, 0) if recover else (K0, 0.0, t)
            trips, recovering = trips + 1, recover
        u, w = K @ x + scale * draws.eta[t], root @ draws.w[t]
        us.append(u)
        xs.append(A @ x + B @ u + w)
        regret += x @ Q @ x + u @ R @ u - optimal
        martingale += 2 * w @ P @ (A @ x + B @ u) + w @ P @ w - optimal
        if K is not priced:
            F, cost, priced = A + B @ K, math.inf, K
            if np.abs(np.linalg.eigvals(F)).max() < 1:
                value = scipy.linalg.solve_discrete_lyapunov(F.T, Q + K.T @ R @ K)
                cost = np.trace(value @ plant.covariance)
        values = (
            regret,
            regret - martingale,
            cost - optimal,
            np.linalg.norm(np.hstack([Ai - A, Bi - B])),
        )
        for name, value in zip(out, values, strict=True):
            out[name].append(value)
    return {name: np.array(v) for name, v in out.items()} | {
        "abort_time": abort_time,
        "n_s": n_s,
        "cause": cause,
        "trips": trips,
        "peak_state": np.linalg.norm(xs, axis=1).max(),
    }
