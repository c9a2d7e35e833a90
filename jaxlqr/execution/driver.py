"""The loop of `loop/run.py`, driven from the host: a compiled call for each move."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxlqr.engines.engine import longest_call
from jaxlqr.execution import workload
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.seeds import BLOCK, Seeds, step_together
from jaxlqr.execution.trigger import take_updates
from jaxlqr.loop.plan import Plan, pieces
from jaxlqr.loop.run import play_segment

# watch(share done, or None) is called between programs. It raises to end the chunk.
Watch = Callable[[float | None], None]


def unwatched(share: float | None) -> None:
    """Report to no one."""


class Clock(NamedTuple):
    """Where the seeds stand. The seeds themselves change in place."""

    t: int  # the coming step
    updated: bool  # an update has been offered before it


class HostMoves:
    """The moves of some cells that have one plan, and step on the same noise."""

    def __init__(self, cell: Cell, group: Sequence[Seeds]) -> None:
        self.cell = cell
        self.group = group

    def update(self, state: Clock) -> Clock:
        """Offer every seed an update."""
        for seeds in self.group:
            seeds.update()
        return state._replace(updated=True)

    def advance(self, state: Clock, end: int) -> Clock:
        """Play up to a step, with any updates on the way that must be searched for."""
        first, *others = self.group
        if self.cell.lattice:
            take_updates(first, self.cell.lattice, state.t + state.updated, end)
        if others:
            step_together(self.group, end)
        else:
            first.advance(end)
        return Clock(end, updated=False)

    def record(self, state: Clock, slot: int) -> Clock:
        """Record a checkpoint."""
        for seeds in self.group:
            seeds.mark()
        return state


def _segments(cell: Cell) -> Iterator[Plan]:
    """Yield a cell's segments. Stepped ones are cut, so that no call is long."""
    return pieces(cell.plan, math.inf if cell.settings.leaps else longest_call(*cell.shape))


def drive(moves: HostMoves, watch: Watch = unwatched) -> None:
    """Play a whole plan, one segment at a time."""
    clock = Clock(1, updated=False)
    share_done = workload.share_done(moves.cell)
    for segment in _segments(moves.cell):
        for seeds in moves.group:
            seeds.enter(segment.end - 1)
        before = moves.group[0].run.t
        clock = play_segment(moves, clock, segment)
        jax.block_until_ready(before)  # the host stays one segment ahead, and no more
        watch(share_done(clock.t))


def drive_in_blocks(cell: Cell, seeds: Seeds, watch: Watch) -> None:
    """Play a plan whose segments are too short for the host. One traced call plays many."""
    start = 1
    most = longest_call(*cell.shape)
    left = _segments(cell)
    share_done = workload.share_done(cell)
    while True:
        block = []
        for piece in itertools.islice(left, BLOCK):
            block.append(piece)
            if piece.end - start >= most:
                break
        if not block:
            return
        start = block[-1].end
        block += [Plan(start, update=False, slot=-1)] * (BLOCK - len(block))
        end, update, slot = map(np.array, zip(*block, strict=True))
        slot = np.where(slot >= 0, np.cumsum(slot >= 0) - 1, -1).astype(np.int32)
        seeds.play_block(Plan(end.astype(seeds.run.t.dtype), update, slot))
        watch(share_done(start))
