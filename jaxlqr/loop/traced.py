"""The loop, traced whole: one seed's run as one function. `vmap` it over keys for many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.checks import Tree
from jaxlqr._kernels.lanes import KEPT, precise
from jaxlqr.controllers.common.contract import Controller
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.scene import Stage
from jaxlqr.linalg.batch import careful
from jaxlqr.loop import run as loop
from jaxlqr.loop.advance import advance
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import Probe, Records
from jaxlqr.loop.reference import against_reference, needs_reference, reference_for
from jaxlqr.loop.setup import make_stage
from jaxlqr.loop.state import Outcome, Run, Status, outcome
from jaxlqr.plants.world import World

_FLAT_SEGMENTS = 256  # a longer plan is checkpointed in two levels


class Recorded(NamedTuple):
    """A seed, and what the probe has seen of it, by checkpoint."""

    run: Run
    records: Records


class _TracedMoves(NamedTuple):
    engine: Engine
    stage: Stage
    controller: Controller
    see: Callable[[Run], Records]

    def update(self, state: Recorded) -> Recorded:
        with careful(self.engine.careful):
            return state._replace(run=loop.update(self.stage, self.controller, state.run))

    def advance(self, state: Recorded, end: Array) -> Recorded:
        return state._replace(run=advance(self.engine, self.stage, state.run, end))

    def record(self, state: Recorded, slot: Array) -> Recorded:
        def put(rows: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, row, slot, 0)

        return state._replace(records=jax.tree.map(put, state.records, self.see(state.run)))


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
    engine: Engine,
    probe: Probe,
    slots: int,
    stage: Stage,
    controller: Controller,
    run: Run,
    plan: Plan,
) -> Recorded:
    """Play a plan's segments, which close `slots` checkpoints."""

    @jax.jit
    def see(run: Run) -> Records:
        with careful(engine.careful):
            return probe(stage, run)

    def play_segment(state: Recorded, segment: Plan) -> Recorded:
        return loop.play_segment(_TracedMoves(engine, stage, controller, see), state, segment)

    def play_number(k: Array, state: Recorded) -> Recorded:
        return play_segment(state, Plan(*(part[k] for part in plan)))

    blank = jax.tree.map(lambda a: jnp.zeros((slots, *a.shape), a.dtype), jax.eval_shape(see, run))
    if engine.longest:
        return _scan_plan(play_segment, Recorded(run, blank), plan)
    # A plan may end in empty segments, so that its shape does not depend on its length.
    return lax.fori_loop(0, jnp.argmax(plan.end) + 1, play_number, Recorded(run, blank))


class Plans(NamedTuple):
    """The segments of a run, and of its reference controller's if it has one."""

    own: Plan
    reference: Plan | None


@precise
def run_seed(
    engine: Engine,
    probe: Probe,
    slots: int,
    world: World,
    controller: Controller,
    key: Array,
    plans: Plans,
) -> tuple[Records, Outcome]:
    """Run one seed from its start, in one traceable call."""

    def alone(controller: Controller, plan: Plan, shadowed: bool = False) -> Recorded:
        with careful(engine.careful):
            stage, controller = make_stage(world, controller)
        run = loop.begin(stage, controller, key, shadowed)
        run = loop.rehearsed(
            controller, run, lambda run, end: advance(engine, stage, run, jnp.array(end))
        )
        return play(engine, probe, slots, stage, controller, run, plan)

    run, records = alone(controller, plans.own, engine.leaps and needs_reference(world))
    ending = outcome(run)
    theirs: Records = {}
    if run.shadow is not None:
        is_lost = run.shadow.lost
    elif plans.reference is not None and needs_reference(world):
        reference, theirs = alone(reference_for(world), plans.reference)
        is_lost = outcome(reference).status != Status.OK.value
    else:
        return records, ending
    records, status = against_reference(records, ending.status, theirs, is_lost)
    return records, ending._replace(status=status)
