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

from jaxlqr._base import checks, limits
from jaxlqr._base.types import SameTree, Tree, Vector
from jaxlqr._base.user_code import afresh, holds_user_code
from jaxlqr._kernels.lanes import is_wide
from jaxlqr.controllers import Controller
from jaxlqr.engines import noise
from jaxlqr.execution.workers import Workers, size_gradient_chunk
from jaxlqr.gradients.samples import Regret
from jaxlqr.loop import preflight
from jaxlqr.loop.rollout import Prepared, mean_regret, prepare, undifferentiated
from jaxlqr.plants.table import Table
from jaxlqr.plants.world import World

_LEAST_BYTES = 40  # that a seed takes for each of the (n + m)² entries of its matrices


def _place(pair: SameTree, values: dict[int, Any]) -> SameTree:
    leaves, tree = jax.tree.flatten(pair)
    return jax.tree.unflatten(tree, [values.get(k, leaf) for k, leaf in enumerate(leaves)])


def _in_chunks(run: Prepared, seeds: int, words: Vector) -> Array:
    def whole(pair: tuple[Table, Controller]) -> Array:
        return mean_regret(run.engine, seeds, *pair, run.plans, words)

    mean = jax.custom_jvp(whole)

    @functools.partial(mean.defjvp, symbolic_zeros=True)
    def slope(primals: tuple[tuple[Table, Controller]], tangents: Tree) -> tuple[Array, Array]:
        changes = dict(enumerate(jax.tree.leaves(tangents)))
        changes = {k: change for k, change in changes.items() if type(change) is not SymbolicZero}
        pair = primals[0]
        leaves = jax.tree.leaves(pair)
        values = {k: leaves[k] for k in changes}
        if checks.is_traced(pair):
            return jax.jvp(lambda values: whole(_place(pair, values)), (values,), (changes,))
        pair, values, plans = jax.tree.map(np.asarray, (pair, values, run.plans))
        seed = preflight.check_seed(np.asarray(words))
        workers = Workers()
        n, m = pair[0].first.n, pair[0].first.m
        size = min(size_gradient_chunk(n + m, len(plans.own.end), seeds, workers), seeds)
        regrets, gradients, _ = Regret(_place, pair, run.engine, plans, seed, (n, m)).sample(
            values, range(seeds), size, workers, differentiate=True
        )
        with np.errstate(invalid="ignore"):
            value, slopes = jax.tree.map(lambda each: each.mean(0), (regrets, gradients))
        return jnp.asarray(value), _along(slopes, changes)

    return mean((run.table, run.controller))


@jax.jit
def _along(slopes: dict[int, Array], changes: dict[int, Array]) -> Any:
    return sum(jnp.sum(slopes[k] * changes[k]) for k in changes)


def _key_words(seed: int | Array) -> Vector:
    """Return the two words of a key, or those of a whole number, which may be traced."""
    if not checks.is_traced(seed):
        return noise.seed_words(preflight.check_seed(seed))
    words = preflight.key_words(seed)
    if words is None:
        return jnp.stack([jnp.zeros((), jnp.uint32), jnp.asarray(seed).astype(jnp.uint32)])
    return words


@afresh
def expected_regret(
    plant: World,
    controller: Controller,
    horizon: int,
    seeds: int = 256,
    seed: int | Array = 0,
    method: str = "step",
) -> Array:
    """Estimate expected regret at the horizon, in a function that `jit` and `grad` can transform.

    Args:
        plant: The true plant.
        controller: The controller.
        horizon: T, the number of steps. It is static.
        seeds: How many runs are averaged; 256. It is static.
        seed: Picks the noise: a whole number or a JAX key; 0.
        method: "step", the default, "leap" or "scan", as in `simulate`.

    Returns:
        The mean pseudo-regret, a scalar. It is inf if a seed diverges, and NaN if one stalls or
        fails. Such a seed adds nothing to the gradient.

    Raises:
        InputError: If the plant cannot be stabilized, or the controller does not fit it. Traced
            values are not checked.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> slope = jax.grad(jaxlqr.expected_regret)(plant, learner, 300, seeds=32)
        >>> bool(slope.sigma > 0)  # more noise costs more
        True
    """
    words = _key_words(seed)
    seeds = preflight.check_seeds("seeds", seeds)
    run = prepare(plant, controller, horizon, [horizon], method)
    pair = run.table, run.controller
    is_bare = checks.is_traced(pair) and not checks.is_traced(undifferentiated(pair), words)
    # A user's rule, hint or plant may close over other traced values.
    if is_bare and not holds_user_code(pair) and not is_wide():
        return _in_chunks(run, seeds, words)
    if not is_wide():
        limits.check_fits(
            seeds * _LEAST_BYTES * (plant.n + plant.m) ** 2,
            f"{seeds:,} seeds at once",
            "Ask for fewer, or use simulate or sensitivity, which run them in chunks.",
        )
    return mean_regret(run.engine, seeds, *pair, run.plans, words)
