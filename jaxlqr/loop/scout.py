"""Finding the det trigger's updates under the leap. For stepping, see `trigger.py`.

A leap that is drawn again is another leap, and cannot be bisected. So a seed sends a scout
twice as far as it means to go, and goes only if the scout's trigger has not fired. Its strides
shrink as the update nears, and the last ones are stepped, so the update falls on its exact step.

The seeds of a chunk scout in one turn and go in the next, so a program needs the engine only once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.node import select
from jaxlqr._compile.chunks import program, repeat, when
from jaxlqr._kernels.lanes import any_member, if_any
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.environment import Environment
from jaxlqr.loop import run as loop
from jaxlqr.loop.advance import advance
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.state import Run
from jaxlqr.schedules import Lattice


class _Search(NamedTuple):
    """A seed before a turn. Offers are counted by their place on the lattice."""

    run: Run
    place: Array  # the last offer that it has passed
    stride: Array
    target: Array  # the step that it plays up to, or 0 if it waits
    scouts: Array  # it will only look there
    goes: Array  # it will pass `stride` more offers
    blocked: Array  # its scout has just found an update due
    offered: Array  # it has just come to the very next offer
    busy: Array  # it has not reached the segment's end


def _aimed(search: _Search, lattice: Lattice, end: Array) -> _Search:
    run, place = search.run, search.place
    left = lattice.place(end) - 1 - place
    is_searching = (run.stopped == 0) & (run.agent.abort_time == 0) & (left > 0)
    stride = jnp.clip(search.stride, 1, jnp.maximum(left, 1))
    scouts = is_searching & (stride > 1) & ~any_member(search.scouts)
    goes = is_searching & ~search.blocked & ~any_member(scouts)
    target = jnp.where(scouts | goes, lattice.at(place + (1 + scouts) * stride), 0)
    target = jnp.where(any_member(is_searching), target, end)
    return search._replace(stride=stride, target=target, scouts=scouts, goes=goes)


_aim = program(_aimed)


@program
def _begin(run: Run, lattice: Lattice, segment: Plan) -> _Search:
    place = lattice.place(run.t + segment.update) - 1
    no = jnp.array(False)
    return _aimed(_Search(run, place, place, place, no, no, no, no, ~no), lattice, segment.end)


@program
def _judge(env: Environment, controller: Controller, last: _Search, trial: Run) -> _Search:
    """Keep the trial, unless it was a scout's."""
    is_due = if_any(last.scouts, lambda: loop.may_be_due(env, controller, trial), last.scouts)
    blocked = last.scouts & is_due
    has_ended = (last.target > 0) & ~last.scouts & ~last.goes
    return last._replace(
        run=select(last.goes | has_ended, trial, last.run),
        place=last.place + last.stride * last.goes,
        stride=jnp.where(blocked, last.stride // 2, last.stride),
        blocked=blocked,
        offered=last.goes & (last.stride == 1),
        busy=~has_ended,
    )


@program
def _after_offer(last: _Search, run: Run) -> _Search:
    has_updated = run.agent.epoch > last.run.agent.epoch
    stride = jnp.where(has_updated, last.place // 2, last.stride + last.offered)
    return last._replace(run=run, stride=stride)


def advance_and_update(
    engine: Engine,
    env: Environment,
    controller: Controller,
    lattice: Lattice,
    run: Run,
    segment: Plan,
) -> Run:
    """Leap through a segment, and take every update that falls due within it."""

    def offer(search: _Search) -> _Search:
        return _after_offer(search, loop.update(env, controller, search.run, search.offered))

    def one_turn(search: _Search) -> _Search:
        search = _judge(env, controller, search, advance(engine, env, search.run, search.target))
        return _aim(when(search.offered, offer, search), lattice, segment.end)

    return repeat(lambda search: search.busy, one_turn, _begin(run, lattice, segment)).run
