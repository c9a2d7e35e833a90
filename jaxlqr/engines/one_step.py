"""A step of any world under any law, and what a block of steps adds up to, for one seed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.types import Matrix, SameTree, UserTree, Vector
from jaxlqr._kernels.lanes import own_copy
from jaxlqr.controllers.contract.controller import exploring, trips_guard
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.stepwise import Acting, InForce, Seen, Stepwise
from jaxlqr.engines.engine import Segment
from jaxlqr.engines.environment import Environment
from jaxlqr.engines.forcing import Forcing
from jaxlqr.engines.hinting import Clock, HintSource, Oracle, Truth
from jaxlqr.engines.motion import respond
from jaxlqr.plants.units import Units


class Position(NamedTuple):
    """A seed between two steps."""

    x: Array
    acting: Acting | None


class Given(NamedTuple):
    """What is drawn and looked up for a step."""

    t: Array
    key: Array  # the words of a law's key for it
    push: Array  # the noise and the load
    eta: Array
    signals: Forcing | None
    upcoming: Array  # the targets of a law's preview


class Taken(NamedTuple):
    """What is kept of a step until its block is added up."""

    x: Array
    u: Array
    moved: Array
    limited: Array | None


class Totals(NamedTuple):
    """What steps add up to. Under signals, the sums are about `origin`, and have a constant."""

    cost: Array
    excess: Array
    gram: list[list[Array]] | None  # its upper blocks, or None where no update will read it
    cross: list[Array] | None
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
    last: Acting,
    y: Array,
    known: Known,
    eta: Array,
    target: Vector,
    upcoming: Array,
    ask: Oracle,
    words: Array | None = None,
) -> Seen:
    """Return what a law sees at the step of its oracle's clock. `words` are its key's, if drawn."""
    clock = ask.clock
    u, target = jnp.asarray(last.u), jnp.asarray(target)
    key = clock.subkey(0) if words is None else jax.random.wrap_key_data(words, impl="threefry2x32")
    return Seen(y, u, last.cost, clock.t, key, known, eta, target, upcoming, ask)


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
    ask = oracle_at(law, Truth(env.A, env.B, env.outputs), env.units, t, segment.key)
    shown = env.shown(y)
    target = jnp.zeros_like(shown) if now.signals is None else now.signals.target
    known = own_copy(env.told, y)
    seen = seen_by_law(last, shown, known, now.eta, target, now.upcoming, ask, now.key)
    given = law, last.state, seen
    law, state, seen = given if is_live is None else _live(is_live, given)
    return law.run_act(state, seen, _in_force(env, segment, y, now))


def is_beyond_guard(env: Environment, segment: Segment, x: Array, signals: Forcing | None) -> Array:
    """Say whether a step must not be played from this state."""
    shown = env.shown(_error(_measured(env, x), signals))
    bound = segment.bound if signals is None else segment.bound + signals.slack
    trips = trips_guard(jnp.sum(shown**2), bound)
    if env.nonlinearity and not env.nonlinearity.world.shows_state:
        # A sensor may not show that the state is lost.
        trips |= trips_guard(jnp.sum(_error(x, signals) ** 2), env.overflow)
    return jnp.asarray(trips)


def take_step(
    env: Environment, segment: Segment, last: Position, now: Given, is_live: Array | None = None
) -> tuple[Position, Taken]:
    """Play a step. For a gradient, `is_live` says whether the step will count."""
    x = last.x if is_live is None else jnp.where(is_live, last.x, 0)  # so that it meets no overflow
    y = _measured(env, x)
    if last.acting is None:
        asked = _in_force(env, segment, y, now).u
    else:
        learns = None if is_live is None else is_live & ~segment.has_aborted
        asked, state = _act(env, segment, last.acting, y, now, learns)
    u, expected = respond(env.A, env.B, env.nonlinearity, x, jnp.asarray(asked))
    moved = expected + now.push
    acting = None
    if last.acting is not None:
        if env.limits_input:  # which could hide a NaN
            moved = jnp.where(jnp.isnan(asked).any(), jnp.nan, moved)
        acting = Acting(state, u, _costs(env, _error(x, now.signals)[None], u[None])[0])
    return Position(moved, acting), Taken(
        x, u, moved, jnp.any(u != asked) if env.limits_input else None
    )


def origin_of(env: Environment, segment: Segment, signals: Forcing) -> Array:
    """Return a y = (x, u − gain·x) near a segment's own, so that its sums do not cancel."""
    assert segment.feedforward is not None
    v = segment.feedforward.input(signals.target, signals.feedforward)
    y = jnp.concatenate([_measured(env, segment.x), v - segment.policy.gain @ signals.target])
    return lax.stop_gradient(y)


def _forms(weight: Matrix, Z: Array) -> Array:
    """Return zᵀ weight z for each row."""
    return jnp.sum((Z @ weight) * Z, axis=1)


def _costs(env: Environment, E: Array, U: Array) -> Array:
    costs = _forms(env.known.Q, E) + _forms(env.known.R, U)
    return costs if env.known.S is None else costs + 2 * jnp.sum((E @ env.known.S) * U, axis=1)


def add_up(
    env: Environment,
    segment: Segment,
    taken: Taken,
    plays: Array,
    push: Array,
    signals: Forcing | None,
    origin: Array | None,
    *,
    keeps_sums: bool,
) -> tuple[Totals, Counts]:
    """Add up the steps of a block that were played. The signals have more rows than the block."""
    best = env.best
    steps, n = taken.x.shape

    def played(rows: Array) -> Array:
        return jnp.where(plays[:, None], rows, 0)

    now = jax.tree.map(lambda rows: rows[:steps], signals)
    X = played(taken.x)
    U = played(taken.u)
    moved = played(taken.moved)
    E = X if now is None else played(X - now.target)
    costs = _costs(env, E, U)
    excess = _forms(
        best.curvature, U - E @ best.K.T - (0 if now is None else played(now.feedforward))
    )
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
    if keeps_sums:
        shown, after = (jax.vmap(_measured, (None, 0))(env, rows) for rows in (X, moved))
        parts = [shown, U - shown @ segment.policy.gain.T]
        if origin is not None:
            parts = [shown - origin[:n], jnp.ones_like(U[:, :1]), parts[1] - origin[n:]]
            after -= origin[:n]
        if origin is not None or (env.nonlinearity and not env.nonlinearity.world.shows_state):
            after, *parts = map(played, (after, *parts))
        gram = [[left.T @ right for right in parts[k:]] for k, left in enumerate(parts)]
        cross = [after.T @ part for part in parts]
    target = None if now is None else played(now.target).sum(0)

    is_last = plays & ~jnp.append(plays[1:], False)
    counts = Counts(
        steps=plays.sum(dtype=segment.length.dtype),
        limited=jax.tree.map(lambda flags: (flags & plays).sum(dtype=int), taken.limited),
        peak=lax.stop_gradient(jnp.sum(env.shown(E) ** 2, axis=1)).max(),
        last_cost=jnp.where(is_last, costs, 0).sum(),
    )
    return Totals(costs.sum(), excess.sum(), gram, cross, target), counts


def joined(totals: Totals) -> tuple[Array, Array]:
    """Return the two sums, each as one matrix."""
    upper = totals.gram
    assert upper is not None and totals.cross is not None
    places = range(len(upper))
    rows = [[upper[i][j - i] if i <= j else upper[j][i - j].T for j in places] for i in places]
    return jnp.block(rows), jnp.hstack(totals.cross)
