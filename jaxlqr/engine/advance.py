"""Carrying one seed through one segment, by steps or by a leap, and keeping its accounts."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import Controller
from jaxlqr.core.lanes import if_any
from jaxlqr.core.node import select
from jaxlqr.engine import agent as agents
from jaxlqr.engine import leap, noise
from jaxlqr.engine.derivative import step
from jaxlqr.engine.step import Moments, Segment
from jaxlqr.plants.optimum import Optimum
from jaxlqr.plants.problem import Plant, first_state, noise_root

DEFAULT_STEP_BUDGET = 10**7


class Status(enum.IntEnum):
    """How a seed ended. From DIVERGED on, it stopped before the horizon."""

    OK = 0
    ABORTED = 1  # the guard tripped, and K0 was played from then on
    DIVERGED = 2  # the state outgrew the precision; regret is inf from then on
    STALLED = 3  # it could not leap, and would pass the step budget; regret is NaN from then on
    FAILED = 4  # the controller returned NaN; regret is NaN from then on


STATUSES = tuple(status.name.lower() for status in Status)


@dataclasses.dataclass(frozen=True)
class Engine:
    """The static choices of a run."""

    leaps: bool
    longest: int  # no stepped stretch is longer; only reverse mode needs it


class World(NamedTuple):
    """What stays fixed over a seed's run."""

    plant: Plant
    best: Optimum
    controller: Controller
    key: Any
    step_budget: Any = DEFAULT_STEP_BUDGET
    mixing_times: Any = leap.MIXING_TIMES


class Run(NamedTuple):
    """A seed before step t."""

    t: Array
    x: Array
    agent: agents.Agent
    stopped: Array  # 0, or the Status that ended the run early
    regret: Array
    excess: Array  # Σ (u − K*x)ᵀ Λ (u − K*x)
    leapt: Array  # steps


def _tile_width(plant: Plant) -> int:
    """Return how many seeds step together on a CPU: as many as keep a block in the cache.

    A step's states stay under 4 KiB. At that stride a block's steps would share their cache sets.
    """
    return next((width for width in (256, 128, 64, 32) if plant.n * width < 512), 16)


def _overflow(plant: Plant) -> Array:
    """Return the ‖x‖² at which a step's noise is lost in the rounding of the state."""
    size = jnp.trace(plant.covariance) + jnp.sum(first_state(plant) ** 2)
    return lax.stop_gradient(size) / float(jnp.finfo(size.dtype).eps) ** 2


def _segment(world: World, run: Run, end: Array) -> Segment:
    plant, policy = world.plant, run.agent.policy
    return Segment(
        F=plant.A + plant.B @ policy.gain,
        G=jnp.hstack([noise_root(plant), policy.exploration * plant.B]),
        x=run.x,
        key=world.key,
        start=run.t,
        length=jnp.where(run.stopped == 0, end - run.t, 0),
        bound=lax.stop_gradient(jnp.minimum(policy.state_bound, _overflow(plant))),
        explores=policy.probing | (policy.exploration != 0),
    )


def _absorb(world: World, run: Run, segment: Segment, moments: Moments, steps: Array) -> Run:
    """Turn a stretch's moments into costs and data, for y = (x, u − Kx) = (x, sη)."""
    plant, best, policy = world.plant, world.best, run.agent.policy
    n, s = plant.n, policy.exploration
    noise_y = jnp.hstack([moments.M, s * moments.N])  # Σ ξ yᵀ
    gram = jnp.vstack([jnp.hstack([moments.S, s * moments.M[n:].T]), s * noise_y[n:]])
    cross = segment.F @ gram[:n] + segment.G @ noise_y

    def weighed(weight: Array, K: Array) -> Array:
        """Return Σ vᵀ weight v for v = Kx + sη."""
        to_input = jnp.hstack([K, jnp.eye(plant.m, dtype=K.dtype)])
        return jnp.sum((weight @ to_input) * (to_input @ gram))

    count = steps.astype(s.dtype)
    cost = jnp.sum(plant.Q * moments.S) + weighed(plant.R, policy.gain)
    return run._replace(
        t=run.t + steps,
        x=moments.x,
        agent=run.agent._replace(sums=run.agent.sums.plus(count, gram, cross)),
        regret=run.regret + (cost - count * best.cost),
        excess=run.excess + weighed(best.curvature, policy.gain - best.K),
    )


def _react(world: World, run: Run, tripped: Array) -> Run:
    """After a stretch was cut short: abort if the guard did it, and otherwise stop as diverged."""
    guarded = tripped & (run.x @ run.x <= _overflow(world.plant))
    diverged = tripped & ~guarded
    return run._replace(
        x=jnp.where(diverged, 0, run.x),
        agent=agents.abort(world.controller, run.agent, guarded, run.t),
        stopped=jnp.where(diverged, Status.DIVERGED.value, run.stopped),
    )


def _by_steps(engine: Engine, world: World, run: Run, end: Array) -> Run:
    segment = _segment(world, run, end)
    moments, steps = step(segment, width=_tile_width(world.plant), longest=engine.longest)
    return _react(world, _absorb(world, run, segment, moments, steps), steps < segment.length)


def _by_leap(engine: Engine, world: World, run: Run, end: Array, burnt: Array, turn: Array) -> Any:
    """Leap to the end if that is sound. If only the first state is in the way, step past it."""
    segment = _segment(world, run, end)
    outlook = leap.survey(segment, world.mixing_times)
    key = noise.subkey(world.key, end, noise.LEAP + turn)
    hopeful = outlook.long & outlook.calm
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(leap.leap, segment, outlook, key))
    drawn, leapt = if_any(hopeful, lambda: leap.leap(segment, outlook, key), blank)

    burning = hopeful & ~leapt & ~burnt
    wanted = jnp.where(leapt, 0, jnp.where(burning, outlook.burn_in, segment.length))
    allowance = world.step_budget - (run.t - 1 - run.leapt)
    # A calm loop would only use up the budget. Any other may still abort or diverge within it.
    doomed = (wanted > allowance) & outlook.calm & ~burning
    length = jnp.where(doomed, 0, jnp.minimum(wanted, allowance))
    # Narrow tiles, so that a few stepping seeds cost little.
    moments, steps = step(
        segment._replace(length=length),
        width=max(_tile_width(world.plant) // 2, 16),
        longest=engine.longest,
    )
    tripped = steps < length

    moments, steps = select(leapt, (drawn, segment.length), (moments, steps))
    run = _react(world, _absorb(world, run, segment, moments, steps), tripped)
    stalled = (length < wanted) & ~tripped
    run = run._replace(
        leapt=run.leapt + jnp.where(leapt, steps, 0),
        stopped=jnp.where(stalled, Status.STALLED.value, run.stopped),
    )
    return run, burning & ~tripped


def advance(engine: Engine, world: World, run: Run, end: Array) -> Run:
    """Play up to step `end`, exclusive.

    That takes at most two stretches, before and after an abort. With leaps, each of the two may
    first need a stretch of steps to forget its first state.
    """

    def stretch(carry: tuple[Run, Array], turn: Array) -> tuple[tuple[Run, Array], None]:
        run, burnt = carry

        def play() -> tuple[Run, Array]:
            if engine.leaps:
                return _by_leap(engine, world, run, end, burnt, turn)
            return _by_steps(engine, world, run, end), burnt

        return if_any((run.stopped == 0) & (run.t < end), play, carry), None

    return lax.scan(stretch, (run, jnp.array(False)), jnp.arange(4 if engine.leaps else 2))[0][0]
