"""The loop, traced whole: one seed's run as one function. `vmap` it over keys for many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._base.types import AnyArray, SameTree
from jaxlqr._compile.chunks import call, is_driven, program
from jaxlqr._kernels.lanes import KEPT, precise
from jaxlqr._kernels.tiers import careful
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.environment import Environment, Timeline
from jaxlqr.loop import run as loop
from jaxlqr.loop.advance import advance
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import Probe, Records, pseudo_regret_only
from jaxlqr.loop.reference import against_reference, reference_for
from jaxlqr.loop.setup import make_timeline
from jaxlqr.loop.state import Outcome, Run, Status, outcome
from jaxlqr.loop.trigger import advance_and_update
from jaxlqr.plants.table import Table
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


def _at(timeline: Timeline, t: Array) -> Environment:
    return call(Timeline.at, timeline, t) if timeline.changes else timeline.environments


def _scan_plan(play: Callable[[SameTree, Plan], SameTree], state: SameTree, plan: Plan) -> SameTree:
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
    lattice: Lattice | None = None,
) -> tuple[Run, Records]:
    """Play a plan's segments, which close `slots` checkpoints."""

    def see(env: Environment, run: Run) -> Records:
        with careful(engine.careful):
            return call(probe, env, run)

    def play_segment(state: _Watched, segment: Plan) -> _Watched:
        env = _at(timeline, segment.end - 1)
        return loop.play_segment(
            _TracedMoves(engine, env, controller, lattice, see), state, segment
        )

    def play_number(k: Array, state: _Watched) -> _Watched:
        return play_segment(state, Plan(*(part[k] for part in plan)))

    if is_driven():  # for a gradient, whose only checkpoint is the end
        state = _Watched(run, {})
        for segment in zip(plan.end.astype(run.t.dtype), plan.update, strict=True):
            state = play_segment(state, Plan(*segment, slot=-1))
        return state.run, call(_as_one_row, see(_at(timeline, plan.end[-1] - 1), state.run))
    see = jax.jit(see)  # traced once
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

    @property
    def compares(self) -> bool:
        """Whether there is a reference."""
        return self.reference is not None


class Player(NamedTuple):
    """A controller and its world, as a run plays them."""

    timeline: Timeline
    controller: Controller


@precise
def set_up(engine: Engine, table: Table, controller: Controller, compares: bool) -> list[Player]:
    """Return the controller, and the reference if it `compares` and needs a run of its own."""
    reference = [reference_for(table.first)] if compares and not engine.leaps else []
    with careful(engine.careful):
        return [Player(*make_timeline(table, each)) for each in (controller, *reference)]


@precise
def run_seed(
    probe: Probe, slots: int, engine: Engine, players: list[Player], key: Array, plans: Plans
) -> tuple[Records, Outcome]:
    """Run one seed from its start."""

    def alone(player: Player, plan: Plan | None, begin: Callable[..., Run]) -> tuple[Run, Records]:
        assert plan is not None
        timeline, controller = player
        env = _at(timeline, plan.end[0] - 1)
        run = loop.rehearsed(
            controller,
            begin(env, controller, key),
            lambda run, end: advance(engine, env, run, np.asarray(end, run.t.dtype)),
        )
        return play(probe, slots, engine, timeline, controller, run, plan)

    has_shadow = engine.leaps and plans.compares
    own = alone(players[0], plans.own, loop.begin_shadowed if has_shadow else loop.begin)
    theirs = alone(players[1], plans.reference, loop.begin) if players[1:] else None
    return _ending(own, theirs)


@program
def _ending(
    own: tuple[Run, Records], theirs: tuple[Run, Records] | None
) -> tuple[Records, Outcome]:
    run, records = own
    ending = outcome(run)
    if theirs is not None:
        against = theirs[1], outcome(theirs[0]).status != Status.OK.value
    elif run.shadow is not None:
        against = {}, run.shadow.lost
    else:
        return records, ending
    records, status = against_reference(records, ending.status, *against)
    return records, ending._replace(status=status)


def final_regret(
    engine: Engine, players: list[Player], key: AnyArray, plans: Plans
) -> tuple[Array, Outcome]:
    """Return one seed's pseudo-regret at the plan's only checkpoint, its end, and its outcome."""
    records, ending = run_seed(pseudo_regret_only, 1, engine, players, key, plans)
    return _only(records["pseudo_regret"]), ending


@program
def _only(values: Array) -> Array:
    return values[0]
