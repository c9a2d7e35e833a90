"""Where chunks run: threads over the local devices, or a Dask cluster."""

import collections
import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxlqr.core import checks
from jaxlqr.core.errors import InputError
from jaxlqr.runner.job import Cell

_CPU_CHUNK, _FEW_SEEDS, _LARGEST_CHUNK = 256, 64, 2**17


def cores() -> int:
    """Return the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


def size_chunk(cell: Cell, seeds: int, workers: int, memory: int | None) -> int:
    """Return the seeds in a chunk: what fits a CPU's cache, or half an accelerator's memory."""
    d = sum(cell.world.B.shape)
    if memory is None:
        return 32 if d > 24 else _FEW_SEEDS if seeds <= _FEW_SEEDS else _CPU_CHUNK
    per_seed = 8 * (200 * d * d + 200 * d + 8 * (len(cell.settings.times) + 64))
    fits = 2 ** (max(memory // 2 // per_seed, 1).bit_length() - 1)
    return min(fits, _LARGEST_CHUNK, 2 ** (-(-seeds // workers) - 1).bit_length())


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

    def in_order(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """Yield the tasks' results in order, with only a few under way at a time."""
        pending: collections.deque[Any] = collections.deque()
        try:
            for task in tasks:
                pending.append(self.submit(function, *task))
                if len(pending) >= 6 * self.count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


def _on_worker(function: Callable[..., Any], *args: Any) -> Any:
    """Run a task on a Dask worker. If JAX has not started there, give it that worker's threads.

    Each worker would otherwise spin threads on all of the machine's cores, at half the speed.
    """
    from distributed import get_worker

    os.environ.setdefault("PJRT_NPROC", str(get_worker().state.nthreads))
    return function(*args, None)


class Cluster(Workers):
    """The workers of a Dask client. Dask reruns the tasks of a worker that dies."""

    local = False

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "nthreads"):
            raise InputError(f"client must be a distributed.Client, but it is {client!r:.80}.")
        self._client = client

    @property
    def count(self) -> int:  # type: ignore[override]
        """The threads at present: a batch system adds workers as its queue allows."""
        return max(sum(self._client.nthreads().values()), 1)

    def memory(self) -> int | None:
        return self.submit(lambda _: free_memory()).result()

    def share(self, value: Any) -> Any:
        # A task, unlike scattered data, is recomputed when the worker that held it is lost.
        return self._client.submit(lambda: value, pure=False)

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        return self._client.submit(_on_worker, function, *args, pure=False)
