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
from jaxlqr._kernels.lanes import if_any, repeat_while
from jaxlqr.controllers.common.contract import control_law, exploring, trips_guard
from jaxlqr.engines import noise
from jaxlqr.engines.engine import Engine, Stretch, Task
from jaxlqr.engines.scene import Scene

_BLOCK = 32  # steps whose noise is drawn at once


class _Draws(NamedTuple):
    t: Array
    w: Array  # standard, in the law of the plant's noise
    eta: Array


def _block_of_noise(scene: Scene, key: Array, first: Array) -> _Draws:
    n, m = scene.B.shape

    def normals(streams: np.ndarray) -> Array:
        return noise.block(key[:, None], first[None], _BLOCK, streams, scene.A.dtype)[..., 0]

    w, eta = jnp.split(normals(noise.streams(n, m)), [n], axis=1)
    w = scene.law(w, lambda: normals(noise.SPARE + noise.streams(n, 0)))
    return _Draws(first + jnp.arange(_BLOCK, dtype=first.dtype), w, eta)


def _one_step(scene: Scene, task: Task, so_far: Stretch, draws: _Draws) -> Stretch:
    policy = task.policy
    best = scene.best
    bend = scene.bend
    is_due = (draws.t >= task.start) & (draws.t < task.start + task.length) & ~so_far.tripped
    trips = is_due & trips_guard(so_far.x @ so_far.x, task.bound)
    plays = is_due & ~trips
    x = jnp.where(plays, so_far.x, 0)  # so that no overflow reaches a gradient

    asked = control_law(policy, x, draws.eta)
    u = asked if bend is None else bend.applied(asked)
    linear = scene.A @ x + scene.B @ u
    expected = bend.next_state(x, u) if bend and bend.world.bends else linear
    moved = expected + scene.root @ draws.w

    z = jnp.concatenate([x, u])
    y = jnp.concatenate([x, exploring(policy, draws.eta) + (u - asked)])
    error = u - best.K @ x
    excess = error @ best.curvature @ error + (expected - linear) @ best.P @ (expected + linear)
    after = so_far._replace(
        x=moved,
        steps=so_far.steps + 1,
        gram=so_far.gram + jnp.outer(y, y),
        cross=so_far.cross + jnp.outer(moved, y),
        cost=so_far.cost + z @ scene.known.joint @ z,
        excess=so_far.excess + excess,
        peak=jnp.maximum(so_far.peak, x @ x),
        limited=None if so_far.limited is None else so_far.limited + jnp.any(u != asked),
    )
    return select(plays, after, so_far._replace(tripped=so_far.tripped | trips))


@dataclasses.dataclass(frozen=True)
class Scanning(Engine):
    """Plays any world, step by step."""

    def play(self, scene: Scene, task: Task) -> Stretch:
        n, m = scene.B.shape
        zero = jnp.zeros((), scene.A.dtype)
        count = jnp.zeros_like(task.length)
        nothing = Stretch(
            x=task.x,
            steps=count,
            gram=jnp.zeros((n + m, n + m), zero.dtype),
            cross=jnp.zeros((n, n + m), zero.dtype),
            cost=zero,
            excess=zero,
            peak=zero,
            tripped=jnp.array(False),
            limited=count if scene.bend and scene.bend.world.limits_input else None,
            leapt=count,
            stalled=jnp.array(False),
            settled=jnp.array(False),
        )

        def is_busy(so_far: Stretch) -> Array:
            return (so_far.steps < task.length) & ~so_far.tripped

        def play_block(so_far: Stretch) -> Stretch:
            t = task.start + so_far.steps
            draws = _block_of_noise(scene, task.key, t - t % 2)
            draws = draws._replace(t=jnp.where(draws.t >= t, draws.t, 0))
            after, _ = lax.scan(lambda c, d: (_one_step(scene, task, c, d), None), so_far, draws)
            return after

        if not self.longest:
            return repeat_while(is_busy, play_block, nothing)

        # Reverse mode needs a fixed number of blocks. In two levels, it stores the root of that.
        def repeated(body: Callable[[Stretch], Stretch]) -> Callable[[Stretch], Stretch]:
            @jax.checkpoint
            def turn(so_far: Stretch, _: None) -> tuple[Stretch, None]:
                return if_any(is_busy(so_far), lambda: body(so_far), so_far), None

            turns = math.isqrt(self.longest // _BLOCK + 2) + 1
            return lambda so_far: lax.scan(turn, so_far, length=turns)[0]

        return repeated(repeated(play_block))(nothing)
