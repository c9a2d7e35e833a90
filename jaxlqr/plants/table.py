"""A world that changes, written out as a table of the worlds that it passes through."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr._base import limits
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import assign
from jaxlqr._base.types import Vector
from jaxlqr._kernels.lanes import namespace
from jaxlqr.plants.problem import Plant
from jaxlqr.plants.world import World

# A plant's fields that may be None, and what None stands for.
_BLANKS: dict[str, Callable[[Plant], np.ndarray]] = {
    "noise_cov": lambda plant: np.eye(plant.n),
    "x1": lambda plant: np.zeros(plant.n),
    "S": lambda plant: np.zeros((plant.n, plant.m)),
}
# What a run holds for each piece at its peak, as measured: so many matrices of (n + m)² numbers,
# most of them the Riccati solver's, and so many bytes of Python's own.
_MATRICES = 46
_OVERHEAD = 2000


class Table(NamedTuple):
    """A world over time. If it changes, the numbers of `pieces` have a first axis, whose entry k
    holds from `starts[k]` on."""

    starts: Vector
    pieces: World

    @property
    def first(self) -> World:
        """The world at step 1."""
        changes = len(self.starts) > 1
        return jax.tree.map(lambda values: values[0], self.pieces) if changes else self.pieces


def with_same_fields(worlds: Sequence[World]) -> list[World]:
    """Return the worlds with what only some of them state, such as S, filled in for the others."""
    plants = [world.linear for world in worlds]
    stated = [name for name in _BLANKS if any(getattr(p, name) is not None for p in plants)]

    def filled(plant: Plant) -> Plant:
        for name in stated:
            if getattr(plant, name) is None:
                plant = assign(plant, name, _BLANKS[name](plant), check=False)
        return plant

    return [world.with_linear(filled) for world in worlds]


def alike(worlds: Sequence[World]) -> list[World]:
    """Return worlds that never change in one structure, or refuse them."""

    def form(world: World) -> Any:
        leaves, structure = jax.tree.flatten(world)
        return structure, [np.shape(leaf) for leaf in leaves]

    worlds = with_same_fields(worlds)
    first = form(worlds[0])
    if any(form(world) != first for world in worlds):
        raise InputError(
            "A plant that changes must keep its size, the law of its noise and its kind: only its "
            "numbers may change. Put plants.saturating or plants.nonlinear around the whole, or "
            "give every part the same, with one `step` function and its numbers in `params`."
        )
    return worlds


def check_room(world: World, pieces: int) -> None:
    """Refuse a table that memory cannot hold."""
    if pieces > 1:
        limits.check_fits(
            pieces * (8 * _MATRICES * (world.n + world.m) ** 2 + _OVERHEAD),
            f"The {pieces:,} plants that hold within the horizon",
            "Raise `every`, or shorten the horizon.",
        )


def tabulated(world: World, horizon: int) -> Table:
    """Return the worlds that one passes through within the horizon."""
    starts = np.r_[1, world.changes(horizon)]
    if len(starts) == 1:
        return Table(starts.astype(float), world.at(1))
    check_room(world, len(starts))
    pieces = alike([world.at(t) for t in starts.tolist()])
    stacked = jax.tree.map(lambda *values: namespace(values).stack(values), *pieces)
    return Table(starts.astype(float), stacked)
