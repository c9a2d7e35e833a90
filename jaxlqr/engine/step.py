"""The step kernel: x[t+1] = F x[t] + G ξ[t] over lanes, keeping only the segment's sums."""

import functools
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


class Style(NamedTuple):
    """The kernel's static choices."""

    width: int  # lanes that step together on a CPU
    longest: int = 0  # no segment is longer; only reverse mode needs it
    copies: int = 1  # so many neighbouring lanes have one key and one start, and share their noise
    lean: bool = False  # always draw η, which halves the code to compile


class Played(NamedTuple):
    """What a segment leaves that has no derivative."""

    steps: Array
    peak: Array  # the largest ‖x‖² before any of them


def no_moments(segment: Segment) -> Moments:
    """Return the moments of no steps."""
    n, p, *lanes = segment.G.shape
    shapes = (n, n), (p, n), (p, p - n)
    return Moments(segment.x, *(jnp.zeros((*s, *lanes), segment.F.dtype) for s in shapes))


def apply(F: Array, X: Array) -> Array:
    """Return F x for one vector (n, lanes), or for each of a block's (steps, n, lanes)."""
    return add_all(F[:, j] * X[..., j, None, :] for j in range(F.shape[1]))


def outer_sum(X: Any, Y: Any) -> Array:
    """Return Σ x yᵀ over a block."""
    return add_all(X[t][:, None] * Y[t][None] for t in range(len(X)))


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


def block_states(
    segment: Segment, index: Array, x: Array, style: Style
) -> tuple[Array, States, Array]:
    """Return a block's noise, its BLOCK + 1 states, and which of its steps are the segment's.

    Blocks begin at even steps, so an odd segment idles through the first step of block 0.
    """
    F, G = segment.F, segment.G
    offset = index * BLOCK - segment.start % 2
    streams = noise.streams(len(F), G.shape[1] - len(F))
    xi = noise.block(segment.key, segment.start + offset, BLOCK, streams, F.dtype, style.copies)
    slots = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
    idle = slots < (offset < 0)
    drive = jnp.where(idle[:, None], x, apply(G, xi))
    square = apply(F, F.swapaxes(0, 1)).swapaxes(0, 1)
    even = recur(square, jnp.where(idle[0], 0, x), apply(F, drive[::2]) + drive[1::2])
    states = States(even, noise.stored(lambda: apply(F, even[:-1]) + drive[::2], segment.start))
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


def _step(segment: Segment, *, style: Style) -> tuple[Moments, Played]:
    n = len(segment.F)
    slots = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]

    def busy(carry: Any) -> Array:
        index, (length, _) = carry[:2]
        return ((length > 0) & (index * BLOCK < length + segment.start % 2)).any()

    def advance(carry: Any) -> Any:
        index, (length, peak), x, sums, lost = carry
        xi, states, inside = block_states(segment._replace(length=length), index, x, style)

        def size(X: Array) -> Array:
            return add_all(X[..., i, :] ** 2 for i in range(n))

        def products(X: Any, eta: Array) -> tuple[Array, Array, Array]:
            return outer_sum(X, X), outer_sum(xi, X), outer_sum(xi, eta)

        def cut_short() -> Any:
            every = states.stacked()
            # Written so that a NaN trips the guard too.
            trip = jnp.where(inside & ~(size(every[:-1]) <= segment.bound), slots, BLOCK).min(0)
            played = inside & (slots < trip)
            last = jnp.where(played, slots + 1, 0).max(0)
            final = jnp.take_along_axis(every, last[None, None], 0, mode="promise_in_bounds")[0]
            X, eta = (jnp.where(played[:, None], part, 0) for part in (every[:-1], xi[:, n:]))
            steps = jnp.where(trip < BLOCK, index * BLOCK - segment.start % 2 + trip, length)
            return jnp.where(last > 0, final, x), products(X, eta), steps, size(X).max(0)

        *X, after = states.listed()
        top = functools.reduce(jnp.maximum, map(size, X))
        whole = (inside[0] & inside[-1] & (top <= segment.bound)).all()
        x, terms, length, top = lax.cond(
            whole,
            lambda: (after, products(states.listed()[:-1], xi[:, n:]), length, top),
            cut_short,
        )
        return index + 1, Played(length, jnp.maximum(peak, top)), x, *_accumulate(sums, lost, terms)

    zeros = no_moments(segment)[1:]
    nothing = Played(segment.length, jnp.zeros_like(segment.bound))
    first = jnp.zeros((), segment.start.dtype), nothing, segment.x, zeros, zeros
    _, played, x, sums, _ = lax.while_loop(busy, advance, first)
    return Moments(x, *sums), played


def without_exploration(segment: Segment) -> Segment:
    """Drop η, for a segment whose policy does not explore."""
    return segment._replace(G=segment.G[:, : len(segment.F)])


def padded(tree: Any, like: Any) -> Any:
    """Pad every array with zeros to the shape of its twin."""

    def pad(value: Array, twin: Any) -> Array:
        return jnp.pad(value, [(0, b - a) for a, b in zip(value.shape, twin.shape, strict=True)])

    return jax.tree.map(pad, tree, like)


@functools.cache
def _styled(kernel: Any, style: Style) -> Any:
    return jax.jit(functools.partial(kernel, style=style))


def with_least_noise(kernel: Any, style: Style, segment: Segment, *more: Any) -> Any:
    """Run a kernel, without drawing η if no lane needs it."""
    kernel = _styled(kernel, style)
    if style.lean:
        return kernel(segment, *more)
    like = jax.eval_shape(kernel, segment, *more)
    return lax.cond(
        (segment.explores & (segment.length > 0)).any(),
        lambda: kernel(segment, *more),
        lambda: padded(kernel(without_exploration(segment), *more), like),
    )


def step_lanes(segment: Segment, *, style: Style) -> tuple[Moments, Played]:
    """Play each lane until its length or its bound."""
    return with_least_noise(_step, style, segment)
