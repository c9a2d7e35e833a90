"""The step engine for one seed: the kernel, made ready for vmap, jvp and grad."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr.core.errors import InputError
from jaxlqr.core.kernel import over_lanes
from jaxlqr.core.lanes import in_tiles, kept, repeat_while
from jaxlqr.core.linear import linear_map
from jaxlqr.core.node import select
from jaxlqr.engine.adjoint import pull_back
from jaxlqr.engine.step import (
    Moments,
    Played,
    Segment,
    Style,
    no_moments,
    step_lanes,
    with_least_noise,
)
from jaxlqr.linalg.batch import no_tangent


def _push_forward(
    segment: Segment, tangents: tuple[Array, Array, Array], *, style: Style
) -> Moments:
    def moments(F: Array, G: Array, x: Array) -> Moments:
        return step_lanes(segment._replace(F=F, G=G, x=x), style=style)[0]

    return jax.jvp(moments, (segment.F, segment.G, segment.x), tangents)[1]


def _pull_back(segment: Segment, weights: Moments, *, style: Style) -> Any:
    return with_least_noise(pull_back, style, segment, weights)


_LIKE: dict[Any, Callable[..., Any]] = {
    step_lanes: lambda segment: (no_moments(segment), Played(segment.length, segment.bound)),
    _push_forward: lambda segment, _: no_moments(segment),
    _pull_back: lambda segment, _: (segment.F, segment.G, segment.x),
}


@functools.cache
def _tiled(kernel: Callable[..., Any], style: Style) -> Callable[..., Any]:
    def tiled(segment: Segment, *more: Any) -> Any:
        work = segment.length if style.copies == 1 else None  # sorting would part the copies
        return in_tiles(functools.partial(kernel, style=style), (segment, *more), style.width, work)

    return over_lanes(tiled, style.tier + "step", _LIKE[kernel])


def _last_order(function: Callable[..., Any]) -> Callable[..., Any]:
    def refuse(*_: Any) -> Any:
        raise InputError(
            "Second derivatives of regret, as in jax.hessian, are not supported. Take differences "
            "of its gradient, at the same seed."
        )

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _play(segment: Segment, style: Style) -> tuple[Moments, Played]:
    return _tiled(step_lanes, style)(segment)


@_play.defjvp
def _play_jvp(style: Style, primals: Any, tangents: Any) -> Any:
    (segment,), (change,) = primals, tangents
    moments, played = kept(_play(segment, style))
    # The derivative holds the step at which the guard tripped fixed.
    path = segment._replace(length=played.steps, bound=jnp.full_like(segment.bound, jnp.inf))
    forward, backward = (_last_order(_tiled(f, style)) for f in (_push_forward, _pull_back))
    tangent = linear_map(forward, backward, path, (change.F, change.G, change.x), moments)
    return (moments, played), (tangent, jax.tree.map(no_tangent, played))


def step(segment: Segment, style: Style) -> tuple[Moments, Played]:
    """Play a segment. On a CPU, vmapped seeds run in tiles, and only those with steps to play."""
    moments, played = _play(segment, style)
    return moments._replace(x=select(played.steps > 0, moments.x, segment.x)), played


def step_in_pieces(segment: Segment, style: Style, most: int) -> tuple[Moments, Played]:
    """Play a segment `most` steps at a time, so that no call is long. It has no gradient."""

    def piece(carry: Any) -> Any:
        sums, done, going = carry
        length = jnp.where(going, jnp.minimum(segment.length - done.steps, most), 0)
        more, played = step(
            segment._replace(x=sums.x, start=segment.start + done.steps, length=length), style
        )
        done = Played(done.steps + played.steps, jnp.maximum(done.peak, played.peak))
        going &= (played.steps == length) & (done.steps < segment.length)
        return jax.tree.map(jnp.add, sums, more)._replace(x=more.x), done, going

    nothing = Played(jnp.zeros_like(segment.length), jnp.zeros_like(segment.bound))
    first = no_moments(segment), nothing, segment.length > 0
    return repeat_while(lambda carry: carry[2], piece, first)[:2]
