"""The leap engine: draw a long segment's sums at once, at a cost that hardly grows with its length.

Each seed takes the first of three ways that is sound for it:

1. `leaps/stationary.py`, if its loop mixes many times within the segment.
2. `leaps/coarse.py`, if the segment is long, but a slow mode has not mixed or the guard may trip.
3. Step by step.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import select
from jaxlqr._kernels.lanes import HOT, RARE, any_member, if_any
from jaxlqr.engines import noise
from jaxlqr.engines.engine import Engine, Stretch, Task, longest_call
from jaxlqr.engines.leaps import coarse, stationary
from jaxlqr.engines.linear import closed_loop, observed, style_of
from jaxlqr.engines.scene import Scene
from jaxlqr.engines.stepping.blocks import Moments, Played, Segment, Style, no_moments
from jaxlqr.engines.stepping.derivative import step, step_in_pieces

_SHORT = 20_000  # steps in a stretch, up to which the leap does without the fastest kernel
_COARSE_STREAM = 8  # a segment's stretches use the streams below this for their stationary draws


class _Rest(NamedTuple):
    """What came of the steps that no stationary leap could take."""

    moments: Moments
    played: Played
    leapt: Array
    tripped: Array
    stalled: Array


@dataclasses.dataclass(frozen=True)
class Leaping(Engine):
    """Leaps over the long segments of a linear world."""

    coarsens: bool = True  # the coarse leap is part of the program

    leaps: ClassVar[bool] = True
    # Before a trip and after it, a seed may first need a stretch to forget a large first state.
    most_stretches: ClassVar[int] = 4

    def for_segments(self, n: int, gap: float, longest: int) -> Self:
        return dataclasses.replace(self, coarsens=coarse.may_be_needed(n, gap, longest))

    def play(self, scene: Scene, task: Task) -> Stretch:
        segment = closed_loop(scene, task)
        outlook = stationary.survey(segment, scene.mixing_times)
        is_hopeful = outlook.long & outlook.calm
        nothing = no_moments(segment)
        end = task.start + task.length

        def draw() -> tuple[Moments, Array]:
            key = noise.subkey(task.key, end, noise.LEAP + task.turn)
            return stationary.leap(segment, outlook, key)

        drawn, has_leapt = if_any(is_hopeful, draw, (nothing, jnp.array(False)))
        # If only the first state is in the way, go just past it, and leap in the next stretch.
        is_settling = is_hopeful & ~has_leapt & ~task.settled
        wanted = jnp.where(has_leapt, 0, jnp.where(is_settling, outlook.burn_in, task.length))
        # A calm loop would only use up the allowance. Any other may still trip within it.
        is_doomed = outlook.calm & ~is_settling

        no = jnp.array(False)
        none = jnp.zeros_like(wanted)
        idle = _Rest(nothing, Played(none, jnp.zeros_like(task.bound)), none, no, no)
        remainder = segment._replace(length=wanted)
        rest = if_any(wanted > 0, lambda: self._rest(scene, task, remainder, is_doomed), idle)

        moments = select(has_leapt, drawn, rest.moments)
        played = rest.played._replace(steps=jnp.where(has_leapt, task.length, rest.played.steps))
        return observed(scene, task, segment, moments, played)._replace(
            tripped=rest.tripped,
            leapt=jnp.where(has_leapt, task.length, rest.leapt),
            stalled=rest.stalled,
            settled=is_settling & ~rest.tripped,
        )

    def step_through(self, scene: Scene, task: Task) -> Stretch:
        """Play a task step by step, whatever its allowance."""
        segment = closed_loop(scene, task)
        return observed(scene, task, segment, *self._step(scene, segment))

    def _rest(self, scene: Scene, task: Task, segment: Segment, is_doomed: Array) -> _Rest:
        """Play a segment on a coarse grid where that is sound, and otherwise step by step."""
        wanted = segment.length
        no = jnp.array(False)
        none = jnp.zeros_like(segment.length)
        gridded = _Rest(no_moments(segment), Played(none, jnp.zeros_like(task.bound)), none, no, no)
        is_gridded = no
        if self.coarsens:
            is_long = wanted >= coarse.shortest(len(task.x), scene.mixing_times)
            is_gridded, gridded = if_any(
                is_long, lambda: self._on_grid(scene, task, segment, is_long), (no, gridded)
            )
        allowed = jnp.where(is_doomed & (wanted > task.allowance), 0, task.allowance)
        length = jnp.where(is_gridded, 0, jnp.minimum(wanted, allowed))
        moments, played = self._step(scene, segment._replace(length=length))
        tripped = played.steps < length
        return select(
            is_gridded, gridded, _Rest(moments, played, none, tripped, (length < wanted) & ~tripped)
        )

    def _on_grid(
        self, scene: Scene, task: Task, segment: Segment, asked: Array
    ) -> tuple[Array, _Rest]:
        stream = noise.LEAP + _COARSE_STREAM + task.turn
        key = noise.subkey(task.key, segment.start + segment.length, stream)
        style = style_of(self, scene)._replace(tier=RARE + HOT, lean=True)
        found = coarse.leap(
            segment._replace(length=segment.length * asked),
            scene.mixing_times,
            task.allowance,
            key,
            lambda grid: self._any_length(scene, grid, style),
        )
        stalled = (found.played.steps < segment.length) & ~found.tripped
        leapt = found.played.steps - found.blocks
        return found.ok, _Rest(found.moments, found.played, leapt, found.tripped, stalled)

    def _any_length(self, scene: Scene, segment: Segment, style: Style) -> tuple[Moments, Played]:
        if self.longest:
            return step(segment, style)
        return step_in_pieces(segment, style, longest_call(*scene.B.shape))

    def _step(self, scene: Scene, segment: Segment) -> tuple[Moments, Played]:
        """Step what cannot be leapt. That is seldom much, so the fastest kernel can wait."""
        style = style_of(self, scene)
        if not self.staged:
            return self._any_length(scene, segment, style)
        return lax.cond(
            any_member(segment.length > min(_SHORT, longest_call(*scene.B.shape))),
            lambda: self._any_length(scene, segment, style._replace(tier=RARE + HOT)),
            lambda: step(segment, style._replace(lean=True, tier="")),
        )
