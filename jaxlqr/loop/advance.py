"""Carrying one seed through one segment: its accounts, and its guard."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._kernels.lanes import any_member, if_any
from jaxlqr.controllers.common.contract import STATE
from jaxlqr.engines.engine import Engine, Stretch, Task
from jaxlqr.engines.leap import Leaping
from jaxlqr.engines.scene import Scene, Stage, Timeline
from jaxlqr.loop import agent as agents
from jaxlqr.loop.shadow import follow
from jaxlqr.loop.state import Run, Status, pseudo_regret


class _Turn(NamedTuple):
    """The state of the loop over a segment's stretches."""

    busy: Array  # some member of the batch has more to play
    run: Run
    settled: Array  # it has just stepped past its first state
    number: Array


def _overflow(scene: Scene) -> Array:
    """Return the ‖x‖² at which a step's noise is lost in the rounding of the state."""
    return lax.stop_gradient(scene.scale) / float(jnp.finfo(scene.scale.dtype).eps) ** 2


def _task(scene: Scene, turn: _Turn, end: Array) -> Task:
    run = turn.run
    return Task(
        policy=run.agent.policy,
        x=run.x,
        key=run.key,
        start=run.t,
        length=jnp.where(run.stopped == 0, jnp.maximum(end - run.t, 0), 0),
        bound=lax.stop_gradient(jnp.minimum(run.agent.policy.state_bound, _overflow(scene))),
        allowance=scene.step_budget - (run.t - 1 - run.leapt),
        turn=turn.number,
        settled=turn.settled,
    )


def _absorb(stage: Stage, run: Run, stretch: Stretch) -> Run:
    """Add a stretch to the seed's costs and data."""
    best = stage.at(run.t).best
    count = stretch.steps.astype(run.regret.dtype)
    excess = stretch.excess
    if isinstance(stage, Timeline):  # from a change on, the state is valued by another P
        revalued = run.x @ (best.P - stage.at(run.t - 1).best.P) @ run.x
        excess += jnp.where(stretch.steps > 0, revalued, 0)
    sums = run.agent.sums.plus(count, stretch.gram, stretch.cross)
    peak = jnp.maximum(jnp.maximum(run.peak, stretch.peak), stretch.x @ stretch.x)
    return run._replace(
        t=run.t + stretch.steps,
        x=stretch.x,
        agent=run.agent._replace(sums=sums),
        regret=run.regret + (stretch.cost - count * best.cost),
        excess=run.excess + excess,
        leapt=run.leapt + stretch.leapt,
        peak=lax.stop_gradient(peak),
        limited=jax.tree.map(jnp.add, run.limited, stretch.limited),
    )


def _react(scene: Scene, run: Run, stretch: Stretch) -> Run:
    """If a stretch was cut short, that was the guard, or else the state was lost."""
    size = run.x @ run.x
    is_guarded = stretch.tripped & (size <= _overflow(scene))
    is_lost = stretch.tripped & ~is_guarded
    stopped = jnp.where(stretch.stalled, Status.STALLED.value, run.stopped)
    stopped = jnp.where(is_lost, Status.DIVERGED.value, stopped)
    if scene.bend is not None:  # a user's function may answer a finite state with NaN
        is_lost |= jnp.isnan(size)
        stopped = jnp.where(jnp.isnan(size), Status.FAILED.value, stopped)
    agent = agents.trip(scene.fallback, run.agent, is_guarded * STATE, run.t)
    sums = agent.sums
    moved = if_any(is_guarded, lambda: sums.around(agent.policy.gain), sums, cheap=True)
    return run._replace(
        x=jnp.where(is_lost, 0, run.x),
        agent=agent._replace(sums=moved),
        stopped=stopped,
        peak=jnp.where(is_lost, jnp.inf, run.peak),
    )


def _count_warmup(stage: Stage, run: Run, was_warming: Array) -> Run:
    return run._replace(
        warmup_steps=jnp.where(was_warming, run.t - 1, run.warmup_steps),
        warmup_regret=jnp.where(was_warming, pseudo_regret(stage, run), run.warmup_regret),
    )


def _play_stretch(engine: Engine, stage: Stage, turn: _Turn, end: Array) -> _Turn:
    before = turn.run
    scene = stage.at(before.t)
    task = _task(scene, turn, end)
    stretch = engine.play(scene, task)
    run = _react(scene, _absorb(stage, before, stretch), stretch)
    if run.shadow is not None:
        run = run._replace(shadow=follow(cast(Leaping, engine), stage, run.shadow, task, stretch))
    run = _count_warmup(stage, run, before.agent.policy.warming)
    is_unfinished = any_member((run.stopped == 0) & (run.t < end))
    number = turn.number + 1
    return _Turn(
        is_unfinished & (number < engine.most_stretches), run, jnp.asarray(stretch.settled), number
    )


def _first_turn(run: Run) -> _Turn:
    return _Turn(jnp.array(True), run, jnp.array(False), jnp.array(0))


def first_stretch(engine: Engine, stage: Stage, run: Run, end: Array) -> Run:
    """Play up to step `end`, or only up to a trip of the guard."""
    return _play_stretch(engine, stage, _first_turn(run), end).run


def advance(engine: Engine, stage: Stage, run: Run, end: Array) -> Run:
    """Play up to step `end`, exclusive. The world must not change before it."""

    def onward(turn: _Turn) -> _Turn:
        return _play_stretch(engine, stage, turn, end)

    def onward_if_busy(_: Array, turn: _Turn) -> _Turn:
        return lax.cond(turn.busy, lambda: onward(turn), lambda: turn)

    if engine.longest:  # reverse mode needs a fixed number of turns
        return lax.fori_loop(0, engine.most_stretches, onward_if_busy, _first_turn(run)).run
    return lax.while_loop(lambda turn: turn.busy, onward, _first_turn(run)).run
