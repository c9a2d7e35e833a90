"""The plain engine: one step after another, for any world, as one would write it first.

It is the reference that the fast engines are tested against. JAX differentiates it by itself, so
it also serves the gradients of worlds that are not linear.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._base.node import select
from jaxlqr._compile.chunks import call
from jaxlqr._kernels.lanes import if_any, repeat_while
from jaxlqr.controllers.contract.controller import control_law, exploring, trips_guard
from jaxlqr.engines import noise
from jaxlqr.engines.engine import Engine, Observations, Segment
from jaxlqr.engines.environment import Environment
from jaxlqr.engines.motion import motion_of

_BLOCK = 32  # steps whose noise is drawn at once


class _Draws(NamedTuple):
    t: Array
    w: Array  # standard, in the law of the plant's noise
    eta: Array


def _block_of_noise(env: Environment, key: Array, first: Array) -> _Draws:
    n, m = env.B.shape

    def normals(streams: np.ndarray) -> Array:
        return noise.block(key[:, None], first[None], _BLOCK, streams, env.A.dtype)[..., 0]

    w, eta = jnp.split(normals(noise.streams(n, m)), [n], axis=1)
    w = env.law(w, lambda: normals(noise.SPARE + noise.streams(n, 0)))
    return _Draws(first + jnp.arange(_BLOCK, dtype=first.dtype), w, eta)


def _one_step(
    env: Environment, segment: Segment, so_far: Observations, draws: _Draws
) -> Observations:
    policy = segment.policy
    best = env.best
    world = env.nonlinearity
    measure = world.measurement if world else lambda x: x
    is_due = (draws.t >= segment.start) & (draws.t < segment.start + segment.length)
    is_due &= ~so_far.tripped
    shown = measure(so_far.x)
    is_lost = trips_guard(so_far.x @ so_far.x, env.overflow)  # which a sensor may not show
    trips = is_due & (trips_guard(shown @ shown, segment.bound) | is_lost)
    plays = is_due & ~trips
    x = jnp.where(plays, so_far.x, 0)  # so that no overflow reaches a gradient

    asked = jnp.asarray(control_law(policy, measure(x), draws.eta))
    u, linear, expected, moved = motion_of(env.A, env.B, world).step(x, asked, env.root @ draws.w)

    z = jnp.concatenate([x, u])
    y = jnp.concatenate([measure(x), exploring(policy, draws.eta) + (u - asked)])
    error = u - best.K @ x
    excess = error @ best.curvature @ error + (expected - linear) @ best.P @ (expected + linear)
    after = so_far._replace(
        x=moved,
        steps=so_far.steps + 1,
        gram=so_far.gram + jnp.outer(y, y),
        cross=so_far.cross + jnp.outer(measure(moved), y),
        cost=so_far.cost + z @ env.known.joint @ z,
        excess=so_far.excess + excess,
        peak=jnp.maximum(so_far.peak, x @ x),
        limited=None if so_far.limited is None else so_far.limited + jnp.any(u != asked),
    )
    return select(plays, after, so_far._replace(tripped=so_far.tripped | trips))


@dataclasses.dataclass(frozen=True)
class Scanning(Engine):
    """Plays any world, step by step."""

    def play(self, env: Environment, segment: Segment, prepared: None) -> Observations:
        return call(Scanning._play, self, env, segment, effort=self.effort)

    def _play(self, env: Environment, segment: Segment) -> Observations:
        n, m = env.B.shape
        zero = jnp.zeros((), env.A.dtype)
        count = jnp.zeros_like(segment.length)
        nothing = Observations(
            x=segment.x,
            steps=count,
            gram=jnp.zeros((n + m, n + m), zero.dtype),
            cross=jnp.zeros((n, n + m), zero.dtype),
            cost=zero,
            excess=zero,
            peak=zero,
            tripped=jnp.array(False),
            limited=count if env.limits_input else None,
            leapt=count,
            stalled=jnp.array(False),
            settled=jnp.array(False),
        )

        def is_busy(so_far: Observations) -> Array:
            return (so_far.steps < segment.length) & ~so_far.tripped

        def play_block(so_far: Observations) -> Observations:
            t = segment.start + so_far.steps
            draws = _block_of_noise(env, segment.key, t - t % 2)
            draws = draws._replace(t=jnp.where(draws.t >= t, draws.t, 0))
            after, _ = lax.scan(lambda c, d: (_one_step(env, segment, c, d), None), so_far, draws)
            return after

        if not self.longest:
            return repeat_while(is_busy, play_block, nothing)

        # Reverse mode needs a fixed number of blocks. In two levels, it stores the root of that.
        def repeated(
            body: Callable[[Observations], Observations],
        ) -> Callable[[Observations], Observations]:
            @jax.checkpoint
            def turn(so_far: Observations, _: None) -> tuple[Observations, None]:
                return if_any(is_busy(so_far), lambda: body(so_far), so_far), None

            turns = math.isqrt(self.longest // _BLOCK + 2) + 1
            return lambda so_far: lax.scan(turn, so_far, length=turns)[0]

        return repeated(repeated(play_block))(nothing)
