"""The step kernel: x[t+1] = F x[t] + G ξ[t] over lanes, block by block, keeping only the sums."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.checks import Tree
from jaxlqr._kernels.lanes import HOT, stored
from jaxlqr.controllers.common.contract import trips_guard
from jaxlqr.engines import noise
from jaxlqr.engines.stepping import accelerator, large, small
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


class Played(NamedTuple):
    """What a segment leaves that has no derivative."""

    steps: Array
    peak: Array  # the largest ‖x‖² before any of them


class Style(NamedTuple):
    """The kernel's static choices."""

    width: int  # lanes that step together on a CPU. With one, it steps by matrix products.
    longest: int = 0  # no segment is longer; only reverse mode needs it
    copies: int = 1  # so many neighbouring lanes have one key and one start, and share their noise
    lean: bool = False  # always draw η, which halves the code to compile
    wide: bool = False  # for an accelerator
    law: Law = Law()
    fine: bool = False  # most segments have a step or two, so a CPU's blocks are that short
    tier: str = HOT  # how a shared program of it is compiled

    @property
    def machine(self) -> ModuleType:
        """The module with the recurrence."""
        return accelerator if self.wide else large if self.width == 1 else small

    @property
    def block(self) -> int:
        """The steps whose noise is drawn at once."""
        return 2 if self.fine and not self.wide else self.machine.BLOCK


class Cut(NamedTuple):
    """Where the guard ends a block."""

    trip: Array  # the slot before which it trips, or the block's size
    played: Array  # by slot
    last_state: Array  # after the last slot that was played


class _Progress(NamedTuple):
    block: Array
    played: Played  # a lane's `steps` is its whole length, until the guard cuts that short
    x: Array
    sums: tuple[Array, ...]
    lost: tuple[Array, ...]  # by rounding


def no_moments(segment: Segment) -> Moments:
    """Return the moments of no steps."""
    n, p, *lanes = segment.G.shape
    shapes = (n, n), (p, n), (p, p - n)
    return Moments(segment.x, *(jnp.zeros((*s, *lanes), segment.F.dtype) for s in shapes))


def _slots(style: Style) -> Array:
    return jnp.arange(style.block, dtype=jnp.int32)[:, None]


def block_offset(segment: Segment, index: Array, style: Style) -> Array:
    """Blocks begin at even steps, so an odd segment idles through the first step of block 0."""
    return index * style.block - segment.start % 2


def block_mask(segment: Segment, index: Array, style: Style) -> Array:
    """Say which of a block's steps are the segment's."""
    offset = block_offset(segment, index, style)
    slots = _slots(style)
    stop = jnp.clip(segment.length - offset, 0, style.block).astype(jnp.int32)
    return (slots >= (offset < 0)) & (slots < stop)


def block_noise(segment: Segment, index: Array, n: int, m: int, style: Style) -> Array:
    """Return a block's ξ = (w, η), with w in the law of the plant's noise."""
    first = segment.start + block_offset(segment, index, style)
    streams = noise.streams(n, m)

    def normals(streams: Any) -> Array:
        return noise.block(segment.key, first, style.block, streams, segment.x.dtype, style.copies)

    xi = normals(streams)
    if style.law.noise == "gaussian":
        return xi
    w = style.law(xi[:, :n], lambda: normals(noise.SPARE + streams[:n]))
    return stored(functools.partial(jnp.concatenate, [w, xi[:, n:]], 1), segment.start)


def block_drive(segment: Segment, index: Array, x: Array, style: Style) -> tuple[Array, ...]:
    """Return a block's noise, its first state and its drive."""
    n, p, _ = segment.G.shape
    xi = block_noise(segment, index, n, p - n, style)
    idle = _slots(style) < (block_offset(segment, index, style) < 0)
    drive = jnp.where(idle[:, None], x, style.machine.apply(segment.G, xi))
    return xi, jnp.where(idle[0], 0, x), drive


def block_count(segment: Segment, size: int) -> Array:
    """Return the blocks of this size that the longest lane needs."""
    reach = jnp.where(segment.length > 0, segment.length + segment.start % 2 + size - 1, 0)
    return reach.max() // size


def cut_at_guard(states: Array, sizes: Array, inside: Array, bound: Array) -> Cut:
    """Find the steps of a block that are `inside` the segment and before a trip of the guard."""
    block = len(sizes)
    slots = jnp.arange(block, dtype=jnp.int32)[:, None]
    trip = jnp.where(inside & trips_guard(sizes, bound), slots, block).min(0)
    played = inside & (slots < trip)
    last = jnp.where(played, slots + 1, 0).max(0)
    state = jnp.take_along_axis(states, last[None, None], 0, mode="promise_in_bounds")[0]
    return Cut(trip, played, state)


def accumulate(total: Tree, lost: Tree, term: Tree) -> tuple[Tree, Tree]:
    """Add to running sums. Below float64, Kahan's compensation carries what rounding loses."""
    if total[0].dtype == jnp.float64:
        return jax.tree.map(jnp.add, total, term), lost
    term = jax.tree.map(jnp.add, term, lost)
    added = jax.tree.map(jnp.add, total, term)
    return added, jax.tree.map(lambda new, old, part: part - (new - old), added, total, term)


def _step(segment: Segment, *, style: Style) -> tuple[Moments, Played]:
    n = len(segment.F)
    machine = style.machine
    F = machine.powers(segment.F)

    def is_busy(last: _Progress) -> Array:
        length = last.played.steps
        return ((length > 0) & (block_offset(segment, last.block, style) < length)).any()

    def advance(last: _Progress) -> _Progress:
        length = last.played.steps
        offset = block_offset(segment, last.block, style)
        xi, first, drive = block_drive(segment, last.block, last.x, style)
        states = machine.recur(F, first, drive)

        def products(X: Array, eta: Array) -> tuple[Array, ...]:
            return tuple(machine.outer_sum(*pair) for pair in ((X, X), (xi, X), (xi, eta)))

        def masked() -> tuple[Array, tuple[Array, ...], Played]:
            inside = block_mask(segment._replace(length=length), last.block, style)
            cut = cut_at_guard(states, machine.sizes(states[:-1]), inside, segment.bound)
            X, eta = (jnp.where(cut.played[:, None], part, 0) for part in (states[:-1], xi[:, n:]))
            steps = jnp.where(cut.trip < style.block, offset + cut.trip, length)
            x = jnp.where(cut.played.any(0), cut.last_state, last.x)
            return x, products(X, eta), Played(steps, machine.sizes(X).max(0))

        if style.wide:  # a condition would make the host wait
            x, terms, played = masked()
        else:
            peak = machine.peak(states[:-1])
            is_whole = (offset >= 0) & (offset + style.block <= length)
            x, terms, played = lax.cond(
                (is_whole & ~trips_guard(peak, segment.bound)).all(),
                lambda: (states[-1], products(states[:-1], xi[:, n:]), Played(length, peak)),
                masked,
            )
        played = played._replace(peak=jnp.maximum(last.played.peak, played.peak))
        return _Progress(last.block + 1, played, x, *accumulate(last.sums, last.lost, terms))

    _, *zeros = no_moments(segment)
    whole = Played(segment.length, jnp.zeros_like(segment.bound))
    first = _Progress(jnp.zeros((), segment.start.dtype), whole, segment.x, (*zeros,), (*zeros,))
    done = lax.while_loop(is_busy, advance, first)
    return Moments(done.x, *done.sums), done.played


def _padded(tree: Tree, like: Tree) -> Tree:
    """Pad every array with zeros to the shape of its twin."""

    def pad(value: Array, twin: Any) -> Array:
        return jnp.pad(value, [(0, b - a) for a, b in zip(value.shape, twin.shape, strict=True)])

    return jax.tree.map(pad, tree, like)


@functools.lru_cache(256)
def _styled(kernel: Callable[..., Tree], style: Style) -> Callable[..., Tree]:
    return jax.jit(functools.partial(kernel, style=style))


def with_least_noise(
    kernel: Callable[..., Tree], style: Style, segment: Segment, *more: Tree
) -> Tree:
    """Run a kernel, without drawing η if no lane needs it."""
    kernel = _styled(kernel, style)
    if style.lean:
        return kernel(segment, *more)
    like = jax.eval_shape(kernel, segment, *more)
    unexploring = segment._replace(G=segment.G[:, : len(segment.F)])
    return lax.cond(
        (segment.explores & (segment.length > 0)).any(),
        lambda: kernel(segment, *more),
        lambda: _padded(kernel(unexploring, *more), like),
    )


def step_lanes(segment: Segment, *, style: Style) -> tuple[Moments, Played]:
    """Play each lane until its length or its bound."""
    return with_least_noise(_step, style, segment)
