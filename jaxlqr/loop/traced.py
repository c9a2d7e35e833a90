"""The loop over a plan's segments, for one seed, in a form that JAX can differentiate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.types import SameTree
from jaxlqr._compile.chunks import call, is_driven
from jaxlqr._kernels.lanes import KEPT, own_copy, precise
from jaxlqr._kernels.tiers import careful
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.environment import Environment, Timeline
from jaxlqr.loop import run as loop
from jaxlqr.loop.advance import advance
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import Probe, Records
from jaxlqr.loop.state import Run
from jaxlqr.loop.trigger import advance_and_update
from jaxlqr.schedules import Lattice

_FLAT_SEGMENTS = 256  # a longer plan is checkpointed in two levels


class _Watched(NamedTuple):
    """A seed, and what the probe has seen of it, by checkpoint."""

    run: Run
    records: Records


class _TracedMoves(NamedTuple):
    engine: Engine
    env: Environment
    controller: Controller
    lattice: Lattice | None
    see: Probe

    def update(self, state: _Watched) -> _Watched:
        with careful(self.engine.careful):
            return state._replace(run=loop.update(self.env, self.controller, state.run))

    def advance(self, state: _Watched, segment: Plan) -> _Watched:
        if self.lattice is None:
            return state._replace(run=advance(self.engine, self.env, state.run, segment.end))
        fixed = self.engine, self.env, self.controller, self.lattice
        with careful(self.engine.careful):
            return state._replace(run=advance_and_update(*fixed, state.run, segment))

    def record(self, state: _Watched, slot: Array) -> _Watched:
        def put(rows: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, row, slot, 0)

        seen = self.see(self.env, state.run)
        return state._replace(records=jax.tree.map(put, state.records, seen))


def _as_one_row(seen: Records) -> Records:
    return {name: value[None] for name, value in seen.items()}


def environment_at(timeline: Timeline, t: Array) -> Environment:
    """Return the environment of step t, by a program only where there are several."""
    return call(Timeline.at, timeline, t) if timeline.changes else timeline.at(1)


def _scan_plan(
    play: Callable[[SameTree, Plan], SameTree], state: SameTree, plan: Plan, *, has_law: bool
) -> SameTree:
    """Scan over the segments, so that reverse mode stores O(√segments) states and no more.

    It also stores the kernels' results, except under a law, which may call one at every step.
    """
    kernels = None if has_law else jax.checkpoint_policies.save_only_these_names(KEPT)
    body = jax.checkpoint(lambda *args: (play(*args), None), policy=kernels, prevent_cse=False)
    count = len(plan.end)
    if count <= _FLAT_SEGMENTS:
        last, _ = lax.scan(body, state, plan)
        return last
    inner = math.isqrt(count)
    extra = (0, -count % inner)
    plan = Plan(
        end=jnp.pad(plan.end, extra),
        update=jnp.pad(plan.update, extra),
        slot=jnp.pad(plan.slot, extra, constant_values=-1),
    )
    outer = jax.checkpoint(lambda c, part: (lax.scan(body, c, part)[0], None), prevent_cse=False)
    last, _ = lax.scan(outer, state, jax.tree.map(lambda a: a.reshape(-1, inner), plan))
    return last


@precise
def play(
    probe: Probe,
    slots: int,
    engine: Engine,
    timeline: Timeline,
    controller: Controller,
    run: Run,
    plan: Plan,
    lattice: Lattice | None = None,
) -> tuple[Run, Records]:
    """Play a plan's segments, which close `slots` checkpoints."""

    def see(env: Environment, run: Run) -> Records:
        with careful(engine.careful):
            return call(probe, env, run)

    def play_segment(state: _Watched, segment: Plan) -> _Watched:
        env = environment_at(timeline, segment.end - 1).for_one_seed(run.key)
        moves = _TracedMoves(engine, env, own_copy(controller, run.key), lattice, see)
        return loop.play_segment(moves, state, segment)

    def play_number(k: Array, state: _Watched) -> _Watched:
        return play_segment(state, Plan(*(part[k] for part in plan)))

    # A plan may end in empty segments, so that its shape does not depend on its length.
    count = plan.end.argmax() + 1
    if is_driven():  # for a gradient, whose only checkpoint is the end
        state = _Watched(run, {})
        for segment in zip(plan.end[:count].astype(run.t.dtype), plan.update[:count], strict=True):
            state = play_segment(state, Plan(*segment, slot=-1))
        return state.run, call(
            _as_one_row, see(environment_at(timeline, plan.end[-1] - 1), state.run)
        )
    see = jax.jit(see)  # traced once
    seen = jax.eval_shape(see, timeline.at(1), run)
    blank = jax.tree.map(lambda a: jnp.zeros((slots, *a.shape), a.dtype), seen)
    if engine.longest:
        has_law = controller.run_law() is not None
        return _scan_plan(play_segment, _Watched(run, blank), plan, has_law=has_law)
    return lax.fori_loop(0, jnp.asarray(count), play_number, _Watched(run, blank))
