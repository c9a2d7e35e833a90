"""What the constants of log T and of √T share. Both expand regret around the optimal loop."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr import controllers
from jaxlqr._base.checks import is_traced
from jaxlqr._base.errors import InputError
from jaxlqr._base.types import ArrayLike, Matrix, SameTree, Tree
from jaxlqr._compile import transformable
from jaxlqr._kernels.lanes import precise
from jaxlqr.controllers.contract import structure
from jaxlqr.engines.environment import Environment
from jaxlqr.linalg.factor import covariance_root, is_definite
from jaxlqr.loop.preflight import optimal_moments
from jaxlqr.loop.setup import known_of, make_environment
from jaxlqr.plants.optimum import checked_optimum, optimum
from jaxlqr.plants.problem import Plant, as_numpy


def natural_environment(plant: Plant) -> tuple[Environment, Matrix]:
    """Return a plant in natural units, where rounding is mildest, and K* in the given ones.

    A concrete plant is checked, and solved in NumPy's float64. A traced one is solved in JAX.
    """
    if is_traced(plant):
        best = optimum(plant.A, plant.B, plant.Q, plant.R, plant.covariance, plant.S)
    else:
        plant, best = as_numpy(plant), checked_optimum(plant)
    return make_environment(plant, controllers.greedy(best.K, units="natural"))[0], best.K


def unknown_directions(
    plant: Plant, entries: ArrayLike | None, basis: ArrayLike | None
) -> Matrix | None:
    """Return the directions of (A B) that partial knowledge leaves to fit, or None without any."""
    if entries is not None and basis is not None:
        raise InputError("Give entries or basis, not both.")
    if entries is not None:
        return structure.free_basis(structure.as_mask(entries, plant.n, plant.m))
    return None if basis is None else structure.as_basis(basis, plant.n, plant.m)


def is_sound(plant: Plant, env: Environment) -> Array:
    """Say whether a traced plant would be accepted if it were concrete."""
    ok = env.best.ok & jnp.isfinite(optimal_moments(env)[1]).all()
    ok &= is_definite(jnp.asarray(plant.R)) & (plant.sigma > 0)
    for weight in known_of(plant).joint, plant.covariance:
        ok &= covariance_root(weight).ok & jnp.all((jnp.diag(weight) != 0) | (weight == 0))
    return ok


def or_nan(compute: Callable[..., tuple[SameTree, Array]]) -> Callable[..., SameTree]:
    """Turn a function that returns a constant and a flag into one for traced values.

    Those cannot raise, so it gives NaN without the flag. Where the constant, which is the first
    leaf, is not finite, the derivative is zero.
    """

    @precise
    def flagged(*problem: Tree) -> SameTree:
        found, ok = compute(*problem)
        return jax.tree.map(lambda value: jnp.where(ok, value, jnp.nan), found)

    guarded = jax.custom_jvp(flagged)

    @guarded.defjvp
    def _jvp(primals: tuple[Tree, ...], tangents: tuple[Tree, ...]) -> tuple[SameTree, SameTree]:
        found, linear = jax.linearize(flagged, *primals)
        is_finite = jnp.isfinite(jax.tree.leaves(found)[0])
        masked = functools.partial(jax.tree.map, lambda value: jnp.where(is_finite, value, 0))
        return found, masked(linear(*masked(tangents)))  # both modes stop a NaN at a `where`

    @transformable.jit
    def traced(*problem: Tree) -> SameTree:
        dtype = jnp.result_type(*jax.tree.leaves(problem), float)
        return guarded(*jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), problem))

    return traced
