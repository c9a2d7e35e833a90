"""Where chunks run: threads over the local devices."""

import collections
import math
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax

from jaxlqr.core import checks
from jaxlqr.core.limits import cores
from jaxlqr.runner.job import Cell

_CPU_CHUNK, _FEW_SEEDS, _LARGEST_CHUNK = 256, 64, 2**17


def device_slots(threads: int | None = None) -> list[Any]:
    """Return a device for each thread. A compiled chunk keeps one core or one accelerator busy."""
    devices = jax.local_devices()
    if threads is None:
        threads = max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)
    return [devices[slot % len(devices)] for slot in range(checks.whole("threads", threads))]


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


def size_chunk(cell: Cell, seeds: int, workers: int, memory: int | None) -> int:
    """Return the seeds in a chunk: what fits a CPU's cache, or an accelerator's memory."""
    d = sum(cell.shape)
    if memory is None:
        if cell.settings.method == "leap" and d <= 8 and seeds >= 2 * _CPU_CHUNK * max(workers, 2):
            return 2 * _CPU_CHUNK  # a leap is so short that the host's share of a call counts
        return 32 if d > 24 else _FEW_SEEDS if seeds <= _FEW_SEEDS else _CPU_CHUNK
    return _fitting(memory, _footprint(d) + 64 * len(cell.settings.times), seeds, workers)


def size_gradient_chunk(d: int, segments: int, seeds: int, workers: "Workers") -> int:
    """Likewise for gradients, which store their kernels' results for each segment."""
    if (memory := workers.memory()) is None:
        return 32 if seeds <= 64 or d > 24 else 128
    stored = 160 * d * d * min(segments, max(256, 2 * math.isqrt(segments)))
    return _fitting(memory, 3 * _footprint(d) + stored, seeds, workers.count)


def halving(
    compute: Callable[[int, int, int], Any], first: int, count: int, size: int
) -> list[Any]:
    """Return [compute(first, count, size)], or if the device's memory runs out, that in parts."""
    try:
        return [compute(first, count, size)]
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        if size == 1:
            raise OSError("The device has no memory for even one seed") from error
    half, end = size // 2, first + count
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
