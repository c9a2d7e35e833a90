"""The step kernel: x[t+1] = F x[t] + G ξ[t] over lanes, keeping only the segment's sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.engine import noise
from jaxlqr.linalg.small import add_all

BLOCK = 16  # steps whose noise is drawn at once


class Segment(NamedTuple):
    """Steps under one policy. ξ = (w/σ, η) is standard normal."""

    F: Array
    G: Array
    x: Array  # the first state
    key: Array
    start: Array  # the first step
    length: Array
    bound: Array  # stop before a step at which ‖x‖² exceeds this
    explores: Array  # if false, η need not be drawn


class Moments(NamedTuple):
    """What a segment leaves."""

    x: Array  # the state after its last step
    S: Array  # Σ x xᵀ
    M: Array  # Σ ξ xᵀ
    N: Array  # Σ ξ ηᵀ. Nothing needs the w wᵀ block of Σ ξ ξᵀ.


def apply(F: Array, X: Array) -> Array:
    """Return F x for one vector (n, lanes), or for each of a block's (steps, n, lanes)."""
    return add_all(F[:, j] * X[..., j, None, :] for j in range(F.shape[1]))


def outer_sum(X: Array, Y: Array) -> Array:
    """Return Σ x yᵀ over a block."""
    return add_all(X[t, :, None] * Y[t, None] for t in range(len(X)))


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


def block_states(segment: Segment, index: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return a block's noise, its BLOCK + 1 states, and which of its steps are the segment's.

    Blocks begin at even steps, so an odd segment idles through the first step of block 0.
    """
    F, G = segment.F, segment.G
    offset = index * BLOCK - segment.start % 2
    streams = noise.streams(len(F), G.shape[1] - len(F))
    xi = noise.block(segment.key, segment.start + offset, BLOCK, streams, F.dtype)
    slots = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
    idle = slots < (offset < 0)
    states = recur(F, jnp.where(idle[0], 0, x), jnp.where(idle[:, None], x, apply(G, xi)))
    stop = jnp.clip(segment.length - offset, 0, BLOCK).astype(jnp.int32)
    return xi, states, ~idle & (slots < stop)


def block_count(segment: Segment) -> Array:
    """Return the blocks that the longest lane needs."""
    return (
        jnp.where(segment.length > 0, segment.length + segment.start % 2 + BLOCK - 1, 0).max()
        // BLOCK
    )


def _accumulate(total: Any, lost: Any, term: Any) -> tuple[Any, Any]:
    """Add to running sums. Below float64, Kahan's compensation carries what rounding loses."""
    if total[0].dtype == jnp.float64:
        return jax.tree.map(jnp.add, total, term), lost
    term = jax.tree.map(jnp.add, term, lost)
    added = jax.tree.map(jnp.add, total, term)
    return added, jax.tree.map(lambda new, old, part: part - (new - old), added, total, term)


def _step(segment: Segment) -> tuple[Moments, Array]:
    n, p, lanes = segment.G.shape
    slots = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]

    def busy(carry: Any) -> Array:
        index, length = carry[:2]
        return ((length > 0) & (index * BLOCK < length + segment.start % 2)).any()

    def advance(carry: Any) -> Any:
        index, length, x, sums, lost = carry
        xi, states, inside = block_states(segment._replace(length=length), index, x)
        # Written so that a NaN trips the guard too.
        safe = add_all(states[:-1, i] ** 2 for i in range(n)) <= segment.bound
        trip = jnp.where(inside & ~safe, slots, BLOCK).min(0)
        length = jnp.where(trip < BLOCK, index * BLOCK - segment.start % 2 + trip, length)

        def cut_short() -> tuple[Array, Array, Array]:
            played = inside & (slots < trip)
            last = jnp.where(played, slots + 1, 0).max(0)
            final = jnp.take_along_axis(states, last[None, None], 0, mode="promise_in_bounds")[0]
            X, eta = (jnp.where(played[:, None], part, 0) for part in (states[:-1], xi[:, n:]))
            return jnp.where(last > 0, final, x), X, eta

        whole = inside.all() & (trip == BLOCK).all()
        x, X, eta = lax.cond(whole, lambda: (states[-1], states[:-1], xi[:, n:]), cut_short)
        terms = outer_sum(X, X), outer_sum(xi, X), outer_sum(xi, eta)
        return index + 1, length, x, *_accumulate(sums, lost, terms)

    zeros = tuple(jnp.zeros((*s, lanes), segment.F.dtype) for s in ((n, n), (p, n), (p, p - n)))
    first = jnp.zeros((), segment.start.dtype), segment.length, segment.x, zeros, zeros
    _, length, x, sums, _ = lax.while_loop(busy, advance, first)
    return Moments(x, *sums), length


def without_exploration(segment: Segment) -> Segment:
    """Drop η, for a segment whose policy does not explore."""
    return segment._replace(G=segment.G[:, : len(segment.F)])


def padded(tree: Any, like: Any) -> Any:
    """Pad every array with zeros to the shape of its twin."""

    def pad(value: Array, twin: Any) -> Array:
        return jnp.pad(value, [(0, b - a) for a, b in zip(value.shape, twin.shape, strict=True)])

    return jax.tree.map(pad, tree, like)


def with_least_noise(kernel: Any, segment: Segment, *more: Any) -> Any:
    """Run a kernel, without drawing η if no lane needs it."""
    kernel = jax.jit(kernel)
    like = jax.eval_shape(kernel, segment, *more)
    return lax.cond(
        (segment.explores & (segment.length > 0)).any(),
        lambda: kernel(segment, *more),
        lambda: padded(kernel(without_exploration(segment), *more), like),
    )


def step_lanes(segment: Segment) -> tuple[Moments, Array]:
    """Play each lane until its length or its bound. Return its moments, and the steps played."""
    return with_least_noise(_step, segment)
