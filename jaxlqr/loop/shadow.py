"""The reference controller under the leap, which follows a seed stretch by stretch.

Regret is a difference of two costs on the same noise. Two leaps that were drawn apart would share
no noise, and their difference would scatter far more than regret does. So where the seed steps,
the reference steps too. Where it leaps, the reference is drawn given what the seed drew.

The gap between their states, d = x − x_ref, follows d' = F* d + B (u − K* x). Regret exceeds
pseudo-regret by the martingale 2 Σ wᵀ P d'. The part of d that x explains is in the seed's own
sums, and the rest is an independent Gaussian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import select
from jaxlqr._kernels.generator import normal
from jaxlqr._kernels.lanes import if_any
from jaxlqr.controllers.baselines import lost_beyond
from jaxlqr.controllers.common.contract import Policy, trips_guard
from jaxlqr.engines import noise
from jaxlqr.engines.engine import Stretch, Task
from jaxlqr.engines.leap import Leaping
from jaxlqr.engines.linear import closed_loop
from jaxlqr.engines.scene import Scene, Stage
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.loop.state import Shadow

_STREAM = noise.LEAP + 16  # beyond those of the seed's own leaps
_BITS = 50  # of the longest horizon


class _Moved(NamedTuple):
    x: Array
    luck: Array


class _Doubling(NamedTuple):
    left: Array  # the bits of the length that are still to come
    power: Array  # F^ℓ, for the ℓ of the present bit
    block: Array  # the covariance that ℓ steps add
    transition: Array
    covariance: Array


def _after(F: Array, W: Array, steps: Array) -> tuple[Array, Array]:
    """Return F^steps and Σ_{t<steps} Fᵗ W Fᵗᵀ. The loop need not have mixed, or be stable."""

    def double(last: _Doubling) -> _Doubling:
        power = jnp.where(last.left > 0, last.power, 0)
        has_faded = jnp.abs(power).max() < float(jnp.finfo(F.dtype).eps) ** 2
        longer = power @ last.transition, last.block + power @ last.covariance @ power.T
        is_taken = (last.left > 0) & ((last.left % 2 == 1) | has_faded)
        return _Doubling(
            jnp.where(has_faded, 0, last.left // 2),
            power @ power,
            last.block + power @ last.block @ power.T,
            *select(is_taken, longer, (last.transition, last.covariance)),
        )

    def all_turns() -> _Doubling:
        first = _Doubling(steps, F, W, jnp.eye(len(F), dtype=F.dtype), jnp.zeros_like(W))
        return lax.fori_loop(0, _BITS, lambda _, s: if_any(s.left > 0, lambda: double(s), s), first)

    last = jax.checkpoint(all_turns, prevent_cse=False)()
    return last.transition, last.covariance


def _drawn(scene: Scene, task: Task, stretch: Stretch, x: Array, steps: Array) -> _Moved:
    """Draw the reference's side of a stretch that the seed has leapt."""
    n = len(x)
    best = scene.best
    F, G, *_ = closed_loop(scene, task)
    best_loop = scene.A + scene.B @ best.K
    push = scene.B @ (task.policy.gain - best.K)
    joint_loop = jnp.block([[F, jnp.zeros_like(F)], [push, best_loop]])
    joint_noise = jnp.vstack([G, G.at[:, :n].set(0)])
    transition, covariance = _after(joint_loop, joint_noise @ joint_noise.T, steps)
    mean = transition @ jnp.concatenate([task.x, task.x - x])

    # x may explain all of d in some direction, and rounding must not then fail the factor.
    slack = float(jnp.finfo(F.dtype).eps) ** 0.5 * jnp.diag(jnp.diag(covariance))
    root, inverse, ok = covariance_root(covariance + slack)
    explained = root[n:, :n] @ inverse[:n, :n]
    rest = ok * root[n:, n:]
    draws = normal(noise.subkey(task.key, task.start, _STREAM), (n + 1, n), F.dtype)
    gap = mean[n:] + explained @ (stretch.x - mean[:n]) + rest @ draws[0]

    noise_y = stretch.cross - jnp.hstack([F, scene.B]) @ stretch.gram  # Σ w yᵀ
    gap_by_y = jnp.hstack([best_loop @ explained + push, scene.B])
    unexplained = jnp.sum((scene.root.T @ best.P @ best_loop @ rest) * draws[1:])
    luck = jnp.sum((best.P @ gap_by_y) * noise_y) + jnp.sqrt(steps.astype(F.dtype)) * unexplained
    return _Moved(stretch.x - gap, 2 * luck)


def _stepped(engine: Leaping, scene: Scene, task: Task, stretch: Stretch, theirs: Task) -> _Moved:
    """Step the reference through a stretch that the seed has stepped."""
    P = scene.best.P

    def luck(first: Array, played: Stretch) -> Array:
        return played.cost - played.excess - first @ P @ first + played.x @ P @ played.x

    played = engine.step_through(scene, theirs)
    return _Moved(played.x, luck(task.x, stretch) - luck(theirs.x, played))


def follow(engine: Leaping, stage: Stage, shadow: Shadow, task: Task, stretch: Stretch) -> Shadow:
    """Take the reference through the steps that a seed has just played."""
    scene = stage.at(task.start)
    best = scene.best
    x1 = stage.first.x1
    bound = lost_beyond(scene.A + scene.B @ best.K, scene.known.covariance, x1 @ x1, shadow.bound)
    steps = jnp.where(shadow.lost, 0, stretch.steps)
    leapt = jnp.where(stretch.leapt > 0, steps, 0)
    policy = Policy(best.K, jnp.zeros((), best.K.dtype), probing=jnp.array(False))
    theirs = task._replace(policy=policy, x=shadow.x, length=steps - leapt, bound=bound)

    idle = _Moved(shadow.x, jnp.zeros_like(shadow.luck))
    drawn = if_any(leapt > 0, lambda: _drawn(scene, task, stretch, shadow.x, leapt), idle)
    stepped = if_any(steps > leapt, lambda: _stepped(engine, scene, task, stretch, theirs), idle)
    x, luck = select(leapt > 0, drawn, select(steps > leapt, stepped, idle))

    is_lost = shadow.lost | trips_guard(x @ x, bound)
    revalued = shadow.x @ (best.P - stage.at(task.start - 1).best.P) @ shadow.x
    return Shadow(
        x=jnp.where(is_lost, 0, x),
        revalued=shadow.revalued + jnp.where(steps > 0, revalued, 0),
        luck=shadow.luck + luck,
        bound=bound,
        lost=is_lost,
    )
