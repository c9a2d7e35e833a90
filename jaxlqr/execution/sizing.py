"""How many seeds a chunk has. On its device, `_compile/room.py` may cut it further."""

import math

import numpy as np

from jaxlqr._base import limits
from jaxlqr.engines.linear import is_large
from jaxlqr.execution import workload
from jaxlqr.execution.cell import Cell

_CPU_CHUNK = 256  # seeds. Few sizes are used, since each compiles its own programs.
_LEAPING_CHUNKS = 1024, 512  # a small plant's leap or law is so quick that the host's calls count
_FEW_ROWS = 8  # n + m, up to which that holds
_FEW_SEEDS = 64  # a run of no more gets a chunk of this size
_VECTOR = 8  # seeds, which fill a CPU's vectors
_MANY_ROWS = 24  # n + m, above which a seed's matrices fill the cache
_LARGEST_CHUNK = 2**17  # seeds, on an accelerator
# Seeds × (n + m)². With less, an A100's counts have a block's launches outlast its traffic, so a
# smaller chunk would be no quicker.
_ENOUGH_WORK = 2**17
_CHECKPOINT_BYTES = 64  # of a seed


def _power_of_two(least: float) -> int:
    return 2 ** (math.ceil(least) - 1).bit_length()


def for_an_accelerator(d: int, seeds: int, workers: int, fitting: int) -> int:
    """Return a worker's share of the seeds, unless that would leave it idle or plainly not fit."""
    share = min(max(seeds / workers, _ENOUGH_WORK / d**2), seeds)
    return min(_power_of_two(share), 2 ** (max(fitting, 1).bit_length() - 1), _LARGEST_CHUNK)


def size_chunk(cell: Cell, seeds: int, workers: int, memory: int | None, cells: int = 1) -> int:
    """Return the seeds in a chunk: what fits a CPU's cache, or suits an accelerator's `memory`."""
    d = sum(cell.shape)
    if memory is not None:
        each = workload.bytes_for_a_seed(d) + _CHECKPOINT_BYTES * len(cell.settings.times)
        return for_an_accelerator(d, seeds, workers, memory // each)
    if is_large(cell.shape[0]) or d > _MANY_ROWS:  # seeds go one at a time, so few will do
        return int(np.clip(_power_of_two(seeds / workers), 4, 32 if d <= 64 else 8))
    if (cell.settings.leaps or cell.timeline.controller) and d <= _FEW_ROWS:
        for size in _LEAPING_CHUNKS:
            if seeds >= size and cells * seeds >= size * max(workers, 2):
                return size
    if cell.dense and seeds <= _FEW_SEEDS:  # its one program is shared with no other run
        return _VECTOR * math.ceil(seeds / _VECTOR)
    return _FEW_SEEDS if seeds <= _FEW_SEEDS else _CPU_CHUNK


def size_gradient_chunk(d: int, seeds: int, workers: int = 1, memory: int | None = None) -> int:
    """Likewise for gradients, with n + m = d."""
    if memory is None:
        return 8 if d > _MANY_ROWS else 32 if seeds <= 64 else 128
    return for_an_accelerator(d, seeds, workers, memory // workload.bytes_for_a_seed(d))


def check_room(cell: Cell, size: int, threads: int) -> None:
    """Refuse chunks that main memory cannot hold."""
    limits.check_fits(
        size * threads * workload.bytes_for_a_seed(sum(cell.shape)),
        f"{threads} chunks of {size:,} seeds of this plant",
        "Lower chunk_size or threads.",
    )
