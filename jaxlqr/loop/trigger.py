"""Updates that wait for det W to double, at the cost of the updates and not of the steps.

det W never falls, so each seed plays on to the segment's last offer, and asks once. Where the
trigger has fired, it goes back and bisects. The noise is a counter's, so a step played again is the
same step, and the seeds need no common clock: those that have found their updates take them
together. `scout.py` does this job for the leap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.node import select
from jaxlqr._compile.chunks import program, repeat, when
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.environment import Environment
from jaxlqr.loop import run as loop
from jaxlqr.loop import scout
from jaxlqr.loop.advance import advance
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.state import Run
from jaxlqr.schedules import Lattice


class _Search(NamedTuple):
    """A seed that looks for its next update. Offers are counted by their place on the lattice."""

    run: Run
    low: Array  # the first offer that may be due
    high: Array  # one that is known to be; below `low`, none is
    place: Array  # the offer to try next, or −1 if only the way to the segment's end is left
    target: Array  # the step before which that is, or 0 for a seed that waits
    found: Array  # it stands before its update


def _aimed(search: _Search, lattice: Lattice, end: Array, is_waiting: Array) -> _Search:
    run, low, high, *_ = search
    last = lattice.place(end) - 1
    has_offer = (run.stopped == 0) & (run.agent.abort_time == 0) & (low <= last)
    place = jnp.where(has_offer, jnp.where(high < low, last, (low + high) // 2), -1)
    target = jnp.where(is_waiting, 0, jnp.where(has_offer, lattice.at(place), end))
    return search._replace(place=place, target=target)


@program
def _begin(run: Run, lattice: Lattice, segment: Plan) -> _Search:
    low = lattice.place(run.t + segment.update)
    no = jnp.array(False)
    return _aimed(_Search(run, low, low - 1, low, low, found=~no), lattice, segment.end, no)


@program
def _judge(
    env: Environment,
    controller: Controller,
    lattice: Lattice,
    end: Array,
    last: _Search,
    trial: Run,
) -> _Search:
    """Keep the trial of an offer, unless an update may have been due before it."""
    is_trying = last.target > 0
    is_due = is_trying & (last.place >= 0) & loop.may_be_due(env, controller, trial)
    is_first = last.place == last.low
    passes = is_trying & ~is_due
    search = last._replace(
        run=select(passes | (is_due & is_first), trial, last.run),
        low=jnp.where(passes | (is_due & is_first), last.place + 1, last.low),
        high=jnp.where(is_due, last.place, last.high),
        found=jnp.where(is_trying, is_due & is_first, last.found),
    )
    return _aimed(search, lattice, end, ~is_trying | search.found | (last.place < 0))


@program
def _resume(search: _Search, lattice: Lattice, end: Array) -> _Search:
    return _aimed(search, lattice, end, ~search.found)


def advance_and_update(
    engine: Engine,
    env: Environment,
    controller: Controller,
    lattice: Lattice,
    run: Run,
    segment: Plan,
) -> Run:
    """Play a segment, and take every update that falls due within it."""
    if engine.leaps:
        return scout.advance_and_update(engine, env, controller, lattice, run, segment)

    def try_next(search: _Search) -> _Search:
        trial = advance(engine, env, search.run, search.target)
        return _judge(env, controller, lattice, segment.end, search, trial)

    def update(search: _Search) -> _Search:
        run = loop.update(env, controller, search.run, search.found)
        return _resume(search._replace(run=run), lattice, segment.end)

    def one_round(search: _Search) -> _Search:
        search = repeat(lambda search: search.target, try_next, search)
        return when(search.found, update, search)

    return repeat(lambda search: search.target, one_round, _begin(run, lattice, segment)).run
