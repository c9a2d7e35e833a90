"""The step kernel: x[t+1] = F x[t] + G ξ[t] over lanes, keeping only the segment's sums."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.core.lanes import HOT, stored
from jaxlqr.engine import noise, parallel, serial
from jaxlqr.linalg.small import add_all
from jaxlqr.plants.laws import Law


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
    wide: bool = False  # for an accelerator
    law: tuple[Any, Any] = ("gaussian", None)
    fine: bool = False  # most segments have a step or two, so a CPU's blocks are that short
    tier: str = HOT  # how a shared program of it is compiled

    @property
    def machine(self) -> Any:
        """The module with the recurrence."""
        return parallel if self.wide else serial

    @property
    def block(self) -> int:
        """The steps whose noise is drawn at once."""
        return 2 if self.fine and not self.wide else self.machine.BLOCK


class Played(NamedTuple):
    """What a segment leaves that has no derivative."""

    steps: Array
    peak: Array  # the largest ‖x‖² before any of them


def no_moments(segment: Segment) -> Moments:
    """Return the moments of no steps."""
    n, p, *lanes = segment.G.shape
    shapes = (n, n), (p, n), (p, p - n)
    return Moments(segment.x, *(jnp.zeros((*s, *lanes), segment.F.dtype) for s in shapes))


def _offset(segment: Segment, index: Array, style: Style) -> Array:
    """Blocks begin at even steps, so an odd segment idles through the first step of block 0."""
    return index * style.block - segment.start % 2


def block_mask(segment: Segment, index: Array, style: Style) -> Array:
    """Say which of a block's steps are the segment's."""
    offset, slots = (
        _offset(segment, index, style),
        jnp.arange(style.block, dtype=jnp.int32)[:, None],
    )
    stop = jnp.clip(segment.length - offset, 0, style.block).astype(jnp.int32)
    return (slots >= (offset < 0)) & (slots < stop)


def block_drive(segment: Segment, index: Array, x: Array, style: Style) -> tuple[Array, ...]:
    """Return a block's noise, its first state and its drive."""
    (n, p, _), size, offset = segment.G.shape, style.block, _offset(segment, index, style)
    streams = noise.streams(n, p - n)
    xi = noise.block(segment.key, segment.start + offset, size, streams, x.dtype, style.copies)
    if style.law[0] != "gaussian":
        again = segment.key, segment.start + offset, size, noise.SPARE + streams[:n], x.dtype
        w = Law(*style.law)(xi[:, :n], lambda: noise.block(*again, style.copies))
        xi = stored(functools.partial(jnp.concatenate, [w, xi[:, n:]], 1), segment.start)
    idle = jnp.arange(size, dtype=jnp.int32)[:, None] < (offset < 0)
    drive = jnp.where(idle[:, None], x, serial.apply(segment.G, xi))
    return xi, jnp.where(idle[0], 0, x), drive


def block_count(segment: Segment, size: int) -> Array:
    """Return the blocks of this size that the longest lane needs."""
    return (
        jnp.where(segment.length > 0, segment.length + segment.start % 2 + size - 1, 0).max()
        // size
    )


def _accumulate(total: Any, lost: Any, term: Any) -> tuple[Any, Any]:
    """Add to running sums. Below float64, Kahan's compensation carries what rounding loses."""
    if total[0].dtype == jnp.float64:
        return jax.tree.map(jnp.add, total, term), lost
    term = jax.tree.map(jnp.add, term, lost)
    added = jax.tree.map(jnp.add, total, term)
    return added, jax.tree.map(lambda new, old, part: part - (new - old), added, total, term)


def _step(segment: Segment, *, style: Style) -> tuple[Moments, Played]:
    n, machine = len(segment.F), style.machine
    block, F = style.block, machine.powers(segment.F)
    slots = jnp.arange(block, dtype=jnp.int32)[:, None]

    def size(X: Array) -> Array:
        return add_all(X[..., i, :] ** 2 for i in range(n))

    def busy(carry: Any) -> Array:
        index, (length, _) = carry[:2]
        return ((length > 0) & (_offset(segment, index, style) < length)).any()

    def advance(carry: Any) -> Any:
        index, (length, peak), x, sums, lost = carry
        (xi, *driven), offset = (
            block_drive(segment, index, x, style),
            _offset(segment, index, style),
        )

        def products(X: Any, eta: Array) -> tuple[Array, ...]:
            return tuple(machine.outer_sum(*pair) for pair in ((X, X), (xi, X), (xi, eta)))

        def masked(states: Array) -> Any:
            inside = block_mask(segment._replace(length=length), index, style)
            # Written so that a NaN trips the guard too.
            trip = jnp.where(inside & ~(size(states[:-1]) <= segment.bound), slots, block).min(0)
            played = inside & (slots < trip)
            last = jnp.where(played, slots + 1, 0).max(0)
            final = jnp.take_along_axis(states, last[None, None], 0, mode="promise_in_bounds")[0]
            X, eta = (jnp.where(played[:, None], part, 0) for part in (states[:-1], xi[:, n:]))
            steps = jnp.where(trip < block, offset + trip, length)
            return jnp.where(last > 0, final, x), products(X, eta), steps, size(X).max(0)

        if style.wide:  # a condition would make the host wait
            x, terms, length, top = masked(parallel.recur(F, *driven))
        else:
            states = serial.recur(F, *driven)
            top = functools.reduce(jnp.maximum, map(size, states[:-1]))
            x, terms, length, top = lax.cond(
                ((offset >= 0) & (offset + block <= length) & (top <= segment.bound)).all(),
                lambda: (states[-1], products(states[:-1], xi[:, n:]), length, top),
                lambda: masked(states),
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
