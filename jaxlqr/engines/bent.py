"""The fast step engine for a world that limits its input or is not linear.

As in `stepping/small.py`, the seeds lie on the last axis, and a block's noise is drawn at once.
Only the recurrence goes step by step. It has no derivative: gradients go through `scan.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.checks import Flag
from jaxlqr._kernels.lanes import HOT, in_tiles, is_wide, stored
from jaxlqr._kernels.primitive import over_lanes
from jaxlqr.controllers.common.contract import exploring, trips_guard
from jaxlqr.engines.engine import Engine, Stretch, Task, costs_of
from jaxlqr.engines.linear import NARROWEST, style_of
from jaxlqr.engines.scene import Bend, Scene
from jaxlqr.engines.stepping import blocks
from jaxlqr.engines.stepping.blocks import Segment, Style
from jaxlqr.engines.stepping.small import apply, in_turn, outer_sum, peak, sizes
from jaxlqr.linalg.small import add_all


class _Loop(NamedTuple):
    """What the kernel needs besides its segment, whose F is A and whose G is the noise's root."""

    B: Array
    gain: Array
    exploration: Array  # a matrix
    P: Array
    bend: Bend


class _Totals(NamedTuple):
    x_x: Array  # Σ x xᵀ
    x_v: Array  # Σ x vᵀ, where v = u − gain·x
    v_v: Array
    next_x: Array  # Σ x' xᵀ
    next_v: Array
    bending: Array  # Σ (fᵀPf − lᵀPl), for the world's next state f and the linear model's l
    limited: Array


class _Progress(NamedTuple):
    block: Array
    length: Array  # of each lane, which a trip of the guard shortens
    peak: Array
    x: Array
    totals: _Totals
    lost: _Totals  # by rounding


def _no_totals(segment: Segment, loop: _Loop) -> _Totals:
    m, n, lanes = loop.gain.shape
    shapes = (n, n), (n, m), (m, m), (n, n), (n, m), (), ()
    return _Totals(*(jnp.zeros((*shape, lanes), segment.x.dtype) for shape in shapes))


def _play_lanes(segment: Segment, loop: _Loop, *, style: Style, explores: bool) -> _Progress:
    m, n, _ = loop.gain.shape
    world = loop.bend.world
    applied = jax.vmap(Bend.applied, -1, -1)
    next_state = jax.vmap(Bend.next_state, -1, -1)

    def advance(last: _Progress) -> _Progress:
        xi = blocks.block_noise(segment, last.block, n, m * explores, style)
        push = apply(segment.G, xi[:, :n])
        probe = apply(loop.exploration, xi[:, n:]) if explores else jnp.zeros_like(push[:, :1])
        offset = blocks.block_offset(segment, last.block, style)

        def move(t: Array, x: Array, noise: Array) -> Array:
            u = applied(loop.bend, apply(loop.gain, x) + (probe[t] if explores else 0))
            if world.bends:
                expected = next_state(loop.bend, x, u)
            else:
                expected = apply(segment.F, x) + apply(loop.B, u)
            return jnp.where(offset + t < 0, x, expected + noise)

        states = in_turn(move, last.x, push)

        def totals(X: Array, moved: Array, push: Array, probe: Array, played: Flag) -> _Totals:
            def excess_input() -> Array:
                asked = apply(loop.gain, X) + probe
                return jnp.where(played, jax.vmap(applied, (None, 0))(loop.bend, asked) - asked, 0)

            cut_off = stored(excess_input, segment.start)
            V = probe + cut_off if explores else cut_off
            is_limited = functools.reduce(jnp.logical_or, (cut_off[:, j] != 0 for j in range(m)))
            bending = jnp.zeros_like(last.peak)
            if world.bends:
                expected = moved - push
                linear = apply(segment.F, X) + apply(loop.B, apply(loop.gain, X) + V)
                bending = jnp.sum((expected - linear) * apply(loop.P, expected + linear), (0, 1))
            limited = add_all(is_limited.astype(X.dtype))
            return _Totals(
                x_x=outer_sum(X, X),
                x_v=outer_sum(X, V),
                v_v=outer_sum(V, V),
                next_x=outer_sum(moved, X),
                next_v=outer_sum(moved, V),
                bending=bending,
                limited=limited,
            )

        def masked() -> tuple[Array, _Totals, Array, Array]:
            inside = blocks.block_mask(segment._replace(length=last.length), last.block, style)
            cut = blocks.cut_at_guard(states, sizes(states[:-1]), inside, segment.bound)
            parts = states[:-1], states[1:], push, probe
            X, moved, pushes, probes = (jnp.where(cut.played[:, None], part, 0) for part in parts)
            length = jnp.where(cut.trip < style.block, offset + cut.trip, last.length)
            x = jnp.where(cut.played.any(0), cut.last_state, last.x)
            return x, totals(X, moved, pushes, probes, cut.played[:, None]), length, sizes(X).max(0)

        top = peak(states[:-1])
        is_whole = (offset >= 0) & (offset + style.block <= last.length)
        if is_wide():  # a condition would make the host wait
            x, terms, length, top = masked()
        else:
            x, terms, length, top = lax.cond(
                (is_whole & ~trips_guard(top, segment.bound)).all(),
                lambda: (
                    states[-1],
                    totals(states[:-1], states[1:], push, probe, True),
                    last.length,
                    top,
                ),
                masked,
            )
        summed, lost = blocks.accumulate(last.totals, last.lost, terms)
        return _Progress(last.block + 1, length, jnp.maximum(last.peak, top), x, summed, lost)

    def is_busy(last: _Progress) -> Array:
        offset = blocks.block_offset(segment, last.block, style)
        return ((last.length > 0) & (offset < last.length)).any()

    zeros = _no_totals(segment, loop)
    calm = jnp.zeros_like(segment.bound)
    first = _Progress(
        jnp.zeros((), segment.start.dtype), segment.length, calm, segment.x, zeros, zeros
    )
    return lax.while_loop(is_busy, advance, first)


class _Played(NamedTuple):
    x: Array
    steps: Array
    peak: Array
    totals: _Totals


@functools.lru_cache(256)
def _kernel(style: Style) -> Callable[[Segment, _Loop], _Played]:
    def play(segment: Segment, loop: _Loop, explores: bool) -> _Played:
        done = _play_lanes(segment, loop, style=style, explores=explores)
        return _Played(done.x, done.length, done.peak, done.totals)

    def one_tile(segment: Segment, loop: _Loop) -> _Played:
        if style.lean:
            return play(segment, loop, True)
        explores = (segment.explores & (segment.length > 0)).any()
        return lax.cond(
            explores, lambda: play(segment, loop, True), lambda: play(segment, loop, False)
        )

    def tiled(segment: Segment, loop: _Loop) -> _Played:
        return in_tiles(one_tile, (segment, loop), style.width, segment.length)

    def like(segment: Segment, loop: _Loop) -> _Played:
        return _Played(segment.x, segment.length, segment.bound, _no_totals(segment, loop))

    return over_lanes(tiled, HOT + "bent", like, style.law)


@dataclasses.dataclass(frozen=True)
class Bending(Engine):
    """Plays every step of a world that has a `Bend`."""

    def play(self, scene: Scene, task: Task) -> Stretch:
        assert scene.bend is not None
        policy = task.policy
        _, m = scene.B.shape
        explores = policy.probing | jnp.any(policy.exploration != 0)
        segment = Segment(
            scene.A, scene.root, task.x, task.key, task.start, task.length, task.bound, explores
        )
        exploration = exploring(policy, jnp.eye(m, dtype=scene.A.dtype))
        loop = _Loop(scene.B, policy.gain, exploration, scene.best.P, scene.bend)
        # Its recurrence is sequential on any device, and has its seeds side by side at any size.
        style = style_of(self, scene)
        style = style._replace(width=max(style.width, NARROWEST), wide=False)
        x, steps, top, totals = _kernel(style)(segment, loop)

        gram = jnp.block([[totals.x_x, totals.x_v], [totals.x_v.T, totals.v_v]])
        cost, excess = costs_of(scene, policy.gain, gram)
        limited = totals.limited.astype(steps.dtype) if scene.bend.world.limits_input else None
        return Stretch(
            x=jnp.where(steps > 0, x, task.x),
            steps=steps,
            gram=gram,
            cross=jnp.hstack([totals.next_x, totals.next_v]),
            cost=cost,
            excess=excess + totals.bending,
            peak=top,
            tripped=steps < task.length,
            limited=limited,
        )
