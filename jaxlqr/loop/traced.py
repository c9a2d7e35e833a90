"""The loop, traced whole: one seed's run as one function. `vmap` it over keys for many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.checks import Tree
from jaxlqr._kernels.lanes import KEPT, precise
from jaxlqr._kernels.tiers import careful
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.environment import Environment, Timeline
from jaxlqr.loop import run as loop
from jaxlqr.loop.advance import advance
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import Probe, Records
from jaxlqr.loop.reference import against_reference, reference_for
from jaxlqr.loop.setup import make_timeline
from jaxlqr.loop.state import Outcome, Run, Status, outcome
from jaxlqr.plants.table import Table

_FLAT_SEGMENTS = 256  # a longer plan is checkpointed in two levels


class _Watched(NamedTuple):
    """A seed, and what the probe has seen of it, by checkpoint."""

    run: Run
    records: Records


class _TracedMoves(NamedTuple):
    engine: Engine
    env: Environment
    controller: Controller
    see: Probe

    def update(self, state: _Watched) -> _Watched:
        with careful(self.engine.careful):
            return state._replace(run=loop.update(self.env, self.controller, state.run))

    def advance(self, state: _Watched, end: Array) -> _Watched:
        return state._replace(run=advance(self.engine, self.env, state.run, end))

    def record(self, state: _Watched, slot: Array) -> _Watched:
        def put(rows: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, row, slot, 0)

        return state._replace(
            records=jax.tree.map(put, state.records, self.see(self.env, state.run))
        )


def _scan_plan(play: Callable[[Tree, Plan], Tree], state: Tree, plan: Plan) -> Tree:
    """Scan over the segments, so that reverse mode stores O(√segments) states and no more."""
    kernels = jax.checkpoint_policies.save_only_these_names(KEPT)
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
) -> tuple[Run, Records]:
    """Play a plan's segments, which close `slots` checkpoints."""

    @jax.jit
    def see(env: Environment, run: Run) -> Records:
        with careful(engine.careful):
            return probe(env, run)

    def play_segment(state: _Watched, segment: Plan) -> _Watched:
        env = timeline.at(segment.end - 1)
        return loop.play_segment(_TracedMoves(engine, env, controller, see), state, segment)

    def play_number(k: Array, state: _Watched) -> _Watched:
        return play_segment(state, Plan(*(part[k] for part in plan)))

    seen = jax.eval_shape(see, timeline.at(1), run)
    blank = jax.tree.map(lambda a: jnp.zeros((slots, *a.shape), a.dtype), seen)
    if engine.longest:
        return _scan_plan(play_segment, _Watched(run, blank), plan)
    # A plan may end in empty segments, so that its shape does not depend on its length.
    return lax.fori_loop(0, jnp.argmax(plan.end) + 1, play_number, _Watched(run, blank))


class Plans(NamedTuple):
    """The segments of a run, and of its reference controller's if its regret is against one."""

    own: Plan
    reference: Plan | None


@precise
def run_seed(
    engine: Engine,
    probe: Probe,
    slots: int,
    table: Table,
    controller: Controller,
    key: Array,
    plans: Plans,
) -> tuple[Records, Outcome]:
    """Run one seed from its start, in one traceable call."""

    def alone(controller: Controller, plan: Plan, begin: Callable[..., Run]) -> tuple[Run, Records]:
        with careful(engine.careful):
            timeline, controller = make_timeline(table, controller)
        env = timeline.at(1)
        run = begin(env, controller, key)
        run = loop.rehearsed(
            controller, run, lambda run, end: advance(engine, env, run, jnp.array(end))
        )
        return play(probe, slots, engine, timeline, controller, run, plan)

    has_shadow = engine.leaps and plans.reference is not None
    run, records = alone(controller, plans.own, loop.begin_shadowed if has_shadow else loop.begin)
    ending = outcome(run)
    theirs: Records = {}
    if run.shadow is not None:
        is_lost = run.shadow.lost
    elif plans.reference is not None:
        reference, theirs = alone(reference_for(table.first), plans.reference, loop.begin)
        is_lost = outcome(reference).status != Status.OK.value
    else:
        return records, ending
    records, status = against_reference(records, ending.status, theirs, is_lost)
    return records, ending._replace(status=status)
