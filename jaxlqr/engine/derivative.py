"""The step engine for one seed: the kernel, made ready for vmap, jvp and grad."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxlqr.core.lanes import in_tiles, over_lanes
from jaxlqr.core.linear import linear_map
from jaxlqr.core.node import select
from jaxlqr.engine.adjoint import pull_back
from jaxlqr.engine.step import Moments, Segment, step_lanes, with_least_noise
from jaxlqr.linalg.batch import no_tangent

STEPPED = "stepped"  # the name under which a checkpointed run keeps the kernel's results


def _push_forward(segment: Segment, tangents: tuple[Array, Array, Array]) -> Moments:
    def moments(F: Array, G: Array, x: Array) -> Moments:
        return step_lanes(segment._replace(F=F, G=G, x=x))[0]

    return jax.jvp(moments, (segment.F, segment.G, segment.x), tangents)[1]


@functools.cache
def _tiled(kernel: Callable[..., Any], width: int) -> Callable[..., Any]:
    return over_lanes(
        lambda segment, *more: in_tiles(kernel, (segment, *more), width, segment.length)
    )


@functools.cache
def _backward(longest: int) -> Callable[..., Any]:
    return functools.partial(with_least_noise, functools.partial(pull_back, longest=longest))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _play(segment: Segment, width: int, longest: int) -> tuple[Moments, Array]:
    return _tiled(step_lanes, width)(segment)


@_play.defjvp
def _play_jvp(width: int, longest: int, primals: Any, tangents: Any) -> Any:
    (segment,), (change,) = primals, tangents
    moments, played = jax.tree.map(
        lambda a: checkpoint_name(a, STEPPED), _play(segment, width, longest)
    )
    # The derivative holds the step at which the guard tripped fixed.
    path = segment._replace(length=played, bound=jnp.full_like(segment.bound, jnp.inf))
    forward, backward = _tiled(_push_forward, width), _tiled(_backward(longest), width)
    tangent = linear_map(forward, backward, path, (change.F, change.G, change.x), moments)
    return (moments, played), (tangent, no_tangent(played))


def step(segment: Segment, *, width: int, longest: int) -> tuple[Moments, Array]:
    """Play a segment of at most `longest` steps. Return its moments, and the steps played.

    On a CPU, vmapped seeds run `width` at a time, and only those that have steps to play.
    """
    moments, played = _play(segment, width, longest)
    return moments._replace(x=select(played > 0, moments.x, segment.x)), played
