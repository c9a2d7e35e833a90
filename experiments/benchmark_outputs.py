"""The benchmark's sections on plants that are measured by outputs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import Call, alone, race

import jaxlqr
from jaxlqr import controllers, plants
from jaxlqr.predictors import bank as banks


@functools.partial(jax.jit, static_argnums=(2, 3))
def by_hand(plant: jaxlqr.OutputPlant, law: jaxlqr.Compensator, seeds: int, steps: int) -> Array:
    """Return each seed's cost, pseudo-regret and sums for one epoch, by `vmap` of `scan`.

    It steps the same filter, compensator and bank, which differ from seed to seed. It has no guard,
    no curve and no update.
    """
    L, _, covariance, _ = plant.filter
    best, root = plants.lqg_compensator(plant), jnp.linalg.cholesky(covariance)
    empty = banks.empty(plant.n, plant.p, plant.m)

    def one_seed(key: Array, scale: Array) -> Array:
        own, A = jax.tree.map(lambda X: scale * X, (law, empty.A))

        def step(carry: tuple[Array, ...], t: Array) -> tuple[tuple[Array, ...], None]:
            x, c, s, gram, cost, excess = carry
            xi = jax.random.normal(jax.random.fold_in(key, t), (plant.p + plant.m,))
            e = root @ xi[: plant.p]
            y = plant.C @ x + e
            u = own.C @ c + own.D @ y + 0.1 * xi[plant.p :]
            error = u - best.C @ x - best.D @ y
            r = jnp.append(s, y)
            s = s @ A.T + jnp.append(y, u)[:, None] * empty.B
            x, c = plant.A @ x + plant.B @ u + L @ e, own.A @ c + own.B @ y
            cost += y @ plant.Q @ y + u @ plant.R @ u
            return (x, c, s, gram + jnp.outer(r, r), cost, excess + error @ error), None

        first = jnp.zeros(plant.n), jnp.zeros(len(law.A)), empty.state, empty.gram, 0.0, 0.0
        return jax.lax.scan(step, first, jnp.arange(steps))[0][3:]

    return jax.vmap(one_seed)(jax.random.split(jax.random.key(0), seeds), jnp.ones(seeds))


def _hinted(plant: jaxlqr.OutputPlant) -> controllers.Controller:
    return controllers.hint_response(plants.timid_gain(plant), plant.n)


def outputs(T: int, seeds: int) -> None:
    """Time `hint_response` with three states and one output, beside `hint_b` and a plain loop."""
    plant, seeds = plants.sensed_heated_rod(3), seeds // 16
    leap = functools.partial(jaxlqr.simulate, horizon=1e12, seeds=seeds, method="leap")
    eights = {"mass_chain": plants.mass_chain(4), "heated_rod": plants.heated_rod(8)}
    others = [
        functools.partial(leap, each, controllers.hint_b(plants.timid_gain(each)))
        for each in eights.values()
    ]
    ours, *theirs = race(functools.partial(leap, plant, _hinted(plant)), *others, rounds=2)
    for name, seconds in zip(eights, theirs, strict=True):
        print(f"leap: {ours:.1f} s; hint_b on {name} {seconds:.2f} s ({ours / seconds:.1f}×)")
    short = T // 20
    plain = functools.partial(by_hand, plant, plants.timid_gain(plant), seeds, short)
    for steps in (T, 10 * T):
        whole = functools.partial(jaxlqr.simulate, plant, _hinted(plant), steps, seeds)
        ours, theirs = 1e9 * np.array(race(whole, plain, rounds=2)) / seeds / [steps, short]
        print(
            f"step, T = {steps:.0e}: {ours:.0f} ns a seed and step, with its fits; by hand "
            f"{theirs:.0f}, without ({theirs / ours:.1f}×)",
            flush=True,
        )


def _eight_states(horizon: float, _: int, seeds: int) -> Call:
    chain = plants.mass_chain(4, 2, dt=0.5)
    plant = jaxlqr.OutputPlant(chain.A, chain.B, np.eye(8)[[0, 3]], 1, 1)
    return functools.partial(jaxlqr.simulate, plant, _hinted(plant), horizon, seeds, method="leap")


def large_outputs(T: int, seeds: int) -> None:
    seconds, _, peak = alone(_eight_states, 1e12, seeds, seeds // 16)
    print(
        f"8 states, 2 inputs, 2 outputs, {seeds // 16} seeds: {seconds:.0f} s cold, {peak:.2f} GB"
    )


SECTIONS = outputs, large_outputs
