"""The recurrence x' = F x + v for a small plant on a CPU, with the seeds side by side.

It is a short loop over arrays that stay in the cache, and each product is a sum of slices.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.linalg.small import MOST_TERMS, sum_of_products, with_axis

BLOCK = 16  # steps whose noise is drawn at once


def apply(F: Array, X: Array) -> Array:
    """Return F x for one vector (n, lanes), or for each of a block's (steps, n, lanes)."""
    if F.shape[1] > MOST_TERMS:
        return jnp.sum(F * X[..., None, :, :], axis=-2)
    return sum_of_products(F if X.ndim == 2 else with_axis(F, 0), with_axis(X, -3), -2)


@jax.jit
def outer_sum(X: Array, Y: Array) -> Array:
    """Return Σ x yᵀ over a block."""
    return sum_of_products(with_axis(X, 2), with_axis(Y, 1), 0)


def powers(F: Array) -> Array:
    """Return all that `recur` needs of F."""
    return F


def in_turn(move: Callable[[Array, Array, Array], Array], first: Array, drive: Array) -> Array:
    """Return x[0] = first and x[t+1] = move(t, x[t], drive[t]), all len(drive) + 1 of them."""

    def step(t: Array, table: Array) -> Array:
        # Each state overwrites its drive. A carry beside the table would be copied at every step.
        x, push = lax.dynamic_slice_in_dim(table, t, 2, allow_negative_indices=False)
        moved = move(t, x, push)
        return lax.dynamic_update_index_in_dim(table, moved, t + 1, 0, allow_negative_indices=False)

    return lax.fori_loop(0, len(drive), step, jnp.concatenate([first[None], drive]))


def recur(F: Array, first: Array, drive: Array) -> Array:
    """Return x[0] = first and x[t+1] = F x[t] + drive[t], all len(drive) + 1 of them."""
    return in_turn(lambda _, x, push: apply(F, x) + push, first, drive)


@jax.jit
def sizes(X: Array) -> Array:
    """Return ‖x‖² for one vector, or for each of a block's."""
    if X.shape[-2] > MOST_TERMS:
        return jnp.sum(X**2, axis=-2)
    return sum_of_products(X, X, -2)


def peak(X: Array) -> Array:
    """Return a block's largest ‖x‖²."""
    return functools.reduce(lax.max, map(sizes, jnp.unstack(X)))
