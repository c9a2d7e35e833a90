"""The recurrence x' = F x + v for a large plant on a CPU: one seed at a time, in matrix products.

Every seed has its own F, so seeds side by side would reuse nothing from the cache. Here a seed's F
stays in the cache for its whole segment, and time is the long side of each product. The arrays
keep their last axis of lanes, with one lane.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.engines.stepping import small

BLOCK = 128  # steps whose noise is drawn at once


def apply(F: Array, X: Array) -> Array:
    """Return F x for each of a block's vectors."""
    return (X[..., 0] @ F[..., 0].T)[..., None]


def outer_sum(X: Array, Y: Array) -> Array:
    """Return Σ x yᵀ over a block."""
    # XLA's fastest product takes no transposed left side, so the transpose is written out first.
    return (lax.optimization_barrier(X[..., 0].T) @ Y[..., 0])[..., None]


def powers(F: Array) -> Array:
    """Return all that `recur` needs of F."""
    return F[..., 0].T


def recur(transposed: Array, first: Array, drive: Array) -> Array:
    """Return x[0] = first and x[t+1] = F x[t] + drive[t], all len(drive) + 1 of them."""
    states = small.in_turn(lambda _, x, push: x @ transposed + push, first[..., 0], drive[..., 0])
    return states[..., None]


def sizes(X: Array) -> Array:
    """Return ‖x‖² for each of a block's vectors."""
    return jnp.sum(X**2, axis=-2)


def peak(X: Array) -> Array:
    """Return a block's largest ‖x‖²."""
    return sizes(X).max(0)
