"""Carrying one seed through one segment, by steps or by a leap, and keeping its accounts."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import STATE
from jaxlqr.core.lanes import HOT, RARE, any_member, if_any, is_wide
from jaxlqr.core.node import select
from jaxlqr.engine import agent as agents
from jaxlqr.engine import leap, noise
from jaxlqr.engine.derivative import step, step_in_pieces
from jaxlqr.engine.step import Moments, Played, Segment, Style, no_moments
from jaxlqr.engine.world import World

_SHORT = 20_000  # steps in a stretch, up to which the leap does without the fastest kernel
COPIES = "copies"  # names the vmapped axis of runs that share their noise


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
    longest: int = 0  # no stepped stretch is longer. It is 0 where no gradient will be taken.
    copies: int = 1  # the innermost vmap is over so many runs on the same noise
    careful: bool = True  # a whole run in one program includes the solvers' second tier
    brief: bool = False  # it takes longer to compile than to run
    fine: bool = False  # most segments have a step or two
    staged: bool = False  # the host drives it, and compiles a kernel only when it is reached


class Run(NamedTuple):
    """A seed before step t."""

    key: Array
    t: Array
    x: Array
    agent: agents.Agent
    stopped: Array  # 0, or the Status that ended the run early
    regret: Array
    excess: Array  # Σ (u − K*x)ᵀ Λ (u − K*x)
    leapt: Array  # steps
    peak: Array  # of ‖x‖², where it was stepped
    warmup_steps: Array
    warmup_regret: Array


def longest_call(n: int, m: int) -> int:
    """Return the steps that a chunk takes in a fraction of a second."""
    return (1 + 7 * is_wide()) * max(2 * (2**19 // ((n + m) * (n + m + 10)) * 3), 256)


def _style(engine: Engine, world: World) -> Style:
    """On a CPU, as many seeds step together as keep a block in the cache.

    A step's states stay under 4 KiB. At that stride a block's steps would share their cache sets.
    Under the leap, tiles are narrower, so that a few stepping seeds cost little.
    """
    width = next((width for width in (256, 128, 64, 32) if len(world.A) * width < 512), 16)
    width = max(width // 2, 16) if engine.leaps else width * 4 if engine.fine else width
    return Style(
        width // engine.copies * engine.copies,
        engine.longest,
        engine.copies,
        engine.brief,
        is_wide(),
        (world.law.noise, world.law.freedom),
        engine.fine,
    )


def _overflow(world: World) -> Array:
    """Return the ‖x‖² at which a step's noise is lost in the rounding of the state."""
    size = jnp.trace(world.known.covariance) + jnp.sum(world.x1**2)
    return lax.stop_gradient(size) / float(jnp.finfo(size.dtype).eps) ** 2


def unless_stopped(run: Run, value: Array) -> Array:
    """Return the value, or inf if the seed diverged, or NaN if it stopped otherwise."""
    lost = jnp.where(run.stopped == Status.DIVERGED.value, jnp.inf, jnp.nan)
    return jnp.where(run.stopped == 0, value, lost)


def pseudo_regret(world: World, run: Run) -> Array:
    """Return the regret so far, less its martingale."""
    x1, P = world.x1, world.best.P
    return unless_stopped(run, run.excess + x1 @ P @ x1 - run.x @ P @ run.x)


def _segment(world: World, run: Run, end: Array) -> Segment:
    policy = run.agent.policy
    return Segment(
        F=world.A + world.B @ policy.gain,
        G=jnp.hstack([world.root, policy.exploration * world.B]),
        x=run.x,
        key=run.key,
        start=run.t,
        length=jnp.where(run.stopped == 0, jnp.maximum(end - run.t, 0), 0),
        bound=lax.stop_gradient(jnp.minimum(policy.state_bound, _overflow(world))),
        explores=policy.probing | (policy.exploration != 0),
    )


def _absorb(world: World, run: Run, segment: Segment, moments: Moments, played: Played) -> Run:
    """Turn a stretch's moments into costs and data, for y = (x, u − Kx) = (x, sη)."""
    best, policy = world.best, run.agent.policy
    (n, m), s = world.B.shape, policy.exploration
    noise_y = jnp.hstack([moments.M, s * moments.N])  # Σ ξ yᵀ
    gram = jnp.vstack([jnp.hstack([moments.S, s * moments.M[n:].T]), s * noise_y[n:]])
    cross = segment.F @ gram[:n] + segment.G @ noise_y

    def weighed(weight: Array, K: Array) -> Array:
        """Return Σ vᵀ weight v for v = Kx + sη."""
        to_input = jnp.hstack([K, jnp.eye(m, dtype=K.dtype)])
        return jnp.sum((weight @ to_input) * (to_input @ gram))

    count = played.steps.astype(s.dtype)
    cost = jnp.sum(world.known.Q * moments.S) + weighed(world.known.R, policy.gain)
    return run._replace(
        t=run.t + played.steps,
        x=moments.x,
        agent=run.agent._replace(sums=run.agent.sums.plus(count, gram, cross)),
        regret=run.regret + (cost - count * best.cost),
        excess=run.excess + weighed(best.curvature, policy.gain - best.K),
        peak=lax.stop_gradient(
            jnp.maximum(jnp.maximum(run.peak, played.peak), moments.x @ moments.x)
        ),
    )


def _mark_warmup(world: World, run: Run, before: Run) -> Run:
    """Count a stretch to the warm-up, if it began in it."""
    warming = before.agent.policy.warming
    return run._replace(
        warmup_steps=jnp.where(warming, run.t - 1, run.warmup_steps),
        warmup_regret=jnp.where(warming, pseudo_regret(world, run), run.warmup_regret),
    )


def _react(world: World, run: Run, tripped: Array, stalled: Any = False) -> Run:
    """Close a stretch. If it was cut short, that was the guard, or else the state diverged."""
    guarded = tripped & (run.x @ run.x <= _overflow(world))
    diverged, before = tripped & ~guarded, run
    agent = agents.trip(world.fallback, run.agent, guarded * STATE, run.t)
    sums = agent.sums
    if_moved = if_any(guarded, lambda: sums.around(agent.policy.gain), sums, cheap=True)
    stopped = jnp.where(stalled, Status.STALLED.value, run.stopped)
    run = run._replace(
        x=jnp.where(diverged, 0, run.x),
        agent=agent._replace(sums=if_moved),
        stopped=jnp.where(diverged, Status.DIVERGED.value, stopped),
        peak=jnp.where(diverged, jnp.inf, run.peak),
    )
    return _mark_warmup(world, run, before)


def by_steps(engine: Engine, world: World, run: Run, end: Array) -> Run:
    """Step to the end, or to a trip of the guard."""
    segment = _segment(world, run, end)
    # Copies take their noise from the first of them, which may have stopped earlier.
    aligned = segment._replace(start=lax.pmax(run.t, COPIES)) if engine.copies > 1 else segment
    moments, played = step(aligned, _style(engine, world))
    run = _absorb(world, run, segment, moments, played)
    return _react(world, run, played.steps < segment.length)


def _try_leap(world: World, run: Run, end: Array, burnt: Array, turn: Array) -> Any:
    """Leap to the end if that is sound. Otherwise say how many steps are wanted, and allowed."""
    segment = _segment(world, run, end)
    outlook, nothing = leap.survey(segment, world.mixing_times), no_moments(segment)
    hopeful = outlook.long & outlook.calm

    def draw() -> tuple[Run, Array]:
        drawn, leapt = leap.leap(segment, outlook, noise.subkey(run.key, end, noise.LEAP + turn))
        played = Played(segment.length * leapt, run.peak)
        moved = _absorb(world, run, segment, select(leapt, drawn, nothing), played)
        return _mark_warmup(world, moved._replace(leapt=run.leapt + played.steps), run), leapt

    allowance = world.step_budget - (run.t - 1 - run.leapt)
    moved, leapt = if_any(hopeful, draw, (run, jnp.array(False)))
    burning = hopeful & ~leapt & ~burnt
    wanted = jnp.where(leapt, 0, jnp.where(burning, outlook.burn_in, segment.length))
    # A calm loop would only use up the budget. Any other may still abort or diverge within it.
    doomed = (wanted > allowance) & outlook.calm & ~burning
    return moved, burning, wanted, jnp.where(doomed, 0, jnp.minimum(wanted, allowance))


def _step_instead(engine: Engine, world: World, segment: Segment) -> tuple[Moments, Played]:
    """Step what cannot be leapt. That is seldom much, so the fastest kernel can wait."""
    style, most = _style(engine, world), longest_call(*world.B.shape)

    def any_length(style: Style) -> tuple[Moments, Played]:
        return step(segment, style) if engine.longest else step_in_pieces(segment, style, most)

    if not engine.staged:
        return any_length(style)
    return lax.cond(
        any_member(segment.length > min(_SHORT, most)),
        lambda: any_length(style._replace(tier=RARE + HOT)),
        lambda: step(segment, style._replace(lean=True, tier="")),
    )


class _Turn(NamedTuple):
    """The state of the loop over a segment's stretches."""

    busy: Array  # some member of the batch has more to play
    run: Run
    burnt: Array  # it has just stepped past its first state
    number: Array


def _most_turns(engine: Engine) -> int:
    """A segment has a stretch before a trip and one after. Under the leap, each of the two may
    first need a stretch of steps to forget its first state."""
    return 4 if engine.leaps else 2


def _next(engine: Engine, run: Run, burnt: Array, number: Array, end: Array) -> _Turn:
    busy = any_member((run.stopped == 0) & (run.t < end)) & (number + 1 < _most_turns(engine))
    return _Turn(busy, run, burnt, number + 1)


def _by_leap(engine: Engine, world: World, turn: _Turn, end: Array) -> _Turn:
    """Leap to the end, or step. If only the first state is in the way, step just past it."""
    run, burning, wanted, length = _try_leap(world, turn.run, end, turn.burnt, turn.number)

    def stepped() -> _Turn:
        segment = _segment(world, run, end)._replace(length=length)
        moments, played = _step_instead(engine, world, segment)
        tripped, moved = played.steps < length, _absorb(world, run, segment, moments, played)
        moved = _react(world, moved, tripped, (length < wanted) & ~tripped)
        return _next(engine, moved, burning & ~tripped, turn.number, end)

    return if_any(wanted > 0, stepped, _Turn(jnp.array(False), run, burning, turn.number))


def advance(engine: Engine, world: World, run: Run, end: Array) -> Run:
    """Play up to step `end`, exclusive."""

    def stretch(turn: _Turn) -> _Turn:
        if engine.leaps:
            return _by_leap(engine, world, turn, end)
        return _next(engine, by_steps(engine, world, turn.run, end), turn.burnt, turn.number, end)

    first = _Turn(jnp.array(True), run, jnp.array(False), jnp.array(0))
    if not engine.longest:
        return lax.while_loop(lambda turn: turn.busy, stretch, first).run
    # Reverse mode needs a fixed number of turns.
    return lax.fori_loop(
        0, _most_turns(engine), lambda _, c: lax.cond(c.busy, lambda: stretch(c), lambda: c), first
    ).run
