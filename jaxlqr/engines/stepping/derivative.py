"""The step engine for one seed: the kernel, made ready for vmap, jvp and grad."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._base.node import select
from jaxlqr._kernels.lanes import in_tiles, kept
from jaxlqr._kernels.primitive import over_lanes
from jaxlqr._kernels.transposable import linear_map
from jaxlqr.engines.stepping.adjoint import pull_back
from jaxlqr.engines.stepping.blocks import Style, run_kernel, step_lanes
from jaxlqr.engines.stepping.loop import ClosedLoop, Moments, Played, no_moments
from jaxlqr.linalg.batch import no_tangent


def _push_forward(
    loop: ClosedLoop, tangents: tuple[Array, Array, Array], *, style: Style
) -> Moments:
    def moments(F: Array, G: Array, x: Array) -> Moments:
        found, *_ = step_lanes(loop._replace(F=F, G=G, x=x), style=style)
        return found

    _, change = jax.jvp(moments, (loop.F, loop.G, loop.x), tangents)
    return change


def _pull_back(loop: ClosedLoop, weights: Moments, *, style: Style) -> Any:
    return run_kernel(pull_back, style, loop, weights)


_LIKE: dict[Any, Callable[..., Any]] = {
    step_lanes: lambda loop: (no_moments(loop), Played(loop.length, loop.bound)),
    _push_forward: lambda loop, _: no_moments(loop),
    _pull_back: lambda loop, _: (loop.F, loop.G, loop.x),
}


@functools.lru_cache(256)
def _tiled(kernel: Callable[..., Any], style: Style) -> Callable[..., Any]:
    def tiled(loop: ClosedLoop, *more: Any) -> Any:
        work = loop.length if style.copies == 1 else None  # sorting would part the copies
        return in_tiles(functools.partial(kernel, style=style), (loop, *more), style.width, work)

    return over_lanes(tiled, _LIKE[kernel], style.law)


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
def _play(loop: ClosedLoop, style: Style) -> tuple[Moments, Played]:
    return _tiled(step_lanes, style)(loop)


@_play.defjvp
def _play_jvp(style: Style, primals: tuple[ClosedLoop], tangents: tuple[ClosedLoop]) -> Any:
    (loop,) = primals
    (change,) = tangents
    moments, played = kept(_play(loop, style))
    # The derivative holds the step at which the guard tripped fixed.
    path = loop._replace(length=played.steps, bound=jnp.full_like(loop.bound, jnp.inf))
    forward, backward = (_last_order(_tiled(f, style)) for f in (_push_forward, _pull_back))
    tangent = linear_map(forward, backward, path, (change.F, change.G, change.x), moments)
    return (moments, played), (tangent, jax.tree.map(no_tangent, played))


def step(loop: ClosedLoop, style: Style) -> tuple[Moments, Played]:
    """Play a segment. On a CPU, vmapped seeds run in tiles, and only those with steps to play."""
    moments, played = _play(loop, style)
    return moments._replace(x=select(played.steps > 0, moments.x, loop.x)), played
