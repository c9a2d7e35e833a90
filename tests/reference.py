"""The algorithms' pseudo-code, read step by step in NumPy and scipy. Only the noise is jaxlqr's."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import lqr

from jaxlqr._kernels.generator import normal
from jaxlqr.engines import noise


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

    def doubts(self, t, shape):
        """Return the 48 standard normal matrices with which a safe start tries a gain at step t."""
        with jax.enable_x64(True):
            words = ~jax.random.key_data(noise.subkey(self.key, jnp.array(t), noise.CONTROLLER))
            keys = (jax.random.wrap_key_data(words + np.uint32(batch)) for batch in range(6))
            return np.concatenate([normal(key, (8, *shape), float) for key in keys])


def ridge_fit(regressors, targets, ridge):
    """Least squares on the data, stacked over √λ I."""
    d = regressors.shape[1]
    stacked = np.vstack([regressors, math.sqrt(ridge) * np.eye(d)])
    return np.linalg.lstsq(stacked, np.vstack([targets, np.zeros((d, targets.shape[1]))]))[0].T


def run_in_a_world(at, K0, draws, horizon, *, warmup, x_b, memory=None, updates=None):
    """Run `known_b` with recovery, and the reference. at(t) is (plant, limit, step) at step t."""
    updates = updates or [warmup * 4**i for i in range(10)]

    def play(choose):
        x, total, states, limited = np.zeros(at(1)[0].n), 0.0, [], 0
        for t in range(1, horizon + 1):
            plant, limit, step = at(t)
            asked = choose(t, x, states)
            u = np.clip(asked, -limit, limit)
            S = 0 * plant.B if plant.S is None else plant.S
            total += x @ plant.Q @ x + 2 * x @ S @ u + u @ plant.R @ u
            moved = plant.A @ x + plant.B @ u if step is None else np.asarray(step(x, u))
            moved = moved + np.linalg.cholesky(plant.covariance) @ draws.w[t]
            states.append((x, u, moved))
            x, limited = moved, limited + np.any(u != asked)
        return total, states, limited

    @functools.cache
    def best(plant):
        return lqr(plant.A, plant.B, plant.Q, plant.R, plant.S)[1]

    learner = {"K": K0, "scale": 1.0, "bound": np.inf, "trips": 0, "weights": np.zeros(0)}

    def learn(t, x, states):
        plant = at(t)[0]
        if t in updates:
            new = len(states) - len(learner["weights"])
            faded = learner["weights"] * (math.exp(-new / memory) if memory else 1)
            learner["weights"] = np.r_[faded, np.ones(new)]
            X, U, after = (
                np.array(v) * np.sqrt(learner["weights"])[:, None]
                for v in zip(*states, strict=True)
            )
            A = ridge_fit(X, after - U @ plant.B.T, 1.0)
            learner.update(K=lqr(A, plant.B, plant.Q, plant.R, plant.S)[1], scale=0.0, bound=x_b)
        if x @ x > learner["bound"]:
            learner.update(K=K0, scale=1.0, bound=np.inf, trips=learner["trips"] + 1)
        return learner["K"] @ x + learner["scale"] * draws.eta[t]

    cost, states, limited = play(learn)
    reference, *_ = play(lambda t, x, _: best(at(t)[0]) @ x)
    x, u, _ = map(np.array, zip(*states, strict=True))
    return {"cost": cost, "reference": reference, "x": x, "u": u, "limited": limited} | learner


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


def in_natural_units(plant, K0):
    """Return A, B, Q, R and K0 for x̃ = L⁻¹x and ũ = Dᵀu, in which the noise is I."""
    L = np.linalg.cholesky(plant.covariance)
    q = np.trace(plant.Q @ plant.covariance) / plant.n
    D = np.linalg.cholesky(plant.R / q)
    A, B = np.linalg.solve(L, plant.A @ L), np.linalg.solve(L, plant.B @ np.linalg.inv(D.T))
    return A, B, L.T @ plant.Q @ L, q * np.eye(plant.m), D.T @ K0 @ L


def proven_gap(F):
    """Bound a stable loop's 1 − ρ from below by ρᵏ ≤ n max|Fᵏ|, squaring until Fᵏ vanishes."""
    k, eps = 1, np.finfo(float).eps
    while np.abs(F).max() > eps:
        F, k = F @ F, 2 * k
    return 1 - (len(F) * max(np.abs(F).max(), eps**2)) ** (1 / k)


def run_safely(plant, K0, draws, horizon, updates, *, k=np.inf, x_b=np.inf):
    """Run certainty equivalence from a safe start. `updates` are those after its opening epochs."""
    A, B, Q, R, K0 = in_natural_units(plant, K0)
    n, m = B.shape
    opening = [n + m + 7 * m * i for i in range(1, 9)]

    def value(model, K, discount=1.0, margin=0.0):
        """Return a gain's P on a model, or None if its loop is not stable by the margin."""
        F = discount * (model[:, :n] + model[:, n:] @ K)
        if np.abs(np.linalg.eigvals(F)).max() >= 1 or proven_gap(F) < margin:
            return None
        return scipy.linalg.solve_discrete_lyapunov(F.T, Q + K.T @ R @ K)

    def cost(model, K, margin=0.0):
        P = value(model, K, margin=margin)
        return math.inf if P is None else np.trace(P)

    def verdict(t, fit, W, new, old):
        if t in opening:
            return "too early"
        if np.linalg.norm(new, 2) > k:
            return "no gain"
        models = fit + 1.5 * draws.doubts(t, fit.shape) @ np.linalg.inv(np.linalg.cholesky(W))
        costs = np.array([cost(model, new, margin=5 / (t - 1)) for model in models])
        if np.isinf(costs).any():
            return "unstable"
        wins = np.sum(costs < [cost(model, old) for model in models])
        return "no cheaper" if old is K0 and wins <= 24 else ""

    def doubling_noise(t, fit, W, K):
        """Return a root of (J/m) E[R + BᵀPB]⁻¹, the covariance that doubles the running cost J."""
        values = (value(fit, K, discount) for discount in (1 - 1 / (t - 1), 0.99, 0.9, 0.5))
        P = next((P for P in values if P is not None), Q + K.T @ R @ K)
        seen, unsure = fit[:, n:].T @ P @ fit[:, n:], np.trace(P) * np.linalg.inv(W)[n:, n:]
        price = seen + unsure
        if t in opening[:-1]:
            price = seen @ np.linalg.solve(seen + 15 * unsure, seen) + 0.1 * unsure
        return math.sqrt(np.trace(P) / m) * np.linalg.inv(np.linalg.cholesky(R + price)).T

    def share(t, fit, new, old):
        now, then = cost(fit, old), cost(fit, new)
        promise = 0 if math.isinf(then) else 1 - then / now
        return min(max(4 * promise, math.sqrt(4 * (n + m) / (t - 1))), 1)

    K, bound = K0, np.inf
    spread = root = np.diag(np.sqrt(np.clip(1e-3 * np.sum(K0**2, axis=1), 1e-10, 1)))
    xs, us, holds, leaving_time, trips = [np.zeros(n)], [], [], 0, 0
    for t in range(1, horizon + 1):
        x = xs[-1]
        if t in opening or t in updates:
            Z = np.hstack([xs[:-1], us])
            fit, W = ridge_fit(Z, np.array(xs[1:]), 1e-14), Z.T @ Z + 1e-14 * np.eye(n + m)
            new = K if t in opening else lqr(fit[:, :n], fit[:, n:], Q, R)[1]
            holds.append(verdict(t, fit, W, new, K))
            if holds[-1] or K is K0:
                root = doubling_noise(t, fit, W, K)
            if holds[-1]:
                spread = math.sqrt(share(t, fit, new, K)) * root
            else:
                K, spread, bound, leaving_time = new, t**-0.25 * root, x_b, leaving_time or t
        if x @ x > bound:
            K, spread, bound, trips = K0, 0 * root, np.inf, trips + 1
        us.append(K @ x + spread @ draws.eta[t])
        xs.append(A @ x + B @ us[-1] + draws.w[t])
    costs = [x @ Q @ x + u @ R @ u for x, u in zip(xs, us, strict=False)]
    return {
        "regret": np.cumsum(costs - np.trace(lqr(A, B, Q, R)[0])),
        "holds": holds,
        "leaving_time": leaving_time,
        "trips": trips,
    }
