"""Where chunks run: threads over the local devices."""

import collections
import math
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxlqr._base import checks, limits
from jaxlqr._base.limits import cores
from jaxlqr.engines.linear import is_large
from jaxlqr.execution import workload
from jaxlqr.execution.cell import Cell

_CPU_CHUNK = 256  # seeds. Few sizes are used, since each compiles its own programs.
_LEAPING_CHUNKS = 1024, 512  # a small plant's leap or law is so quick that the host's calls count
_FEW_ROWS = 8  # n + m, up to which that holds
_FEW_SEEDS = 64  # a run of no more gets a chunk of this size
_VECTOR = 8  # seeds, which fill a CPU's vectors
_LARGEST_CHUNK = 2**17  # seeds, on an accelerator
_MANY_ROWS = 24  # n + m, above which a seed's matrices fill the cache
_MOST_THREADS = 2**16


def device_slots(threads: int | None = None) -> list[Any]:
    """Return a device for each thread. A compiled chunk keeps one core or one accelerator busy."""
    devices = jax.local_devices()
    if threads is None:
        threads = max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)
    threads = checks.whole("threads", threads, high=_MOST_THREADS)
    return [devices[slot % len(devices)] for slot in range(threads)]


def free_memory() -> int | None:
    """Return the bytes that this process's first accelerator offers, or None on a CPU."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 2**32) - stats.get("bytes_in_use", 0)


def _fitting(memory: int, per_seed: int, seeds: int, workers: int) -> int:
    """Return a power of two that takes half an accelerator's memory, or a worker's share."""
    fits = 2 ** (max(memory // 2 // per_seed, 1).bit_length() - 1)
    return min(fits, _LARGEST_CHUNK, 2 ** (-(-seeds // workers) - 1).bit_length())


def _footprint(d: int) -> int:
    """Return a seed's bytes on an accelerator, for n + m = d: its matrices, and a block's steps."""
    return 8 * (200 * d * d + 1000 * d)


def size_chunk(cell: Cell, seeds: int, workers: int, memory: int | None, cells: int = 1) -> int:
    """Return the seeds in a chunk: what fits a CPU's cache, or an accelerator's memory."""
    d = sum(cell.shape)
    if memory is None:
        if is_large(cell.shape[0]) or d > _MANY_ROWS:  # seeds go one at a time, so few will do
            share = 2 ** (-(-seeds // workers) - 1).bit_length()
            return int(np.clip(share, 4, 32 if d <= 64 else 8))
        if (cell.settings.leaps or cell.timeline.controller) and d <= _FEW_ROWS:
            for size in _LEAPING_CHUNKS:
                if seeds >= size and cells * seeds >= size * max(workers, 2):
                    return size
        if cell.dense and seeds <= _FEW_SEEDS:  # its one program is shared with no other run
            return _VECTOR * math.ceil(seeds / _VECTOR)
        return _FEW_SEEDS if seeds <= _FEW_SEEDS else _CPU_CHUNK
    return _fitting(memory, _footprint(d) + 64 * len(cell.settings.times), seeds, workers)


def check_room(cell: Cell, size: int, threads: int) -> None:
    """Refuse chunks that main memory cannot hold."""
    limits.check_fits(
        size * threads * workload.bytes_for_a_seed(cell),
        f"{threads} chunks of {size:,} seeds of this plant",
        "Lower chunk_size or threads.",
    )


def size_gradient_chunk(d: int, segments: int, seeds: int, workers: "Workers") -> int:
    """Likewise for gradients, which store their kernels' results for each segment."""
    memory = workers.memory()
    if memory is None:
        return 8 if d > _MANY_ROWS else 32 if seeds <= 64 else 128
    stored = 160 * d * d * min(segments, max(256, 2 * math.isqrt(segments)))
    return _fitting(memory, 3 * _footprint(d) + stored, seeds, workers.count)


def halving(
    compute: Callable[[int, int, int], Any], first: int, count: int, size: int
) -> list[Any]:
    """Return [compute(first, count, size)], or if the device's memory runs out, that in parts."""
    try:
        return [compute(first, count, size)]
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # the latter, after a first call
        if not any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory")):
            raise
        if size == 1:
            raise OSError("The device has no memory for even one seed") from error
    half = size // 2
    end = first + count
    parts = (halving(compute, k, min(half, end - k), half) for k in range(first, end, half))
    return [result for part in parts for result in part]


class Workers:
    """Threads, each calling compiled programs on its own device."""

    local = True

    def __init__(self, threads: int | None = None) -> None:
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in device_slots(threads):
            self._idle.put(device)
        self.count = self._idle.qsize()
        self._pool = ThreadPoolExecutor(self.count, "jaxlqr")

    def memory(self) -> int | None:
        """Return a worker's accelerator memory, or None on a CPU."""
        return free_memory()

    def share(self, value: Any) -> Any:
        """Return a handle by which many tasks can use one value."""
        return value

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Start function(*args, device), and return its future."""

        def on_a_device() -> Any:
            device = self._idle.get()
            try:
                return function(*args, device)
            finally:
                self._idle.put(device)

        return self._pool.submit(on_a_device)

    def result(self, future: Any) -> Any:
        """Wait for a task's result. A wait with no end could sleep through a Ctrl-C."""
        while not wait([future], 0.2).done:
            pass
        return future.result()

    def in_order(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """Yield the tasks' results in order, with only a few under way at a time."""
        pending: collections.deque[Any] = collections.deque()
        try:
            for task in tasks:
                pending.append(self.submit(function, *task))
                if len(pending) >= 6 * self.count:
                    yield self.result(pending.popleft())
            while pending:
                yield self.result(pending.popleft())
        finally:
            for future in pending:
                future.cancel()
