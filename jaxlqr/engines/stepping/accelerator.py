"""The recurrence x' = F x + v for an accelerator, where time is parallel too.

A launch there costs as much as thousands of steps. So a block is run as 16 pieces of 8 steps:
each from a zero state, then joined by powers of F⁸. Each stage is one reduction.

That loses digits where the powers swell, as a companion matrix's do. Such a loop must go in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.engines.stepping import small
from jaxlqr.linalg.small import MOST_TERMS
from jaxlqr.linalg.squaring import swell_of

PIECES = 16  # of a block, which run side by side
PIECE = 8  # steps, which run in turn
BLOCK = PIECES * PIECE

apply = small.apply
sizes = small.sizes


class Powers(NamedTuple):
    """Of shape (powers, n, n, lanes)."""

    short: Array  # F⁰ … F⁸
    long: Array  # (F⁸)⁰ … (F⁸)¹⁶


def _powers(F: Array, doublings: int) -> Array:
    """Overflow is held at the largest number, so that a mode which nothing excites stays zero."""
    largest = jnp.finfo(F.dtype).max
    table = F[None]
    for _ in range(doublings):
        more = (table[:, :, :, None] * table[-1]).sum(2)
        table = jnp.concatenate([table, jnp.where(jnp.abs(more) < largest, more, largest)])
    eye = jnp.broadcast_to(jnp.eye(len(F), dtype=F.dtype)[..., None], F.shape)
    return jnp.concatenate([eye[None], table])


def powers(F: Array) -> Powers:
    """Return the powers that `recur` needs. They serve every block of a segment."""
    short = _powers(F, 3)
    return lax.optimization_barrier(Powers(short, _powers(short[-1], 4)))


def swells(F: Array) -> Array:
    """Say for each lane whether its powers could cost more than three eighths of the digits."""
    table = jnp.concatenate(powers(lax.stop_gradient(F)))
    return jax.vmap(swell_of)(table).max(0) > float(jnp.finfo(F.dtype).eps) ** -0.25


def _convolve(table: Array, v: Array, lags: np.ndarray) -> Array:
    """Return y[a] = Σ table[lags[a, b]] v[b], over the b with a lag of zero or more.

    Later terms are selected away, not multiplied by zero: they may have overflowed.
    """
    terms = table[np.maximum(lags, 0)] * v[..., None, :, None, :, :]
    return lax.optimization_barrier(
        jnp.where(lags[..., None, None, None] >= 0, terms, 0).sum((-4, -2))
    )


def recur(F: Powers, first: Array, drive: Array) -> Array:
    """Return x[0] = first and x[t+1] = F x[t] + drive[t], all BLOCK + 1 of them."""
    within, across = (np.subtract.outer(*[np.arange(k + 1)] * 2) for k in (PIECE, PIECES))
    drive = lax.optimization_barrier(drive).reshape(PIECES, PIECE, *first.shape)
    ends = _convolve(F.short, drive, within[-1:, 1:])[:, 0]
    starts = _convolve(F.long, jnp.concatenate([first[None], ends]), across)
    states = _convolve(
        F.short, jnp.concatenate([starts[:-1, None], drive[:, :-1]], 1), within[:-1, :-1]
    )
    return jnp.concatenate([states.reshape(BLOCK, *first.shape), starts[-1:]])


def outer_sum(X: Array, Y: Array) -> Array:
    """Return Σ x yᵀ over a block."""
    if X.shape[1] > MOST_TERMS:
        return jnp.einsum("til,tjl->ijl", X, Y)
    return (X[:, :, None] * Y[:, None]).sum(0)
