"""What is added to a gain's input under a load or a target."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlqr._base.node import select
from jaxlqr._base.types import Matrix, Vector
from jaxlqr._kernels.lanes import continuous
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import lift
from jaxlqr.linalg.factor import cholesky, invert
from jaxlqr.linalg.lyapunov import series


class Feedforward(NamedTuple):
    """With it, a policy plays u = gain·(x − r) + offset + steer·r for the target r."""

    offset: Array
    steer: Matrix
    load: Vector  # the fitted one, which the offset answers
    foresight: Array  # 1 for the controller that knows the plant and the signals, and else 0

    @classmethod
    def none(cls, n: int, m: int, dtype: DTypeLike) -> Self:
        """Return one that adds nothing."""
        return cls(*(jnp.zeros(shape, dtype) for shape in ((m,), (m, n), (n,), ())))

    def input(self, target: Vector, best: Vector) -> Vector:
        """Return what it adds at a step, at which the optimal controller adds `best`."""
        return self.offset + self.steer @ target + self.foresight * best


@continuous
def for_model(
    known: Known, model: Matrix, gain: Matrix, load: Vector, last: Feedforward
) -> Feedforward:
    """Return the feedforward that takes a model's loop to its cheapest steady state.

    If the gain does not stabilize the model, there is no such state, and the last one is kept.
    """
    n = len(model)
    T = lift(gain)
    eye = jnp.eye(n, dtype=T.dtype)
    F = model @ T[:, :n]
    is_stable = series(F, eye, careful=False).ok
    # Under u = K x + v, the steady (x, u) is by_load·d + by_input·v.
    by_load = T[:, :n] @ invert(eye - jnp.where(is_stable, F, 0))
    by_input = by_load @ model[:, n:] + T[:, n:]
    weighed = by_input.T @ known.joint
    _, half, ok = cholesky(weighed @ by_input)
    undo = half.T @ (half @ weighed)
    found = last._replace(offset=-undo @ (by_load @ load), steer=gain + undo[:, :n], load=load)
    return select(is_stable & ok, found, last)
