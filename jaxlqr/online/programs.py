"""What a live loop compiles: its start, an update, a trip, its noise, and a law's step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base import devices
from jaxlqr._base.node import static
from jaxlqr._base.types import UserTree
from jaxlqr._compile.programs import Effort, Program
from jaxlqr._kernels.lanes import precise
from jaxlqr.controllers.contract.controller import Block, Controller, Fallback, columns
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.stepwise import Acting, InForce
from jaxlqr.engines import noise
from jaxlqr.engines.hinting import HintSource
from jaxlqr.engines.one_step import oracle_at, seen_by_law
from jaxlqr.hints import Hint, NoHint, Query, StandardError, StepTest
from jaxlqr.loop import agent as agents
from jaxlqr.plants.units import Units

DRAWN = 1024  # steps of exploration at a time
Asked = dict[Block, tuple[int, ...]]  # gains the shape of each block that is asked for


class Fixed(NamedTuple):
    """What stays the same from step to step."""

    controller: Controller
    known: Known
    fallback: Fallback
    units: Units
    key: Any


class Moment(NamedTuple):
    """What a law is given at a step."""

    t: Any
    x: Any
    eta: Any
    targets: Any  # of this step, and of its preview
    policy: InForce
    hinted: Any


class _Supplied(HintSource):
    """The caller's hint, in its place within (A B). A response is as it is."""

    hinted: Array
    asked: Asked = static()

    def answer(self, hint: Hint, block: Block, query: Query, outward: Any) -> Array:
        # The declared hint tells how noisy the caller's is, and a step test has its own numbers.
        if isinstance(hint, StandardError | StepTest):
            return hint(query)
        if isinstance(getattr(hint, "inner", hint), NoHint):
            return query.estimate
        self.asked[block] = query.estimate.shape
        if block == "response":  # whose shape is not known when it is first asked for
            return self.hinted if self.hinted.shape == query.estimate.shape else query.estimate
        return self.hinted[:, columns(block, len(self.hinted))]


def offer(asked: Asked, fixed: Fixed, agent: agents.Agent, t: Array, hinted: Array) -> Any:
    """Offer an update. `asked` gains each block about which a hint is asked."""
    context = agents.Context(*fixed[:4], _Supplied(hinted, asked))
    return agents.update(context, agent, t, fixed.key, jnp.array(True))


def act(asked: Asked, fixed: Fixed, last: Acting, now: Moment) -> tuple[Array, UserTree]:
    """Return a law's input and its next state. `asked` is as above."""
    law = fixed.controller.run_law()
    assert law is not None
    ask = oracle_at(law, _Supplied(now.hinted, asked), fixed.units, now.t, fixed.key)
    seen = seen_by_law(last, now.x, fixed.known, now.eta, now.targets[0], now.targets[1:], ask)
    return law.run_act(last.state, seen, now.policy)


def _trip(fixed: Fixed, agent: agents.Agent, t: Array) -> agents.Agent:
    return agents.trip_on_state(fixed.fallback, agent, jnp.array(True), t)


def _draw(fixed: Fixed, first: Array) -> Array:
    streams = noise.streams(0, len(fixed.known.R))
    return noise.block(fixed.key[:, None], first[None], DRAWN, streams, float)[..., 0]


def _judge(fixed: Fixed, agent: agents.Agent) -> Any:
    return agents.judged(fixed.controller.run_law(), agent)


START, UPDATE, TRIP, DRAW, JUDGE = (
    Program(precise(function), Effort.ROUGH)
    for function in (agents.start, lambda *args: offer({}, *args), _trip, _draw, _judge)
)
ACT = Program(precise(lambda *args: act({}, *args)), Effort.QUICK)


def compiled(program: Program, *like: Any) -> Callable[..., Any]:
    """Compile now. What is returned keeps this trace and this device, whatever JAX is told."""
    lowered = program.lowered(*jax.tree.flatten(like))
    device = devices.current()
    lowered.compile(device)
    return lambda *args: lowered.run(jax.tree.leaves(args), device)
