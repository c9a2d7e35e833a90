"""The benchmark's sections on laws that act at every step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import Call, alone, race

import jaxlqr
from jaxlqr import controllers, plants


class Integral(controllers.Stepwise):
    """A gain with a leaky, bounded integral."""

    rate: float = 0.05

    def start(self, known: Any) -> Array:
        return jnp.zeros(len(known.Q))

    def act(self, total: Array, seen: Any) -> tuple[Array, Array]:
        return self.K0 @ (seen.y + self.rate * jnp.tanh(total)), 0.9 * total + seen.y


class Adaptive(controllers.Stepwise):
    """A model by normalised least mean squares, which leans on the input."""

    def start(self, known: Any) -> tuple[Array, Array]:
        m, n = self.K0.shape
        return jnp.zeros((n, n + m)), jnp.zeros(n)

    def act(self, state: Any, seen: Any) -> tuple[Array, Any]:
        model, last = state
        z = jnp.concatenate([last, seen.u])
        model += 0.1 * jnp.outer(seen.y - model @ z, z) / (1 + z @ z)
        A, B = jnp.split(model, [len(last)], axis=1)
        return self.K0 @ seen.y - 0.01 * B.T @ (A @ seen.y), (model, seen.y)


class Dithered(Integral):
    """The first, with noise from jax.random, which is as slow here as in a user's own loop."""

    def act(self, total: Array, seen: Any) -> tuple[Array, Array]:
        u, total = super().act(total, seen)
        return u + 0.1 * jax.random.normal(seen.key, u.shape), total


class _Shown(NamedTuple):
    y: Array
    u: Array
    key: Array


@functools.partial(jax.jit, static_argnums=(2, 3))
def by_hand(plant: jaxlqr.Plant, law: Any, seeds: int, steps: int) -> Array:
    """Return each seed's cost by `vmap` of `scan`, with no guard and no curve."""
    known = controllers.Known(plant.Q, plant.R, plant.covariance)

    def one_seed(key: Array) -> Array:
        def step(carry: Any, t: Array) -> tuple[Any, None]:
            x, u, state, cost = carry
            u, state = law.act(state, _Shown(x, u, jax.random.fold_in(key, steps + t)))
            w = plant.sigma * jax.random.normal(jax.random.fold_in(key, t), x.shape)
            cost += x @ plant.Q @ x + u @ plant.R @ u
            return (plant.A @ x + plant.B @ u + w, u, state, cost), None

        first = jnp.zeros(plant.n), jnp.zeros(plant.m), law.start(known), 0.0
        return jax.lax.scan(step, first, jnp.arange(steps))[0][-1]

    return jax.vmap(one_seed)(jax.random.split(jax.random.key(0), seeds))


def _problem(kind: Any = Integral) -> tuple[jaxlqr.Plant, Any]:
    plant = plants.load("boeing747")
    return plant, kind(plants.timid_gain(plant))


def own_law(T: int, seeds: int) -> None:
    """Time whole calls of `simulate`, each of which traces the law anew, beside a compiled loop."""
    for kind in (Integral, Adaptive, Dithered):
        plant, law = _problem(kind)
        for steps in (T // 10, T):
            short = min(steps, T // 20)
            calls = (
                functools.partial(jaxlqr.simulate, plant, law, steps, seeds),
                functools.partial(by_hand, plant, law, seeds, short),
            )
            ours, plain = 1e9 * np.array(race(*calls, rounds=2)) / seeds / [steps, short]
            print(
                f"{kind.__name__}, T = {steps:.0e}: {ours:.1f} ns a seed and step; by hand "
                f"{plain:.0f} ({plain / ours:.1f}×)",
                flush=True,
            )


def built_in_laws(T: int, seeds: int) -> None:
    plant, _ = _problem()
    K0 = plants.timid_gain(plant)
    cases = {kind: plant for kind in ("self_tuning", "gpc", "lspi")}
    for kind, world in (cases | {"mpc": plants.saturating(plant, 5.0)}).items():
        law = getattr(controllers, kind)(K0)
        (seconds,) = race(functools.partial(jaxlqr.simulate, world, law, T // 20, 512), rounds=1)
        print(f"{kind}: {1e9 * seconds / 512 / (T // 20):.0f} ns a seed and step", flush=True)


def _run(horizon: int, seeds: int) -> Call:
    return functools.partial(jaxlqr.simulate, *_problem(), horizon, seeds)


def _gradient(horizon: int, seeds: int) -> Call:
    plant, law = _problem()

    def regret(rate: Array) -> Array:
        return jaxlqr.expected_regret(plant, law.replace(rate=rate), horizon, seeds)

    return functools.partial(jax.jit(jax.grad(regret)), 0.05)


def law_memory(T: int, seeds: int) -> None:
    for horizon in (T // 10, T, 10 * T):
        run, gradient = alone(_run, horizon, 512)[2], alone(_gradient, horizon // 4, 257)[2]
        print(
            f"a run of {horizon:.0e} steps peaks at {run:.2f} GB, and a gradient of "
            f"{horizon // 4:.1e} at {gradient:.2f} GB",
            flush=True,
        )


SECTIONS = own_law, built_in_laws, law_memory
