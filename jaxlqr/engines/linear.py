"""Closing a linear world and a linear law into a loop, and the engine that steps it.

The loop is x' = F x + G ξ, with ξ = (w, η) standard. The kernels in `stepping/` and `leaps/` know
only that. They keep three sums of x and ξ, which are more accurate than sums of x' would be. All
that a learner could have seen follows from those.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxlqr._kernels.lanes import is_wide
from jaxlqr.controllers.contract.controller import exploring
from jaxlqr.engines.engine import COPIES, Engine, Observations, Segment, costs_of
from jaxlqr.engines.environment import Environment
from jaxlqr.engines.stepping.blocks import ClosedLoop, Moments, Played, Style
from jaxlqr.engines.stepping.derivative import step

_PAGE = 512  # numbers in 4 KiB. At that stride a block's steps would share their cache sets.
_WIDTHS = 256, 128, 64, 32  # seeds in a tile. The widest that stays within a page is taken.
NARROWEST = 16  # seeds, which still fill the CPU's vectors
_LARGEST_SIDE_BY_SIDE = 14  # states. The benchmark's section `crossover` measures it.


def is_large(n: int) -> bool:
    """Say whether a CPU steps a loop of n states by matrix products, one seed at a time."""
    return n > _LARGEST_SIDE_BY_SIDE


def close_loop(env: Environment, segment: Segment) -> tuple[ClosedLoop, Array]:
    """Return a segment's closed loop, and the H for which its signals are y = H (x, η)."""
    policy = segment.policy
    n, m = env.B.shape
    exploration = exploring(policy, jnp.eye(m, dtype=env.B.dtype))
    loop = ClosedLoop(
        F=env.A + env.B @ policy.gain,
        G=jnp.hstack([env.root, env.B @ exploration]),
        x=segment.x,
        key=segment.key,
        start=segment.start,
        length=segment.length,
        bound=segment.bound,
        explores=policy.probing | (exploration != 0).any(0),
    )
    return loop, block_diag(jnp.eye(n, dtype=env.B.dtype), exploration)


def observe(env: Environment, segment: Segment, moments: Moments, played: Played) -> Observations:
    """Turn the sums of x and ξ into those of the signals."""
    loop, H = close_loop(env, segment)
    by_noise = jnp.hstack([moments.M, moments.N])  # Σ ξ (x, η)ᵀ
    by_probe = by_noise[loop.disturbances :]
    by_state = jnp.hstack([moments.S, moments.M[loop.disturbances :].T])
    gram = H @ jnp.vstack([by_state, by_probe]) @ H.T
    cross = (loop.F @ by_state + loop.G @ by_noise) @ H.T
    cost, excess = costs_of(env, segment.policy.gain, gram)
    tripped = played.steps < segment.length
    return Observations(moments.x, played.steps, gram, cross, cost, excess, played.peak, tripped)


def style_of(engine: Engine, n: int) -> Style:
    """On a CPU, as many seeds of n states step together as keep a block in the cache.

    Under the leap, tiles are narrower, so that a few stepping seeds cost little.
    """
    width = next((width for width in _WIDTHS if n * width < _PAGE), NARROWEST)
    if is_large(n):
        width = 1
    elif engine.leaps:
        width = max(width // 2, NARROWEST)
    elif engine.fine:
        width *= 4
    return Style(
        width=max(width // engine.copies, 1) * engine.copies,
        longest=engine.longest,
        copies=engine.copies,
        lean=engine.brief,
        wide=is_wide(),
        fine=engine.fine,
    )


@dataclasses.dataclass(frozen=True)
class Stepping(Engine):
    """Plays every step of a linear world."""

    def play(self, env: Environment, segment: Segment) -> Observations:
        loop, _ = close_loop(env, segment)
        # Copies take their noise from the first of them, which may have stopped earlier.
        start = lax.pmax(segment.start, COPIES) if self.copies > 1 else segment.start
        style = style_of(self, len(loop.F))._replace(law=env.law)
        return observe(env, segment, *step(loop._replace(start=start), style))
