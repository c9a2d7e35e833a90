"""A seed's branch: a hash of all the decisions that its run shows.

Two runs of a seed that end with the same hash took the same updates, kept their gain at the same
ones, and tripped the guard at the same steps. Only a gradient's run keeps it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.types import Matrix
from jaxlqr._compile.chunks import program
from jaxlqr.loop.agent import Agent

_ODD = 0x2C1B3C6D, 0x297A2D39  # multipliers that spread a change over all the bits


def with_event(branch: Array, event: Array) -> Array:
    """Return the hash after an event, which is a whole number."""
    for factor in _ODD:
        branch = (branch ^ event.astype(branch.dtype) ^ (branch >> 15)) * factor + 1
    return branch


def after_update(branch: Array, last: Agent, agent: Agent) -> Array:
    """Return the hash after an offered update. Every flag and count of the agent is a decision."""
    kinds = jnp.integer, jnp.bool_
    counts = [a for a in jax.tree.leaves(agent) if any(jnp.issubdtype(a.dtype, k) for k in kinds)]
    return _with_counts(branch, counts, last.policy.gain, agent.policy.gain)


@program
def _with_counts(branch: Array, counts: list[Array], last_gain: Matrix, gain: Matrix) -> Array:
    events = jnp.hstack([jnp.all(gain == last_gain), *map(jnp.ravel, counts)])
    places = jnp.arange(len(events), dtype=branch.dtype) * _ODD[0]
    return with_event(branch, with_event(places, events).sum())
