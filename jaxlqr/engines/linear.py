"""Closing a linear world and a linear law into a loop, and the engine that steps it.

The loop is x' = F x + G ξ, with ξ = (w, η) standard. The kernels in `stepping/` and `leaps/` know
only that. They keep three sums of x and ξ, which are more accurate than sums of x' would be. All
that a learner could have seen follows from those.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax

from jaxlqr._base.types import Matrix
from jaxlqr._compile.chunks import call
from jaxlqr._kernels.lanes import is_wide
from jaxlqr.controllers.contract.controller import exploration_matrix
from jaxlqr.engines.engine import COPIES, Engine, Observations, Segment, costs_of
from jaxlqr.engines.environment import Environment
from jaxlqr.engines.stepping.blocks import Style
from jaxlqr.engines.stepping.derivative import step
from jaxlqr.engines.stepping.loop import ClosedLoop, Moments, Played
from jaxlqr.plants.laws import NoiseLaw

_PAGE = 512  # numbers in 4 KiB. At that stride a block's steps would share their cache sets.
_WIDTHS = 256, 128, 64, 32  # seeds in a tile. The widest that stays within a page is taken.
NARROWEST = 16  # seeds, which still fill the CPU's vectors
_LARGEST_SIDE_BY_SIDE = 14  # states. The benchmark's section `crossover` measures it.


def is_large(n: int) -> bool:
    """Say whether a CPU steps a loop of n states by matrix products, one seed at a time."""
    return n > _LARGEST_SIDE_BY_SIDE


def close_loop(env: Environment, segment: Segment) -> tuple[ClosedLoop, Matrix]:
    """Return a segment's closed loop, and the E for which its signals are y = (x, E η)."""
    policy = segment.policy
    exploration = exploration_matrix(policy)
    loop = ClosedLoop(
        F=jnp.asarray(env.A + env.B @ policy.gain),
        G=jnp.hstack([env.root, env.B @ exploration]),
        x=segment.x,
        key=segment.key,
        start=segment.start,
        length=segment.length,
        bound=segment.bound,
        explores=jnp.asarray(policy.probing | (exploration != 0).any(0)),
        watched=jnp.ones(env.outputs, bool) if env.outputs else None,
    )
    return loop, exploration


def observe(env: Environment, segment: Segment, moments: Moments, played: Played) -> Observations:
    """Turn the sums of x and ξ into those of the signals."""
    loop, E = close_loop(env, segment)
    noise_y = jnp.hstack([moments.M, moments.N @ E.T])  # Σ ξ yᵀ
    probe_y = E @ noise_y[loop.disturbances :]
    state_y = jnp.hstack([moments.S, probe_y[:, : len(loop.F)].T])
    gram = jnp.vstack([state_y, probe_y])
    cross = loop.F @ state_y + loop.G @ noise_y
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


def step_loop(engine: Engine, law: NoiseLaw, loop: ClosedLoop) -> tuple[Moments, Played]:
    """Step a loop under this law of the noise."""
    return step(loop, style_of(engine, len(loop.F))._replace(law=law))


@dataclasses.dataclass(frozen=True)
class Stepping(Engine):
    """Plays every step of a linear world."""

    is_linear: ClassVar[bool] = True

    def prepare(self, env: Environment, segment: Segment) -> ClosedLoop:
        # Copies take their noise from the first of them, which may have stopped earlier.
        start = lax.pmax(segment.start, COPIES) if self.copies > 1 else segment.start
        return close_loop(env, segment)[0]._replace(start=start)

    def play(self, env: Environment, segment: Segment, prepared: ClosedLoop) -> Any:
        return call(step_loop, self, env.law, prepared, effort=self.effort)

    def observe(self, env: Environment, segment: Segment, played: Any) -> Observations:
        return observe(env, segment, *played)
