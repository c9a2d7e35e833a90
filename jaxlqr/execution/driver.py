"""The loop of `loop/run.py`, driven from the host: a compiled call for each move."""

import math
from collections.abc import Callable, Iterator, Sequence

import jax

from jaxlqr.execution import workload
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.seeds import BLOCK, Seeds, step_together
from jaxlqr.loop.plan import Plan, pieces
from jaxlqr.loop.run import play_segment

# watch(share done, or None) is called between programs. It raises to end the chunk.
Watch = Callable[[float | None], None]


def unwatched(share: float | None) -> None:
    """Report to no one."""


class HostMoves:
    """The moves of some cells that have one plan, and step on the same noise.

    The seeds change in place, and the state of the loop is only the coming step.
    """

    def __init__(self, cell: Cell, group: Sequence[Seeds]) -> None:
        self.cell = cell
        self.group = group

    def update(self, t: int) -> int:
        """Offer every seed an update."""
        for seeds in self.group:
            seeds.update()
        return t

    def advance(self, t: int, segment: Plan) -> int:
        """Play up to the segment's end, with any updates on the way that must be searched for."""
        first, *others = self.group
        if others:
            step_together(self.group, segment.end)
        elif not self.cell.lattice:
            first.advance(segment.end)
        else:
            first.advance_and_update(segment)
        return segment.end

    def record(self, t: int, slot: int) -> int:
        """Record a checkpoint."""
        for seeds in self.group:
            seeds.mark()
        return t


def _segments(cell: Cell) -> Iterator[Plan]:
    """Yield a cell's segments. Stepped ones are cut, so that no call is long."""
    return pieces(cell.plan, math.inf if cell.settings.leaps else cell.longest_call)


def drive(moves: HostMoves, watch: Watch = unwatched) -> None:
    """Play a whole plan, one segment at a time."""
    t = 1
    share_done = workload.share_done(moves.cell)
    for segment in _segments(moves.cell):
        for seeds in moves.group:
            seeds.enter(segment.end - 1)
        before = moves.group[0].run.t
        t = play_segment(moves, t, segment)
        jax.block_until_ready(before)  # the host stays one segment ahead, and no more
        watch(share_done(t))


def _blocks(cell: Cell) -> Iterator[list[Plan]]:
    """Yield a cell's segments in blocks, none of which has many steps to take one by one."""
    stepped_before = workload.stepped_before(cell)
    block: list[Plan] = []
    reach = cell.longest_call
    for segment in _segments(cell):
        block.append(segment)
        steps = stepped_before(segment.end)
        if len(block) == BLOCK or steps >= reach:
            yield block
            block = []
            reach = round(steps) + cell.longest_call
    if block:
        yield block


def drive_in_blocks(cell: Cell, seeds: Seeds, watch: Watch) -> None:
    """Play a whole plan by one traced program, many segments to a call."""
    share_done = workload.share_done(cell)
    reached = 1
    for block in _blocks(cell):
        before = seeds.run.t
        seeds.play_block(block)
        jax.block_until_ready(before)  # the host stays one block ahead, and no more
        watch(share_done(reached))
        reached = block[-1].end
    jax.block_until_ready(seeds.run.t)
    watch(1.0)
