"""The fast step engine for a world that limits its input or is not linear.

As in `stepping/small.py`, the seeds lie on the last axis, and a block's noise is drawn at once.
Only the recurrence goes step by step. It has no derivative: gradients go through `scan.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._compile.chunks import call
from jaxlqr._kernels.lanes import in_tiles, is_wide, stored
from jaxlqr._kernels.primitive import over_lanes
from jaxlqr.controllers.contract.controller import exploring
from jaxlqr.engines.engine import Engine, Observations, Segment, costs_of
from jaxlqr.engines.environment import Environment, Nonlinearity
from jaxlqr.engines.linear import NARROWEST, style_of
from jaxlqr.engines.motion import Motion
from jaxlqr.engines.stepping import blocks
from jaxlqr.engines.stepping.blocks import ClosedLoop, Style, Summed
from jaxlqr.engines.stepping.small import apply, in_turn, outer_sum
from jaxlqr.linalg.small import add_all


class _Feedback(NamedTuple):
    """What closes the loop around the plant, whose F is A and whose G is the noise's root."""

    B: Array
    gain: Array
    exploration: Array  # a matrix
    P: Array
    nonlinearity: Nonlinearity


class _Totals(NamedTuple):
    x_x: Array  # Σ x xᵀ
    x_v: Array  # Σ x vᵀ, where v = u − gain·x
    v_v: Array
    next_x: Array  # Σ x' xᵀ
    next_v: Array
    departure: Array  # Σ (fᵀPf − lᵀPl), for the world's next state f and the linear model's l
    limited: Array


def _no_totals(plant: ClosedLoop, feedback: _Feedback) -> _Totals:
    m, n, lanes = feedback.gain.shape
    shapes = (n, n), (n, m), (m, m), (n, n), (n, m), (), ()
    return _Totals(*(jnp.zeros((*shape, lanes), plant.x.dtype) for shape in shapes))


def _play_lanes(plant: ClosedLoop, feedback: _Feedback, style: Style, explores: bool) -> Summed:
    B, gain, exploration, P, nonlinearity = feedback
    m, n, _ = gain.shape
    applied = jax.vmap(Nonlinearity.applied, -1, -1)
    next_state = functools.partial(jax.vmap(Nonlinearity.next_state, -1, -1), nonlinearity)

    def linear_model(x: Array, u: Array) -> Array:
        return apply(plant.F, x) + apply(B, u)

    own = next_state if nonlinearity.world.bends else None
    motion = Motion(linear_model, functools.partial(applied, nonlinearity), own)

    def play_block(index: Array, x: Array) -> blocks.Stepped:
        xi = blocks.block_noise(plant, index, n, m * explores, style)
        push = apply(plant.G, xi[:, :n])
        probe = apply(exploration, xi[:, n:]) if explores else jnp.zeros_like(push[:, :1])
        offset = blocks.block_offset(plant, index, style)

        def move(t: Array, x: Array, noise: Array) -> Array:
            asked = apply(gain, x) + (probe[t] if explores else 0)
            return jnp.where(offset + t < 0, x, motion.step(x, asked, noise).moved)

        states = in_turn(move, x, push)

        def totals(played: Callable[[Array], Array]) -> _Totals:
            X = played(states[:-1])
            moved = played(states[1:])

            def excess_input() -> Array:
                asked = apply(gain, X) + probe
                return played(jax.vmap(applied, (None, 0))(nonlinearity, asked) - asked)

            cut_off = stored(excess_input, plant.start)
            V = played(probe) + cut_off if explores else cut_off
            is_limited = functools.reduce(jnp.logical_or, (cut_off[:, j] != 0 for j in range(m)))
            departure = jnp.zeros_like(plant.bound)
            if nonlinearity.world.bends:
                expected = moved - played(push)
                linear = linear_model(X, apply(gain, X) + V)
                departure = jnp.sum((expected - linear) * apply(P, expected + linear), (0, 1))
            products = (X, X), (X, V), (V, V), (moved, X), (moved, V)
            limited = add_all(is_limited.astype(X.dtype))
            return _Totals(*(outer_sum(*pair) for pair in products), departure, limited)  # type: ignore[call-arg]

        return blocks.Stepped(states, totals)

    return blocks.sum_blocks(plant, play_block, _no_totals(plant, feedback), style, is_wide())


@functools.lru_cache(256)
def _kernel(style: Style) -> Callable[[ClosedLoop, _Feedback], Summed]:
    def one_tile(plant: ClosedLoop, feedback: _Feedback) -> Summed:
        play = functools.partial(_play_lanes, plant, feedback, style)
        if style.lean:
            return play(True)
        return lax.cond(blocks.any_explores(plant), lambda: play(True), lambda: play(False))

    def tiled(plant: ClosedLoop, feedback: _Feedback) -> Summed:
        return in_tiles(one_tile, (plant, feedback), style.width, plant.length)

    def like(plant: ClosedLoop, feedback: _Feedback) -> Summed:
        played = blocks.Played(plant.length, plant.bound)
        return Summed(plant.x, played, _no_totals(plant, feedback))

    return over_lanes(tiled, like, style.law)


@dataclasses.dataclass(frozen=True)
class SteppingNonlinear(Engine):
    """Plays every step of a world that has a `Nonlinearity`, and whose state is measured."""

    def play(self, env: Environment, segment: Segment, prepared: None) -> Observations:
        return call(SteppingNonlinear._play, self, env, segment, effort=self.effort)

    def _play(self, env: Environment, segment: Segment) -> Observations:
        assert env.nonlinearity is not None
        policy = segment.policy
        n, m = env.B.shape
        exploration = exploring(policy, jnp.eye(m, dtype=env.A.dtype))
        explores = jnp.asarray(policy.probing | (exploration != 0).any(0))
        A, B, root, gain, E = map(jnp.asarray, (env.A, env.B, env.root, policy.gain, exploration))
        steps = segment.x, segment.key, segment.start, segment.length, segment.bound
        plant = ClosedLoop(A, root, *steps, explores)
        feedback = _Feedback(B, gain, E, env.best.P, env.nonlinearity)
        # Its recurrence is sequential on any device, and has its seeds side by side at any size.
        style = style_of(self, n)
        style = style._replace(width=max(style.width, NARROWEST), wide=False, law=env.law)
        x, played, sums = _kernel(style)(plant, feedback)
        totals = _Totals(*sums)

        gram = jnp.block([[totals.x_x, totals.x_v], [totals.x_v.T, totals.v_v]])
        cost, excess = costs_of(env, policy.gain, gram)
        return Observations(
            x=jnp.where(played.steps > 0, x, segment.x),
            steps=played.steps,
            gram=gram,
            cross=jnp.hstack([totals.next_x, totals.next_v]),
            cost=cost,
            excess=excess + totals.departure,
            peak=played.peak,
            tripped=played.steps < segment.length,
            limited=totals.limited.astype(played.steps.dtype) if env.limits_input else None,
        )
