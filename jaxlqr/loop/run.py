"""The loop of a run, written once.

    begin
    for each segment:
        update, if one is scheduled before it
        advance to its end
        record, if that is a checkpoint

`play_segment` is that loop's body. Its three moves are traced into one program by `traced.py`, or
made from the host, a compiled call at a time, by `execution/driver.py`.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.checks import Flag, is_traced
from jaxlqr.controllers.common.contract import Block, Controller, columns
from jaxlqr.engines.scene import Scene, Stage
from jaxlqr.hints import Hint, Query
from jaxlqr.loop import agent as agents
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.state import Run, Shadow, Status

State = TypeVar("State")


class Moves(Protocol[State]):
    """The three things that happen in a run."""

    def update(self, state: State) -> State:
        """Offer the controller an update before the next step."""

    def advance(self, state: State, end: Any) -> State:
        """Play up to step `end`, exclusive."""

    def record(self, state: State, slot: Any) -> State:
        """Record the checkpoint of this number."""


def _when(flag: Flag, move: Callable[[State], State], state: State) -> State:
    if is_traced(flag):
        return lax.cond(flag, lambda: move(state), lambda: state)
    return move(state) if flag else state


def play_segment(moves: Moves[State], state: State, segment: Plan) -> State:
    """Play one segment of a plan."""
    state = _when(segment.update, moves.update, state)
    state = moves.advance(state, segment.end)
    return _when(segment.slot >= 0, lambda state: moves.record(state, segment.slot), state)


def begin(stage: Stage, controller: Controller, key: Array, shadowed: bool = False) -> Run:
    """Return a seed before step 1, with the reference controller beside it if it is `shadowed`."""
    scene = stage.first
    zero = jnp.zeros((), scene.A.dtype)
    count = jnp.zeros((), int)
    return Run(
        key=key,
        t=count + 1,
        x=scene.x1,
        agent=agents.start(controller, scene.known),
        stopped=jnp.where(scene.best.ok, 0, Status.FAILED.value).astype(int),
        regret=zero,
        excess=zero,
        leapt=count,
        peak=zero,
        warmup_steps=count,
        warmup_regret=zero,
        limited=count if scene.bend and scene.bend.world.limits_input else None,
        shadow=Shadow(scene.x1, zero, zero, zero, jnp.array(False)) if shadowed else None,
    )


def rehearsed(controller: Controller, run: Run, advance: Callable[[Run, int], Run]) -> Run:
    """Return a seed before step 1, with the data of a free warm-up if its controller has one."""
    steps = controller.run_traits().free_steps
    if not steps:
        return run
    warmed = advance(run._replace(key=~run.key), steps + 1)  # on noise that the run never meets
    return run._replace(agent=warmed.agent, stopped=warmed.stopped)


def setting_of(scene: Scene, controller: Controller) -> agents.Setting:
    """Return the setting of an update, in which hints are told the truth."""

    def answer(hint: Hint, block: Block, query: Query, outward: Callable[[Array], Array]) -> Array:
        truth = jnp.hstack([scene.A, scene.B])[:, columns(block, len(scene.A))]
        return hint(query._replace(truth=outward(truth)))

    return agents.Setting(controller, scene.known, scene.fallback, scene.units, answer)


def update(stage: Stage, controller: Controller, run: Run, offered: Flag = True) -> Run:
    """Offer an update before the seed's next step."""
    offered &= run.stopped == 0
    setting = setting_of(stage.at(run.t), controller)
    agent, is_sound = agents.update(setting, run.agent, run.t, run.key, offered)
    return run._replace(agent=agent, stopped=jnp.where(is_sound, run.stopped, Status.FAILED.value))


def may_be_due(stage: Stage, controller: Controller, run: Run) -> Array:
    """Say whether an update is due by now, or the seed's data no longer tell."""
    setting = setting_of(stage.at(run.t), controller)
    view = agents.view_at(setting, run.agent, run.t, run.key, jnp.array(True))
    is_due = agents.is_due(controller, run.agent, view)
    return is_due | controller.run_is_blind(view) | (run.stopped != 0)
