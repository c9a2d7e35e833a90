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
from jaxlqr.plants.world import Signals, World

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
_LOOKAHEAD = 4096  # steps past the horizon, at least, for which the reference knows a signal
_ROW_COPIES = 20  # of n + m numbers, that a run holds at its peak for each step of moving signals


class Table(NamedTuple):
    """A world over time. If it changes, the numbers of `pieces` have a first axis, whose entry k
    holds from `starts[k]` on."""

    starts: Vector
    pieces: World  # without their signals
    steady: Signals | None = None  # those of each piece, if none moves
    moving: Signals | None = None  # or else those of each step

    @property
    def first(self) -> World:
        """The world at step 1."""
        return self.piece(0)

    def piece(self, place: int) -> World:
        """Return the world that holds from `starts[place]` on."""
        changes = len(self.starts) > 1
        return jax.tree.map(lambda values: values[place], self.pieces) if changes else self.pieces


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
    check_room(world, len(starts))
    worlds = [world.at(t) for t in starts.tolist()]
    steady = moving = None
    if world.signals_move:
        moving = _by_step(worlds, starts, horizon)
    elif any(piece.signals_move for piece in worlds):
        raise InputError(
            "A later plant has a signal that moves, and the first has none. Put plants.disturbed "
            "or plants.tracking around the whole."
        )
    elif any(piece.has_signals for piece in worlds):
        steady = _stacked([piece.signals(starts[:1], horizon) for piece in worlds])
    calm = [piece.calm() for piece in worlds]
    return Table(starts.astype(float), _stacked(alike(calm) if calm[1:] else calm), steady, moving)


def _stacked(trees: Sequence[Any]) -> Any:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *values: namespace(values).stack(values), *trees)


def _by_step(worlds: list[World], starts: np.ndarray, horizon: int) -> Signals:
    """Return the signals of each step. Their number is a power of two, so that few compile."""
    n, m = worlds[0].n, worlds[0].m
    rows = 2 ** (horizon + _LOOKAHEAD).bit_length() - 1
    limits.check_fits(
        8 * _ROW_COPIES * (n + m) * rows,
        f"A signal that moves for {horizon:.3g} steps",
        "Shorten the horizon, or make the signal constant.",
    )
    parts = []
    for world, start, stop in zip(worlds, starts, [*starts[1:], rows + 1], strict=True):
        found = world.signals(np.arange(start, stop), horizon)
        parts.append([namespace(part).broadcast_to(part, (stop - start, n)) for part in found])
    return Signals(*(namespace(each).concatenate(each) for each in zip(*parts, strict=True)))
