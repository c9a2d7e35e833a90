"""A load and a target as an engine sees them, with what the optimal controller makes of them.

The error e = x − r follows e' = A e + B u + δ + w, where δ[t] = d[t] + A r[t] − r[t+1]. Its cost to
go is eᵀPe + 2 p[t]ᵀe and a constant. With g[t] = P δ[t] + p[t+1], the costate is p[t] = Fᵀg[t], and
the best input is K*e + k[t] with k[t] = −Λ⁻¹Bᵀg[t].
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._base.types import AnyArray, Matrix, Vector
from jaxlqr._kernels.lanes import namespace
from jaxlqr.controllers.parts.guard import STATE_MARGIN
from jaxlqr.linalg.factor import invert
from jaxlqr.plants.optimum import Optimum
from jaxlqr.plants.world import Signals


class Forcing(NamedTuple):
    """Constant signals, or a table of moving ones whose row t belongs to step t."""

    load: Vector
    target: Vector
    feedforward: Vector  # k
    costate: Vector  # p
    slack: AnyArray  # what the guard adds to its bound, since the target has moved

    @property
    def moves(self) -> bool:
        """Whether it is a table. Ask only of one seed's."""
        return self.load.ndim > 1

    def at(self, t: AnyArray | int) -> Self:
        """Return its values at a step, or at each of several."""
        if self.moves:
            return jax.tree.map(lambda rows: jnp.take(rows, t, 0, mode="clip"), self)
        return jax.tree.map(lambda value: jnp.broadcast_to(value, np.shape(t) + value.shape), self)


class _Backward(NamedTuple):
    """The maps from δ and g, for one plant or for several."""

    A: Matrix
    P: Matrix
    to_costate: Matrix
    to_input: Matrix
    to_steady: Matrix  # the g of a constant P δ


def _backward(A: Matrix, B: Matrix, best: Optimum) -> _Backward:
    xp = namespace(A, B, best)
    inverse = np.linalg.inv if xp is np else invert
    F = xp.where(best.ok, A + B @ best.K, 0)
    eye = xp.eye(len(A), dtype=A.dtype)
    return _Backward(A, best.P, F.T, -inverse(best.curvature) @ B.T, inverse(eye - F.T))


def _steady(maps: _Backward, load: Vector, target: Vector) -> Forcing:
    g = maps.to_steady @ (maps.P @ (load + maps.A @ target - target))
    return Forcing(load, target, maps.to_input @ g, maps.to_costate @ g, 0 * g[0])


def steady(A: Matrix, B: Matrix, best: Optimum, signals: Signals) -> Forcing:
    """Return the forcing of constant signals."""
    return _steady(_backward(A, B, best), *signals)


def slack_for(target: Vector, first: Vector) -> AnyArray:
    """Return the room that the guard leaves for a target that has come so far from its first."""
    with np.errstate(over="ignore"):
        return STATE_MARGIN * ((target - first) ** 2).sum(-1)


def moving(
    A: Matrix, B: Matrix, best: Optimum, starts: Vector, signals: Signals, preview: int
) -> Forcing:
    """Return the table for signals with a row for each step, which then keep their last value.

    The plants have a first axis, whose entry k holds from `starts[k]` on. A law that sees the
    target `preview` steps ahead may move so much sooner, and the guard allows for that.
    """
    maps = jax.vmap(_backward)(A, B, best)
    load, target = (jnp.concatenate([rows[:1], rows]) for rows in signals)
    places = jnp.searchsorted(starts, jnp.arange(len(load)), side="right").clip(1) - 1

    def plant(place: Array) -> _Backward:
        return jax.tree.map(lambda values: values[place], maps)

    def back(later: Vector, row: tuple[Array, ...]) -> tuple[Vector, tuple[Vector, Vector]]:
        place, load, target, next_target = row
        now = plant(place)
        g = now.P @ (load + now.A @ target - next_target) + later
        return now.to_costate @ g, (now.to_input @ g, now.to_costate @ g)

    last = _steady(plant(places[-1]), load[-1], target[-1]).costate
    rows = places, load, target, jnp.concatenate([target[1:], target[-1:]])
    _, (feedforward, costate) = lax.scan(jax.checkpoint(back), last, rows, reverse=True)
    slack = lax.cummax(jnp.asarray(lax.stop_gradient(slack_for(target, target[0]))))
    slack = jnp.take(slack, jnp.arange(len(slack)) + preview, mode="clip")
    return Forcing(load, target, feedforward, costate, slack)
