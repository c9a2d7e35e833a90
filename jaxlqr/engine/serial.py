"""The recurrence x' = F x + v for a CPU: a short loop over arrays that stay in its cache."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.core.lanes import stored
from jaxlqr.linalg.small import add_all

BLOCK = 16  # steps whose noise is drawn at once


def apply(F: Array, X: Array) -> Array:
    """Return F x for one vector (n, lanes), or for each of a block's (steps, n, lanes)."""
    return add_all(F[:, j] * X[..., j, None, :] for j in range(F.shape[1]))


def outer_sum(X: Any, Y: Any) -> Array:
    """Return Σ x yᵀ over a block."""
    return add_all(X[t][:, None] * Y[t][None] for t in range(len(X)))


def powers(F: Array) -> Array:
    """Return all that `recur` needs of F."""
    return F


def recur(F: Array, first: Array, drive: Array) -> Array:
    """Return x[0] = first and x[t+1] = F x[t] + drive[t], all len(drive) + 1 of them."""

    def step(t: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The drive is fetched a step ahead: XLA does not vectorise arithmetic that is fused
        # with a dynamic slice.
        x, push, states = carry
        ahead = lax.dynamic_index_in_dim(drive, t + 1, keepdims=False)
        return apply(F, x) + push, ahead, lax.dynamic_update_index_in_dim(states, x, t, 0)

    states = jnp.zeros((len(drive) + 1, *first.shape), first.dtype)
    return lax.fori_loop(0, len(states), step, (first, drive[0], states))[2]


class States(NamedTuple):
    """A block's BLOCK + 1 states. The loop takes two steps at a time, which halves its cost."""

    even: Array
    odd: Array

    def listed(self) -> list[Array]:
        """Return the states one by one. Unlike `stacked`, it copies nothing."""
        return [self[t % 2][t // 2] for t in range(BLOCK + 1)]

    def stacked(self) -> Array:
        """Return the states as one array."""
        pairs = jnp.stack([self.even[:-1], self.odd], axis=1).reshape(BLOCK, *self.odd.shape[1:])
        return jnp.concatenate([pairs, self.even[-1:]])


def recur_in_pairs(F: Array, first: Array, drive: Array, anchor: Array) -> States:
    """Return the states of `recur`, for a whole block. `anchor` is as in `stored`."""
    square = apply(F, F.swapaxes(0, 1)).swapaxes(0, 1)
    even = recur(square, first, apply(F, drive[::2]) + drive[1::2])
    return States(even, stored(lambda: apply(F, even[:-1]) + drive[::2], anchor))
