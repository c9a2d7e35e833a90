"""The reference controller under the leap, which follows a seed segment by segment.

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
from jaxlqr._base.types import Matrix
from jaxlqr._compile.chunks import program
from jaxlqr._kernels.generator import normal
from jaxlqr._kernels.lanes import if_any, own_copy
from jaxlqr.controllers.baselines import lost_beyond
from jaxlqr.controllers.contract.controller import Policy, trips_guard
from jaxlqr.engines import noise
from jaxlqr.engines.constant import state_with_constant, state_without, with_constant
from jaxlqr.engines.engine import Observations, Segment
from jaxlqr.engines.environment import Environment
from jaxlqr.engines.leap import Leaping
from jaxlqr.engines.linear import close_loop, observe
from jaxlqr.engines.stepping.loop import ClosedLoop, Moments, Played
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.loop.state import Shadow, end_effect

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


def _drawn(
    env: Environment, segment: Segment, seen: Observations, x: Array, steps: Array
) -> _Moved:
    """Draw the reference's side of the steps that the seed has leapt."""
    n = len(x)
    best = env.best
    F, G, *_ = close_loop(env, segment)[0]
    best_loop = env.A + env.B @ best.K
    push = env.B @ (segment.policy.gain - best.K)
    rows: list[list[Matrix]] = [[F, jnp.zeros_like(F)], [push, best_loop]]
    joint_loop = jnp.block(rows)
    joint_noise = jnp.vstack([G, G.at[:, :n].set(0)])
    transition, covariance = _after(joint_loop, joint_noise @ joint_noise.T, steps)
    mean = transition @ jnp.concatenate([segment.x, segment.x - x])

    # x may explain all of d in some direction, and rounding must not then fail the factor.
    slack = float(jnp.finfo(F.dtype).eps) ** 0.5 * jnp.diag(jnp.diag(covariance))
    root, inverse, ok = covariance_root(covariance + slack)
    explained = root[n:, :n] @ inverse[:n, :n]
    if env.forcing is not None:  # the constant explains the rest of the gap's mean
        explained = explained.at[:, -1].add((mean[n:] - explained @ mean[:n]) / x[-1])
    rest = ok * root[n:, n:]
    draws = normal(noise.subkey(segment.key, segment.start, _STREAM), (n + 1, n), F.dtype)
    gap = mean[n:] + explained @ (seen.x - mean[:n]) + rest @ draws[0]

    noise_y = seen.cross - jnp.hstack([F, env.B]) @ seen.gram  # Σ w yᵀ
    gap_by_y = jnp.hstack([best_loop @ explained + push, env.B])
    unexplained = jnp.sum((env.root.T @ best.P @ best_loop @ rest) * draws[1:])
    luck = jnp.sum((best.P @ gap_by_y) * noise_y) + jnp.sqrt(steps.astype(F.dtype)) * unexplained
    return _Moved(seen.x - gap, 2 * luck)


@program
def _own_steps(
    env: Environment, shadow: Shadow, segment: Segment, seen: Observations
) -> tuple[Segment, ClosedLoop]:
    """Return the steps that the reference takes one by one: those that the seed has so taken."""
    loop = env.A + env.B @ env.best.K
    bound = lost_beyond(loop, env.known.covariance, shadow.first_size, shadow.bound)
    x = state_with_constant(env, shadow.x)
    env = with_constant(env)
    best = env.best
    theirs = segment._replace(
        policy=Policy(best.K, own_copy(jnp.zeros((), x.dtype), x), probing=jnp.array(False)),
        x=x,
        length=jnp.where(shadow.lost | (seen.leapt > 0), 0, seen.steps),
        bound=bound if env.forcing is None else jnp.full_like(bound, jnp.inf),
    )
    return theirs, close_loop(env, theirs)[0]


@program
def _moved(
    plain: Environment,
    shadow: Shadow,
    own: tuple[Segment, Observations],
    theirs: Segment,
    sums: tuple[Moments, Played],
) -> Shadow:
    env = with_constant(plain)
    first = theirs.x

    def luck(segment: Segment, seen: Observations) -> Array:
        return seen.cost - seen.excess - end_effect(env, segment.x, seen.x)

    segment, seen = own
    leapt = jnp.where(shadow.lost | (seen.leapt == 0), 0, seen.steps)
    idle = _Moved(first, jnp.zeros_like(shadow.luck))
    drawn = if_any(leapt > 0, lambda: _drawn(env, segment, seen, first, leapt), idle)
    played = observe(env, theirs, *sums)
    stepped = _Moved(played.x, luck(segment, seen) - luck(theirs, played))
    x, more_luck = select(leapt > 0, drawn, select(theirs.length > 0, stepped, idle))

    is_lost = shadow.lost | trips_guard(x @ x, theirs.bound)
    x = jnp.where(is_lost, 0, x)
    return shadow._replace(
        x=jnp.where(seen.steps > 0, state_without(plain, x), shadow.x * ~is_lost),
        pseudo_regret=shadow.pseudo_regret + end_effect(env, first, x),
        luck=shadow.luck + more_luck,
        bound=theirs.bound,
        lost=is_lost,
    )


def follow(
    engine: Leaping, env: Environment, shadow: Shadow, segment: Segment, seen: Observations
) -> Shadow:
    """Take the reference through the steps that a seed has just played."""
    theirs, loop = _own_steps(env, shadow, segment, seen)
    return _moved(env, shadow, (segment, seen), theirs, engine.step(loop))
