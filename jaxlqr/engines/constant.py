"""Constant signals as one more state, so that the linear engines need not know of them.

The state becomes (x − r, c), where c never changes and has the size of the noise. The load, the
feedforward and the costate are then the last columns of A, of the gain and of P.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.types import Matrix, Vector
from jaxlqr.controllers.contract.sums import Means, centred
from jaxlqr.engines.engine import Observations, Segment
from jaxlqr.engines.environment import Environment


def _size(env: Environment) -> Array:
    return lax.stop_gradient(jnp.sqrt(jnp.trace(env.known.covariance)))


def _with_column(env: Environment, X: Matrix, column: Vector) -> Array:
    return jnp.column_stack([X, column / _size(env)])


def with_constant(env: Environment) -> Environment:
    """Return an environment with the constant as its last state. Without signals it is as it is."""
    if env.forcing is None:
        return env
    load, target, feedforward, costate, _ = env.forcing
    known, best = env.known, env.best

    def grown(X: Matrix, columns: int = 1) -> Array:
        return jnp.pad(X, ((0, 1), (0, columns)))

    A = grown(_with_column(env, env.A, load + env.A @ target - target), 0).at[-1, -1].set(1)
    P = grown(_with_column(env, best.P, costate), 0)
    S = None if known.S is None else grown(known.S, 0)
    return env._replace(
        A=A,
        B=grown(env.B, 0),
        root=grown(env.root),
        known=known._replace(Q=grown(known.Q), covariance=grown(known.covariance), S=S),
        best=best._replace(P=P.at[-1].set(P[:, -1]), K=_with_column(env, best.K, feedforward)),
    )


def state_with_constant(env: Environment, x: Array) -> Array:
    """Likewise for a state."""
    return x if env.forcing is None else jnp.append(x - env.forcing.target, _size(env))


def state_without(env: Environment, x: Array) -> Array:
    """Undo that."""
    return x if env.forcing is None else x[:-1] + env.forcing.target


def segment_with_constant(env: Environment, segment: Segment) -> Segment:
    """Likewise for a segment."""
    if env.forcing is None or segment.feedforward is None:
        return segment
    added = segment.feedforward.input(env.forcing.target, env.forcing.feedforward)
    return segment._replace(
        policy=segment.policy._replace(gain=_with_column(env, segment.policy.gain, added)),
        x=state_with_constant(env, segment.x),
        bound=segment.bound + lax.stop_gradient(env.forcing.slack) + _size(env) ** 2,
    )


def without_constant(env: Environment, segment: Segment, seen: Observations) -> Observations:
    """Return what a segment with the constant has shown, as it is of the plant itself."""
    if env.forcing is None:
        return seen
    c = _size(env)
    target = env.forcing.target
    v = segment.policy.gain @ jnp.append(-target, c)  # u − gain·x, without exploration
    origin = Means(seen.steps.astype(c.dtype), jnp.concatenate([target, v]), target, target)
    gram, cross, means = centred(seen.gram, seen.cross[:-1], c, origin)
    x = state_without(env, seen.x)
    return seen._replace(x=x, gram=gram, cross=cross, means=means, peak=seen.peak - c**2)
