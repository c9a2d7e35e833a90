"""What a linear policy remembers, on a plant that is measured by outputs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.types import Matrix, Vector
from jaxlqr._kernels.lanes import namespace
from jaxlqr.plants.compensator import Compensator
from jaxlqr.predictors.bank import Bank


class Memory(NamedTuple):
    """A compensator's state c, with c' = dynamics·(y, c, u). The policy's gain acts on (y, c)."""

    dynamics: Matrix
    state: Vector
    bank: Bank | None
    earlier: Vector  # the state before the last segment, from which a trajectory has its input

    def after_step(self, y: Vector, u: Vector, next_y: Vector) -> "Memory":
        """Take one step."""
        state = self.dynamics @ namespace(self.state, y).concatenate((y, self.state, u))
        bank = self.bank and self.bank.after_step(y, u, next_y)
        return Memory(self.dynamics, state, bank, self.state)


def order_of(K0: Matrix | Compensator | None) -> int:
    """Return the number of a first controller's states."""
    return K0.A.shape[-1] if isinstance(K0, Compensator) else 0


def as_law(K0: Matrix | Compensator, order: int = 0) -> tuple[Matrix, Matrix | None]:
    """Return the gain and the dynamics that play K0, with at least `order` states."""
    if not (order or isinstance(K0, Compensator)):
        return K0, None
    xp = namespace(K0)
    m, p = K0.shape
    if not isinstance(K0, Compensator):
        return xp.pad(K0, ((0, 0), (0, order))), xp.zeros((order, p + order + m), K0.dtype)
    spare = max(order - order_of(K0), 0)
    gain = xp.pad(xp.hstack([K0.D, K0.C]), ((0, 0), (0, spare)))
    return gain, xp.pad(xp.hstack([K0.B, K0.A]), ((0, spare), (0, spare + m)))


def as_compensator(gain: Matrix, dynamics: Matrix) -> Compensator:
    """Undo that."""
    p = gain.shape[1] - len(dynamics)
    own = dynamics[:, : gain.shape[1]] + dynamics[:, gain.shape[1] :] @ gain
    return Compensator(own[:, p:], own[:, :p], gain[:, p:], gain[:, :p])


def at_rest(dynamics: Matrix | None, bank: Bank | None = None) -> Memory | None:
    """Return a compensator's memory before its first step."""
    if dynamics is None:
        return None
    zero = namespace(dynamics).zeros(len(dynamics), dynamics.dtype)
    return Memory(dynamics, zero, bank, zero)


def joined(model: Matrix, gain: Matrix, dynamics: Matrix | None) -> tuple[Matrix, Matrix]:
    """Return a plant's model (A B) and a gain, with a compensator's states after the plant's.

    The gain sees only the plant's first states, as many as it has room for.
    """
    xp = namespace(model, gain, dynamics)
    n = len(model)
    k = 0 if dynamics is None else len(dynamics)
    seen = gain.shape[1] - k

    def widened(X: Matrix, place: int, more: int) -> Matrix:
        return xp.hstack([X[:, :place], xp.zeros((len(X), more), X.dtype), X[:, place:]])

    if dynamics is not None:
        model = xp.vstack([widened(model, n, k), widened(dynamics, seen, n - seen)])
    return model, widened(gain, seen, n - seen) if seen < n else gain


def with_bank(model: Matrix, bank: Bank, p: int) -> Array:
    """Return a model (A B) whose first p states are y, with a bank's states after its own."""
    n = len(model)
    eye = jnp.eye(len(bank.state), dtype=model.dtype)
    filters, feed = jnp.kron(eye, bank.A), jnp.kron(eye, bank.B[:, None])
    own = jnp.pad(model[:, :n], ((0, 0), (0, len(feed)))), model[:, n:]
    rows = jnp.pad(feed[:, :p], ((0, 0), (0, n - p))), filters, feed[:, p:]
    return jnp.vstack([jnp.hstack(own), jnp.hstack(rows)])


def closed(model: Matrix, gain: Matrix) -> Matrix:
    """Return A + B K, for a model (A B)."""
    return model[:, : len(model)] + model[:, len(model) :] @ gain
