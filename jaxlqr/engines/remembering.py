"""A policy's memory as more states, so that no engine need know of outputs.

The state becomes (y, x̂, c, s): the plant's own, a compensator's, and those of a bank of filters.
The policy is then a gain on that state, and the guard watches y alone.

Late in a leap, u − u* is a millionth of u or less, and its square would be lost in the rounding of
the state's sums. So the leap takes (y, x̂, c) in coordinates that have no correlation, in which the
small difference between x̂ and what the compensator makes of it is a state of its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxlqr._base.types import Matrix
from jaxlqr._kernels.lanes import namespace
from jaxlqr.controllers.contract.controller import exploration_matrix
from jaxlqr.controllers.contract.memory import closed, joined, with_bank
from jaxlqr.engines.engine import Basis, Observations, Segment
from jaxlqr.engines.environment import Environment
from jaxlqr.linalg.factor import covariance_root, diagonal_of
from jaxlqr.linalg.lyapunov import series

_FLOOR = 1e5  # roundings of a variance, below which what is left of a state is not scaled up


class Loop(NamedTuple):
    """A plant with a compensator, whose loop is closed by `gain`."""

    model: Matrix
    gain: Matrix
    root: Matrix
    error: Matrix  # u − u* is this times the state


def _grown(X: Matrix, rows: int, columns: int) -> Matrix:
    return namespace(X).pad(X, ((0, rows - len(X)), (0, columns - X.shape[1])))


def loop_of(env: Environment, gain: Matrix, dynamics: Matrix | None) -> Loop:
    """Return the loop of (y, x̂, c)."""
    model, gain = joined(namespace(env.A).hstack([env.A, env.B]), gain, dynamics)
    root = _grown(env.root, len(model), env.outputs)
    return Loop(model, gain, root, gain - _grown(env.best.K, *gain.shape))


def uncorrelated(loop: Loop, more_noise: Matrix | None = None) -> Basis:
    """Return uncorrelated coordinates of a stable loop's state, which keep y as it is."""
    G = loop.root if more_noise is None else jnp.hstack([loop.root, more_noise])
    F = closed(loop.model, loop.gain)
    n, p = loop.root.shape
    eye = jnp.eye(n, dtype=F.dtype)
    X, stable, *_ = series(F, G @ G.T, careful=False)
    variances = diagonal_of(X)
    floor = jnp.where(variances > 0, min(_FLOOR * jnp.finfo(F.dtype).eps, 1e-4) * variances, 1)
    root, inverse, ok = covariance_root(X + eye * floor)
    size = jnp.sqrt(variances[:p].mean())
    own, back = (
        block_diag(M[:p, :p], s * eye[p:, p:]) for M, s in ((root, size), (inverse, 1 / size))
    )
    return Basis(*(jnp.where(stable & ok, M, eye) for M in (root @ back, own @ inverse)))


def suboptimality(env: Environment, gain: Matrix, dynamics: Matrix | None) -> Array:
    """Return a compensator's J − J*, which stays accurate when tiny. It is inf if unstable."""
    loop = loop_of(env, gain, dynamics)
    F, root, error = closed(loop.model, loop.gain), loop.root, loop.error
    xp = namespace(loop)
    if xp is jnp:
        outward, inward = uncorrelated(loop)
        F, root, error = inward @ F @ outward, inward @ root, error @ outward
    states, stable, *_ = series(F, root @ root.T)
    return xp.where(stable, (env.best.curvature * (error @ states @ error.T)).sum(), jnp.inf)


def with_basis(env: Environment, segment: Segment) -> Segment:
    """Return a segment with the coordinates in which to leap it."""
    memory = segment.policy.memory
    loop = loop_of(env, segment.policy.gain, memory and memory.dynamics)
    probes = loop.model[:, len(loop.model) :] @ exploration_matrix(segment.policy)
    return segment._replace(basis=uncorrelated(loop, probes))


def with_memory(env: Environment, segment: Segment) -> tuple[Environment, Segment]:
    """Return a problem whose policy is a gain on its state. Without outputs it is as it is."""
    if not env.outputs:
        return env, segment
    memory = segment.policy.memory
    model, gain, root, error = loop_of(env, segment.policy.gain, memory and memory.dynamics)
    x = jnp.concatenate([segment.x, memory.state]) if memory else segment.x
    if segment.basis is not None:
        outward, inward = segment.basis
        model = inward @ jnp.hstack([model[:, : len(x)] @ outward, model[:, len(x) :]])
        gain, root, error, x = gain @ outward, inward @ root, error @ outward, inward @ x
    if memory and memory.bank:
        model = with_bank(model, memory.bank, env.outputs)
        x = jnp.concatenate([x, memory.bank.state.ravel()])
    n, m = len(model), len(gain)
    env = env._replace(
        A=model[:, :n],
        B=model[:, n:],
        root=_grown(root, n, env.outputs),
        known=env.known._replace(Q=_grown(env.known.Q, n, n)),
        best=env.best._replace(K=jnp.asarray(_grown(gain - error, m, n))),
    )
    policy = segment.policy._replace(gain=_grown(gain, m, n), memory=None)
    return env, segment._replace(policy=policy, x=x, basis=None)


def _bank_sums(env: Environment, segment: Segment, seen: Observations, bank: slice) -> Array:
    """Return Σ r rᵀ for r = (s, y) after each step. The arguments have the memory as states."""
    p = env.outputs
    step = jnp.hstack([env.A + env.B @ segment.policy.gain, env.B])
    last, first = seen.x[:p], segment.x[:p]
    counted = seen.gram[:p, :p] + jnp.outer(last, last) - jnp.outer(first, first)
    # A coarse leap's sums of y do not add up so closely that e is left of them. Its own are known.
    explained = (2 * seen.cross[:p] - step[:p] @ seen.gram) @ step[:p].T
    drawn = (explained + explained.T) / 2 + seen.steps * env.known.covariance[:p, :p]
    cross = seen.cross[:p] @ step[bank].T
    outputs = jnp.where(seen.leapt > 0, drawn, counted)
    return jnp.block([[step[bank] @ seen.gram @ step[bank].T, cross.T], [cross, outputs]])


def without_memory(env: Environment, segment: Segment, seen: Observations) -> Observations:
    """Return what a segment with the memory as states has shown, as it is of the plant itself."""
    if not env.outputs:
        return seen
    memory = segment.policy.memory
    n, p = len(segment.x), env.outputs
    own = n + (len(memory.state) if memory else 0)
    x = seen.x[:own] if segment.basis is None else segment.basis.outward @ seen.x[:own]
    if memory and memory.bank:
        gram = _bank_sums(*with_memory(env, segment), seen, slice(own, None))
        bank = memory.bank._replace(
            state=seen.x[own:].reshape(memory.bank.state.shape),
            steps=memory.bank.steps + seen.steps,
            gram=memory.bank.gram + gram,
        )
        memory = memory._replace(bank=bank)
    sums: dict[str, Any] = {"gram": None, "cross": None}
    if env.controller and seen.gram is not None:  # a law may learn from the sums of y and u
        shown = np.r_[:p, len(seen.x) : len(seen.gram)]
        sums = {"gram": seen.gram[shown][:, shown], "cross": seen.cross[:p, shown]}
    memory = memory and memory._replace(state=x[n:], earlier=memory.state)
    return seen._replace(x=x[:n], memory=memory, **sums)
