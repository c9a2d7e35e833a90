"""The recurrence x' = F x + v for a CPU: a short loop over arrays that stay in its cache."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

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

    def step(t: Array, table: Array) -> Array:
        # Each state overwrites its drive. A carry beside the table would be copied at every step.
        x, push = lax.dynamic_slice_in_dim(table, t, 2, allow_negative_indices=False)
        moved = apply(F, x) + push
        return lax.dynamic_update_index_in_dim(table, moved, t + 1, 0, allow_negative_indices=False)

    return lax.fori_loop(0, len(drive), step, jnp.concatenate([first[None], drive]))
