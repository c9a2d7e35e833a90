"""Any law in any world, step by step in NumPy. Only the noise is jaxlqr's."""

import functools
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from common import lqr

import jaxlqr
from jaxlqr import controllers

PLANT = jaxlqr.Plant(
    [[1.02, 0.2], [0.0, 0.8]],
    [[0.3, 0.1], [-0.2, 1.0]],
    [[2.0, 0.3], [0.3, 1.0]],
    [[0.5, 0.1], [0.1, 1.0]],
    noise_cov=[[0.5, 0.1], [0.1, 0.3]],
    x1=[1.0, -2.0],
    S=[[0.1, 0.0], [0.05, -0.1]],
)
K0 = lqr(PLANT.A, PLANT.B, PLANT.Q, 10 * PLANT.R)[1]


def restless(xp, K, rate, state, seen):
    """A law that reads all that it is shown, in NumPy or in JAX."""
    error = seen.y - seen.target
    total = 0.9 * state["total"] + xp.tanh(error) + 0.1 * (seen.upcoming[-1] - seen.target)
    spent = state["spent"] + (seen.cost - state["spent"]) / seen.time
    u = K @ (error + rate * total) + 0.1 * seen.u + 0.2 * seen.noise / xp.sqrt(1 + spent)
    return u, {"total": total, "spent": spent}


class Restless(controllers.Stepwise):
    rate: float = 0.05
    preview = 3

    def start(self, known):
        return {"total": jnp.zeros(len(known.Q)), "spent": 0.0}

    def act(self, state, seen):
        return restless(jnp, self.K0, self.rate, state, seen)


def restless_in_numpy(K=K0, rate=0.05):
    state = {"total": np.zeros(K.shape[1]), "spent": 0.0}

    def law(seen):
        u, moved = restless(np, K, rate, state, seen)
        state.update(moved)
        return u

    return law


def stated(plant=PLANT, **parts):
    """Return a world as functions. Those of time take the step."""
    zero = np.zeros(plant.n)
    usual = {
        "plant_at": lambda t: plant,
        "load": lambda t: zero,
        "target": lambda t: zero,
        "applied": lambda u: u,
        "measured": lambda x: x,
        "step": None,
    }
    return SimpleNamespace(**usual | parts)


def play(world, law, draws, horizon):
    """Return x, u and the cost so far, by step."""
    first = world.plant_at(1)
    x, u, cost = np.zeros(first.n) if first.x1 is None else first.x1, np.zeros(first.m), 0.0
    rows = []
    for t in range(1, horizon + 1):
        plant, target = world.plant_at(t), world.target(t)
        upcoming = np.array([world.target(t + j) for j in (1, 2, 3)])
        shown = {"u": u, "cost": cost, "time": t, "noise": draws.eta[t], "upcoming": upcoming}
        u = world.applied(law(SimpleNamespace(y=world.measured(x), target=target, **shown)))
        e = x - target
        cost = e @ plant.Q @ e + u @ plant.R @ u + (0 if plant.S is None else 2 * e @ plant.S @ u)
        rows.append((x, u, cost))
        x = plant.A @ x + plant.B @ u if world.step is None else world.step(x, u)
        x = x + world.load(t) + np.linalg.cholesky(plant.covariance) @ draws.w[t]
    x, u, costs = map(np.array, zip(*rows, strict=True))
    return SimpleNamespace(x=x, u=u, cost=np.cumsum(costs))


def best_law(world, ahead=150):
    """Return the reference: K*(y − r) + k, with k the sum of the pushes to come."""

    @functools.cache
    def solved(plant):
        P, K = lqr(plant.A, plant.B, plant.Q, plant.R, plant.S)
        return (
            P,
            K,
            (plant.A + plant.B @ K).T,
            np.linalg.solve(plant.R + plant.B.T @ P @ plant.B, plant.B.T),
        )

    @functools.cache
    def push(t):
        return world.load(t) + world.plant_at(t).A @ world.target(t) - world.target(t + 1)

    def law(seen):
        P, K, back, to_input = solved(world.plant_at(seen.time))
        g = 0 * seen.y
        for t in range(seen.time + ahead, seen.time - 1, -1):
            g = back @ g + P @ push(t)
        return K @ (seen.y - seen.target) - to_input @ g

    return law
