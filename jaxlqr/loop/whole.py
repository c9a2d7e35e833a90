"""One seed's whole run, from its setting up to its outcome, with its reference if it has one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlqr._base.types import AnyArray
from jaxlqr._compile.chunks import program
from jaxlqr._kernels.lanes import own_copy, precise
from jaxlqr._kernels.tiers import careful
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.environment import Timeline
from jaxlqr.loop import run as loop
from jaxlqr.loop.advance import advance
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import Probe, Records, pseudo_regret_only
from jaxlqr.loop.reference import against_reference, reference_for
from jaxlqr.loop.setup import make_timeline
from jaxlqr.loop.state import Outcome, Run, Status, outcome
from jaxlqr.loop.traced import environment_at, play
from jaxlqr.plants.table import Table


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
    reference = [reference_for(table)] if compares and not engine.leaps else []
    with careful(engine.careful):
        return [Player(*make_timeline(table, each)) for each in (controller, *reference)]


@precise
def run_seed(
    probe: Probe,
    slots: int,
    engine: Engine,
    players: list[Player],
    key: Array,
    plans: Plans,
    keeps_branch: bool = False,
) -> tuple[Records, Outcome]:
    """Run one seed from its start."""

    def alone(player: Player, plan: Plan | None, begin: Callable[..., Run]) -> tuple[Run, Records]:
        assert plan is not None
        timeline, controller = player
        env = environment_at(timeline, plan.end[0] - 1).for_one_seed(key)
        run = loop.rehearsed(
            controller,
            begin(env, own_copy(controller, key), key),
            lambda run, end: advance(engine, env, run, np.asarray(end, run.t.dtype)),
        )
        if keeps_branch:
            run = run._replace(branch=run.leapt)  # which is still zero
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


class Final(NamedTuple):
    """A seed at the horizon."""

    regret: Array  # its pseudo-regret
    branch: Array  # a hash of its decisions, and of its status
    outcome: Outcome


def final_regret(engine: Engine, players: list[Player], key: AnyArray, plans: Plans) -> Final:
    """Run one seed to the plan's only checkpoint, its end."""
    records, ending = run_seed(
        pseudo_regret_only, 1, engine, players, key, plans, keeps_branch=True
    )
    return Final(*_only(records, ending.status), ending)


@program
def _only(records: Records, status: Array) -> tuple[Array, Array]:
    return records["pseudo_regret"][0], records["branch"][0] + status
