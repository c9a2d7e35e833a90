"""A step of any world under any law, and what a block of steps adds up to, for one seed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.types import Matrix, SameTree, UserTree, Vector
from jaxlqr.controllers.contract.controller import exploring, trips_guard
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.stepwise import Acting, InForce, Seen, Stepwise
from jaxlqr.engines.engine import Segment
from jaxlqr.engines.environment import Environment
from jaxlqr.engines.forcing import Forcing
from jaxlqr.engines.hinting import Clock, HintSource, Oracle, Truth
from jaxlqr.engines.motion import motion_of
from jaxlqr.plants.units import Units


class Position(NamedTuple):
    """A seed between two steps."""

    x: Array
    tripped: Array
    acting: Acting | None


class Given(NamedTuple):
    """What is drawn and looked up for a step."""

    t: Array
    push: Array  # the noise and the load
    eta: Array
    signals: Forcing | None
    upcoming: Array  # the targets of a law's preview


class Taken(NamedTuple):
    """What is kept of a step until its block is added up."""

    plays: Array  # it is the segment's, and the guard has not tripped
    u: Array
    x: Array  # after it
    limited: Array | None


class Totals(NamedTuple):
    """What steps add up to. Under signals, the sums are about `origin`, and have a constant."""

    cost: Array
    excess: Array
    gram: Array | None  # None where no update will read it
    cross: Array | None
    target: Array | None


class Counts(NamedTuple):
    """What else a block leaves."""

    steps: Array
    limited: Array | None
    peak: Array
    last_cost: Array


def oracle_at(law: Stepwise, source: HintSource, units: Units, t: Array, key: Array) -> Oracle:
    """Return the hints of a law, for which each step is an update."""
    time = t.astype(units.inward.dtype)
    clock = Clock(time, time, jnp.ones_like(time), t, key)
    return Oracle(source, units if law.run_traits().natural_units else None, clock)


def seen_by_law(
    last: Acting, y: Array, known: Known, eta: Array, target: Vector, upcoming: Array, ask: Oracle
) -> Seen:
    """Return what a law sees at the step of its oracle's clock."""
    clock = ask.clock
    u, target = jnp.asarray(last.u), jnp.asarray(target)
    return Seen(y, u, last.cost, clock.t, clock.subkey(0), known, eta, target, upcoming, ask)


def _measured(env: Environment, x: Array) -> Array:
    return env.nonlinearity.measurement(x) if env.nonlinearity else x


def _error(x: Array, signals: Forcing | None) -> Array:
    return x if signals is None else x - signals.target


def _live(is_live: Array, tree: SameTree) -> SameTree:
    """Let no derivative pass where a step is not played, since it may there be NaN."""

    def leaf(value: Array) -> Array:
        is_real = jnp.issubdtype(value.dtype, jnp.floating)
        return jnp.where(is_live, value, lax.stop_gradient(value)) if is_real else value

    return jax.tree.map(leaf, tree)


def _moved_on(flag: Array, new: SameTree, old: SameTree) -> SameTree:
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(flag, a, b), new, old)


def _in_force(env: Environment, segment: Segment, y: Array, now: Given) -> InForce:
    u = segment.policy.gain @ _error(y, now.signals)
    if env.controller and not env.controller._adjusts_policy:
        return InForce(u, jnp.zeros_like(u), segment.is_fallback)
    if now.signals and segment.feedforward:
        u += segment.feedforward.input(now.signals.target, now.signals.feedforward)
    probe = jnp.asarray(exploring(segment.policy, now.eta))
    return InForce(u + probe, probe, segment.is_fallback)


def _act(
    env: Environment, segment: Segment, last: Acting, y: Array, now: Given, is_live: Array | None
) -> tuple[Array, UserTree]:
    law = env.controller
    assert law is not None
    t = jnp.maximum(now.t, 1)  # a block may begin at step 0, which no seed plays
    ask = oracle_at(law, Truth(env.A, env.B), env.units, t, segment.key)
    target = jnp.zeros_like(y) if now.signals is None else now.signals.target
    given = law, last.state, seen_by_law(last, y, env.known, now.eta, target, now.upcoming, ask)
    law, state, seen = given if is_live is None else _live(is_live, given)
    return law.run_act(state, seen, _in_force(env, segment, y, now))


def take_step(
    env: Environment, segment: Segment, last: Position, now: Given, *, for_gradient: bool
) -> tuple[Position, Taken]:
    """Play a step, if it is the segment's and the guard allows it."""
    world = env.nonlinearity
    is_due = (now.t >= segment.start) & (now.t < segment.start + segment.length) & ~last.tripped
    shown = _error(_measured(env, last.x), now.signals)
    bound = segment.bound if now.signals is None else segment.bound + now.signals.slack
    trips = trips_guard(jnp.sum(shown**2), bound)
    if world and not world.world.shows_state:  # a sensor may not show that the state is lost
        trips |= trips_guard(jnp.sum(_error(last.x, now.signals) ** 2), env.overflow)
    plays = is_due & ~trips
    x = jnp.where(plays, last.x, 0) if for_gradient else last.x  # so that it meets no overflow

    y = _measured(env, x)
    if last.acting is None:
        asked = _in_force(env, segment, y, now).u
    else:
        learns = plays & ~segment.has_aborted
        asked, state = _act(env, segment, last.acting, y, now, learns if for_gradient else None)
    u, _, _, moved = motion_of(env.A, env.B, world).step(x, jnp.asarray(asked), now.push)
    acting = None
    if last.acting is not None:
        if env.limits_input:  # which could hide a NaN
            moved = jnp.where(jnp.isnan(asked).any(), jnp.nan, moved)
        z = jnp.concatenate([_error(x, now.signals), u])
        latest = _moved_on(plays, (u, z @ (env.known.joint @ z)), last.acting[1:])
        acting = Acting(_moved_on(learns, state, last.acting.state), *latest)
    x = jnp.where(plays, moved, last.x)
    taken = Taken(plays, u, x, jnp.any(u != asked) if env.limits_input else None)
    return Position(x, last.tripped | (is_due & trips), acting), taken


def origin_of(env: Environment, segment: Segment, signals: Forcing) -> Array:
    """Return a y = (x, u − gain·x) near a segment's own, so that its sums do not cancel."""
    assert segment.feedforward is not None
    v = segment.feedforward.input(signals.target, signals.feedforward)
    y = jnp.concatenate([_measured(env, segment.x), v - segment.policy.gain @ signals.target])
    return lax.stop_gradient(y)


def _forms(weight: Matrix, Z: Array) -> Array:
    """Return zᵀ weight z for each row."""
    return jnp.sum((Z @ weight) * Z, axis=1)


def add_up(
    env: Environment,
    segment: Segment,
    first: Array,
    taken: Taken,
    push: Array,
    signals: Forcing | None,
    origin: Array | None,
) -> tuple[Totals, Counts]:
    """Add up a block that began at the state `first`. The signals have one more row, or several."""
    best = env.best
    steps, n = taken.x.shape

    def played(rows: Array) -> Array:
        return jnp.where(taken.plays[:, None], rows, 0)

    now = jax.tree.map(lambda rows: rows[:steps], signals)
    X = played(jnp.concatenate([first[None], taken.x[:-1]]))
    U = played(taken.u)
    moved = played(taken.x)
    E = X if now is None else played(X - now.target)
    costs = _forms(env.known.Q, E) + _forms(env.known.R, U)
    if env.known.S is not None:
        costs += 2 * jnp.sum((E @ env.known.S) * U, axis=1)
    excess = _forms(best.curvature, U - E @ best.K.T - (0 if now is None else played(now[2])))
    if env.nonlinearity and env.nonlinearity.world.bends:
        # The cost to go differs between the world's next state and the linear model's.
        linear = X @ env.A.T + U @ env.B.T
        departure = moved - played(push) - linear
        slope = (2 * linear + departure) @ best.P
        if signals and now:
            later = jax.tree.map(lambda rows: rows[1 : steps + 1], signals)
            slope += 2 * ((now.load - later.target) @ best.P + later.costate)
        excess += jnp.sum(departure * slope, axis=1)

    gram = cross = None
    if env.controller is None or env.controller.run_learns:
        shown, after = (played(jax.vmap(_measured, (None, 0))(env, rows)) for rows in (X, moved))
        Y = jnp.hstack([shown, U - shown @ segment.policy.gain.T])
        if origin is not None:
            Y = played(
                jnp.hstack([(Y - origin)[:, :n], jnp.ones_like(Y[:, :1]), (Y - origin)[:, n:]])
            )
            after = played(after - origin[:n])
        gram, cross = Y.T @ Y, after.T @ Y
    target = None if now is None else played(now.target).sum(0)

    is_last = taken.plays & ~jnp.append(taken.plays[1:], False)
    counts = Counts(
        steps=taken.plays.sum(dtype=segment.length.dtype),
        limited=jax.tree.map(lambda flags: (flags & taken.plays).sum(dtype=int), taken.limited),
        peak=lax.stop_gradient(jnp.sum(E**2, axis=1)).max(),
        last_cost=jnp.where(is_last, costs, 0).sum(),
    )
    return Totals(costs.sum(), excess.sum(), gram, cross, target), counts
