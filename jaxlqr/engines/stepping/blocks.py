"""The step kernel: x[t+1] = F x[t] + G ξ[t] over lanes, block by block, keeping only the sums."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import select
from jaxlqr._base.types import SameTree, Tree
from jaxlqr._kernels.lanes import stored
from jaxlqr.controllers.contract.controller import trips_guard
from jaxlqr.engines import noise
from jaxlqr.engines.stepping import accelerator, large, small, strides
from jaxlqr.engines.stepping.loop import ClosedLoop, Moments, Played, accumulate, no_moments
from jaxlqr.plants.laws import NoiseLaw

Totals = tuple[Array, ...]  # what a kernel adds up over its steps


class Style(NamedTuple):
    """The kernel's static choices."""

    width: int  # lanes that step together on a CPU. With one, it steps by matrix products.
    longest: int = 0  # no segment is longer; only reverse mode needs it
    copies: int = 1  # so many neighbouring lanes have one key and one start, and share their noise
    lean: bool = False  # always draw η, which halves the code to compile
    wide: bool = False  # for an accelerator
    in_turn: bool = False  # even there, one step follows the other
    law: NoiseLaw = NoiseLaw()
    fine: bool = False  # most segments have a step or two, so a CPU's blocks are that short

    @property
    def machine(self) -> ModuleType:
        """The module with the recurrence."""
        if self.wide:
            return small if self.in_turn else accelerator
        return large if self.width == 1 else small

    @property
    def block(self) -> int:
        """The steps whose noise is drawn at once."""
        return 2 if self.fine and not self.wide else self.machine.BLOCK


class Stepped(NamedTuple):
    """A block of steps, some of which may lie outside a lane's segment or after a trip."""

    states: Array  # before each step, and after the last
    sums: Callable[[Callable[[Array], Array]], Totals]  # given a function that blanks those steps


class Summed(NamedTuple):
    """What the blocks so far have left."""

    x: Array
    played: Played  # a lane's `steps` is its whole length, until the guard cuts that short
    sums: Totals


def _slots(style: Style) -> Array:
    return jnp.arange(style.block, dtype=jnp.int32)[:, None]


def block_offset(loop: ClosedLoop, index: Array, style: Style) -> Array:
    """Blocks begin at even steps, so an odd segment idles through the first step of block 0."""
    return index * style.block - loop.start % 2


def block_mask(loop: ClosedLoop, index: Array, style: Style) -> Array:
    """Say which of a block's steps are the segment's."""
    offset = block_offset(loop, index, style)
    slots = _slots(style)
    stop = jnp.clip(loop.length - offset, 0, style.block).astype(jnp.int32)
    return (slots >= (offset < 0)) & (slots < stop)


def block_noise(loop: ClosedLoop, index: Array, n: int, m: int, style: Style) -> Array:
    """Return a block's ξ = (w, η), with w in the law of the plant's noise."""
    first = loop.start + block_offset(loop, index, style)
    streams = noise.streams(n, m)

    def normals(streams: Any) -> Array:
        return noise.block(loop.key, first, style.block, streams, loop.x.dtype, style.copies)

    xi = normals(streams)
    if style.law.noise == "gaussian":
        return xi
    w = style.law(xi[:, :n], lambda: normals(noise.SPARE + streams[:n]))
    return stored(functools.partial(jnp.concatenate, [w, xi[:, n:]], 1), loop.start)


def block_drive(loop: ClosedLoop, index: Array, x: Array, style: Style) -> tuple[Array, ...]:
    """Return a block's noise, its first state and its drive."""
    xi = block_noise(loop, index, loop.disturbances, len(loop.explores), style)
    idle = _slots(style) < (block_offset(loop, index, style) < 0)
    drive = jnp.where(idle[:, None], x, style.machine.apply(loop.G, xi))
    return xi, jnp.where(idle[0], 0, x), drive


def block_count(loop: ClosedLoop, size: int) -> Array:
    """Return the blocks of this size that the longest lane needs."""
    reach = jnp.where(loop.length > 0, loop.length + loop.start % 2 + size - 1, 0)
    return reach.max() // size


def sum_blocks(
    loop: ClosedLoop,
    play: Callable[[Array, Array], Stepped],
    zeros: Totals,
    style: Style,
    wide: bool,
) -> Summed:
    """Add up play(index, x), block after block, until each lane reaches its length or its bound."""
    machine = style.machine
    slots = _slots(style)

    def is_busy(carry: tuple[Array, Summed, Totals]) -> Array:
        index, last, _ = carry
        length = last.played.steps
        return ((length > 0) & (block_offset(loop, index, style) < length)).any()

    def advance(carry: tuple[Array, Summed, Totals]) -> tuple[Array, Summed, Totals]:
        index, last, lost = carry
        length = last.played.steps
        offset = block_offset(loop, index, style)
        states, sums = play(index, last.x)

        def in_part() -> Summed:
            inside = block_mask(loop._replace(length=length), index, style)
            sizes = machine.sizes(states[:-1, loop.shown])
            trip = jnp.where(inside & trips_guard(sizes, loop.bound), slots, style.block).min(0)
            played = inside & (slots < trip)
            after = jnp.where(played, slots + 1, 0).max(0)
            x = jnp.take_along_axis(states, after[None, None], 0, mode="promise_in_bounds")[0]
            steps = jnp.where(trip < style.block, offset + trip, length)
            return Summed(
                jnp.where(after > 0, x, last.x),
                Played(steps, jnp.where(played, sizes, 0).max(0)),
                sums(lambda values: jnp.where(played[:, None], values, 0)),
            )

        if wide:  # a condition would make the host wait
            x, played, terms = in_part()
        else:
            peak = machine.peak(states[:-1, loop.shown])
            is_whole = (offset >= 0) & (offset + style.block <= length)
            x, played, terms = lax.cond(
                (is_whole & ~trips_guard(peak, loop.bound)).all(),
                lambda: Summed(states[-1], Played(length, peak), sums(lambda values: values)),
                in_part,
            )
        played = played._replace(peak=jnp.maximum(last.played.peak, played.peak))
        total, lost = accumulate(last.sums, lost, terms)
        return index + 1, Summed(x, played, total), lost

    first = Summed(loop.x, Played(loop.length, jnp.zeros_like(loop.bound)), zeros)
    return lax.while_loop(is_busy, advance, (jnp.zeros((), loop.start.dtype), first, zeros))[1]


def _step(loop: ClosedLoop, *, style: Style) -> tuple[Moments, Played]:
    if style.machine is not large or not strides.stride_of(loop):
        return _step_blocks(loop, style)
    first, strode = strides.stride_through(loop)
    rest = loop._replace(
        x=first.x, start=loop.start + strode.steps, length=loop.length - strode.steps
    )
    more, played = _step_blocks(rest, style)
    moments = jax.tree.map(jnp.add, first, more)._replace(x=more.x)
    return moments, Played(strode.steps + played.steps, jnp.maximum(strode.peak, played.peak))


def _step_blocks(loop: ClosedLoop, style: Style) -> tuple[Moments, Played]:
    machine = style.machine
    F = machine.powers(loop.F)

    def play(index: Array, x: Array) -> Stepped:
        xi, first, drive = block_drive(loop, index, x, style)
        states = machine.recur(F, first, drive)

        def sums(played: Callable[[Array], Array]) -> tuple[Array, ...]:
            X = played(states[:-1])
            eta = played(xi[:, loop.disturbances :])
            return tuple(machine.outer_sum(*pair) for pair in ((X, X), (xi, X), (xi, eta)))

        return Stepped(states, sums)

    x, played, sums = sum_blocks(loop, play, no_moments(loop)[1:], style, style.wide)
    return Moments(x, *sums), played


def any_explores(loop: ClosedLoop) -> Array:
    """Say whether any lane needs η."""
    return (loop.explores & (loop.length > 0)).any()


def _padded(tree: SameTree, like: Tree) -> SameTree:
    """Pad every array with zeros to the shape of its twin."""

    def pad(value: Array, twin: Any) -> Array:
        return jnp.pad(value, [(0, b - a) for a, b in zip(value.shape, twin.shape, strict=True)])

    return jax.tree.map(pad, tree, like)


@functools.lru_cache(256)
def _styled(kernel: Callable[..., SameTree], style: Style) -> Callable[..., SameTree]:
    return jax.jit(functools.partial(kernel, style=style))


def _with_least_noise(
    kernel: Callable[..., SameTree], style: Style, loop: ClosedLoop, *more: Tree
) -> SameTree:
    """Run a kernel, without drawing η if no lane needs it."""
    kernel = _styled(kernel, style)
    if style.lean:
        return kernel(loop, *more)
    like = jax.eval_shape(kernel, loop, *more)
    unexploring = loop._replace(G=loop.G[:, : loop.disturbances], explores=loop.explores[:0])
    return lax.cond(
        any_explores(loop),
        lambda: kernel(loop, *more),
        lambda: _padded(kernel(unexploring, *more), like),
    )


def run_kernel(
    kernel: Callable[..., SameTree], style: Style, loop: ClosedLoop, *more: Tree
) -> SameTree:
    """Run a kernel. On an accelerator, lanes whose powers swell have a loop of their own."""
    if not style.wide:
        return _with_least_noise(kernel, style, loop, *more)
    swells = accelerator.swells(loop.F)
    in_turn, joined = (loop._replace(length=loop.length * own) for own in (swells, ~swells))
    return select(
        swells,
        _with_least_noise(kernel, style._replace(in_turn=True, lean=True), in_turn, *more),
        _with_least_noise(kernel, style, joined, *more),
    )


def step_lanes(loop: ClosedLoop, *, style: Style) -> tuple[Moments, Played]:
    """Play each lane until its length or its bound."""
    return run_kernel(_step, style, loop)
