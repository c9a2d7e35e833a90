"""The step engine for one seed: the kernel, made ready for vmap, jvp and grad."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.checks import Tree
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import select
from jaxlqr._kernels.lanes import in_tiles, kept, repeat_while
from jaxlqr._kernels.primitive import over_lanes
from jaxlqr._kernels.transposable import linear_map
from jaxlqr.engines.stepping.adjoint import pull_back
from jaxlqr.engines.stepping.blocks import (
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
        found, *_ = step_lanes(segment._replace(F=F, G=G, x=x), style=style)
        return found

    _, change = jax.jvp(moments, (segment.F, segment.G, segment.x), tangents)
    return change


def _pull_back(segment: Segment, weights: Moments, *, style: Style) -> Any:
    return with_least_noise(pull_back, style, segment, weights)


_LIKE: dict[Any, Callable[..., Any]] = {
    step_lanes: lambda segment: (no_moments(segment), Played(segment.length, segment.bound)),
    _push_forward: lambda segment, _: no_moments(segment),
    _pull_back: lambda segment, _: (segment.F, segment.G, segment.x),
}


@functools.lru_cache(256)
def _tiled(kernel: Callable[..., Any], style: Style) -> Callable[..., Any]:
    def tiled(segment: Segment, *more: Any) -> Any:
        work = segment.length if style.copies == 1 else None  # sorting would part the copies
        return in_tiles(functools.partial(kernel, style=style), (segment, *more), style.width, work)

    return over_lanes(tiled, style.tier + "step", _LIKE[kernel], style.law)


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
def _play_jvp(style: Style, primals: Tree, tangents: Tree) -> Any:
    (segment,) = primals
    (change,) = tangents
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


class _Pieces(NamedTuple):
    moments: Moments
    played: Played
    going: Array


def step_in_pieces(segment: Segment, style: Style, most: int) -> tuple[Moments, Played]:
    """Play a segment `most` steps at a time, so that no call is long. It has no gradient."""

    def piece(last: _Pieces) -> _Pieces:
        done = last.played.steps
        length = jnp.where(last.going, jnp.minimum(segment.length - done, most), 0)
        rest = segment._replace(x=last.moments.x, start=segment.start + done, length=length)
        more, played = step(rest, style)
        done += played.steps
        return _Pieces(
            moments=jax.tree.map(jnp.add, last.moments, more)._replace(x=more.x),
            played=Played(done, jnp.maximum(last.played.peak, played.peak)),
            going=last.going & (played.steps == length) & (done < segment.length),
        )

    nothing = Played(jnp.zeros_like(segment.length), jnp.zeros_like(segment.bound))
    first = _Pieces(no_moments(segment), nothing, segment.length > 0)
    last = repeat_while(lambda pieces: pieces.going, piece, first)
    return last.moments, last.played
