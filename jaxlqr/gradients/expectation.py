"""`expected_regret`, for JAX's own transformations.

Under `jit` or `vmap` it is traced whole. Under a bare `grad` the values are known, so the gradient
comes from the programs of `sensitivity`: they compile side by side, are kept, and use every core.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlqr.controllers import Controller
from jaxlqr.core import checks
from jaxlqr.core.lanes import is_wide
from jaxlqr.engine import noise, preflight
from jaxlqr.engine.agent import is_built_in
from jaxlqr.engine.traced import Setup, mean_regret, prepare, undifferentiated
from jaxlqr.gradients.samples import Regret
from jaxlqr.plants.problem import Plant
from jaxlqr.runner.workers import Workers, size_gradient_chunk


def _place(pair: Any, values: dict[int, Any]) -> Any:
    leaves, tree = jax.tree.flatten(pair)
    return jax.tree.unflatten(tree, [values.get(k, leaf) for k, leaf in enumerate(leaves)])


def _in_chunks(setup: Setup, seeds: int, words: Any) -> Array:
    def whole(pair: Any) -> Array:
        return mean_regret(setup.engine, seeds, *pair, setup.plan, words)

    mean = jax.custom_jvp(whole)

    @functools.partial(mean.defjvp, symbolic_zeros=True)
    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        changes = dict(enumerate(jax.tree.leaves(tangents)))
        changes = {k: change for k, change in changes.items() if type(change) is not SymbolicZero}
        leaves = jax.tree.leaves(pair := primals[0])
        values = {k: leaves[k] for k in changes}
        if checks.is_traced(pair):
            return jax.jvp(lambda values: whole(_place(pair, values)), (values,), (changes,))
        pair, values, plan, seed = jax.tree.map(np.asarray, (pair, values, setup.plan, words))
        workers, d = Workers(), setup.plant.n + setup.plant.m
        size = min(size_gradient_chunk(d, len(plan.end), seeds, workers), seeds)
        regrets, gradients, _ = Regret(_place, pair, setup.engine, plan, seed).sample(
            values, range(seeds), size, workers, differentiate=True
        )
        with np.errstate(invalid="ignore"):
            value, slopes = jax.tree.map(lambda each: each.mean(0), (regrets, gradients))
        return jnp.asarray(value), _along(slopes, changes)

    return mean((setup.plant, setup.controller))


@jax.jit
def _along(slopes: Any, changes: Any) -> Any:
    return sum(jnp.sum(slopes[k] * changes[k]) for k in changes)


def expected_regret(
    plant: Plant,
    controller: Controller,
    horizon: int,
    seeds: int = 256,
    seed: Any = 0,
    method: str = "step",
) -> Array:
    """Estimate the expected regret at the horizon, as the mean pseudo-regret of the seeds.

    It is inf if a seed diverges, and NaN if one stalls or fails; such a seed adds nothing to the
    gradient. `horizon`, `seeds` and `method` are static.
    """
    if not checks.is_traced(seed):
        words: Any = noise.seed_words(preflight.check_seed(seed))
    elif (words := preflight.key_words(seed)) is None:
        words = jnp.stack([jnp.zeros((), jnp.uint32), seed.astype(jnp.uint32)])
    seeds = preflight.check_seeds("seeds", seeds)
    setup = prepare(plant, controller, horizon, [horizon], method)
    pair = setup.plant, setup.controller
    is_bare = checks.is_traced(pair) and not checks.is_traced(undifferentiated(pair), words)
    # A user's rule or hint may close over other traced values.
    if is_bare and is_built_in(controller) and not is_wide():
        return _in_chunks(setup, seeds, words)
    return mean_regret(setup.engine, seeds, *pair, setup.plan, words)
