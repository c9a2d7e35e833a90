"""Where chunks run: threads over the local devices."""

import collections
import dataclasses
import itertools
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from jaxlqr._base import checks, devices
from jaxlqr._base.limits import cores

Task = tuple[Any, ...]  # a function's arguments

MOMENT = 0.2  # seconds. A wait with no end could sleep through a Ctrl-C.
_MOST_THREADS = 2**16
_AHEAD = 6  # tasks under way for each worker


def device_slots(threads: int | None = None) -> list[Any]:
    """Return a device for each thread. A compiled chunk keeps one core or one accelerator busy."""
    found = devices.local()
    if threads is None:
        threads = max(len(found), cores()) if found[0].platform == "cpu" else len(found)
    threads = checks.whole("threads", threads, high=_MOST_THREADS)
    return [found[slot % len(found)] for slot in range(threads)]


def free_memory(device: Any) -> int | None:
    """Return what a worker's accelerator offers, or None on a CPU."""
    return devices.free_memory(device or devices.current())


@dataclasses.dataclass
class _Pending:
    task: Task
    future: Any
    is_over: bool = False
    result: Any = None
    error: Exception | None = None


class Workers:
    """Threads, each calling compiled programs on its own device."""

    local = True

    def __init__(self, threads: int | None = None) -> None:
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._slots = device_slots(threads)
        for device in self._slots:
            self._idle.put(device)
        self._pool = ThreadPoolExecutor(self.count, "jaxlqr")

    @property
    def count(self) -> int:
        """The tasks that can run at once."""
        return len(self._slots)

    @property
    def foreseen(self) -> int:
        """The count for which work should be cut."""
        return self.count

    def memory(self) -> int | None:
        """Return a worker's accelerator memory, or None on a CPU."""
        return free_memory(self._slots[0])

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

    def _wait_a_moment(self, future: Any) -> None:
        wait([future], MOMENT)

    def _outcome(self, future: Any) -> Any:
        return future.result()

    def _cancel(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()

    def result(self, future: Any) -> Any:
        """Wait for a task's result."""
        while not future.done():
            self._wait_a_moment(future)
        return self._outcome(future)

    def _collect(self, pending: Iterable[_Pending], keep: Callable[[Task, Any], None]) -> None:
        for each in pending:
            if each.is_over or not each.future.done():
                continue
            each.is_over = True
            try:
                each.result = self._outcome(each.future)
            except Exception as error:
                each.error = error
            else:
                keep(each.task, each.result)

    def in_order(
        self,
        function: Callable[..., Any],
        tasks: Iterable[Task],
        keep: Callable[[Task, Any], None] = lambda task, result: None,
    ) -> Iterator[Any]:
        """Yield the tasks' results in order, with only a few under way at a time.

        `keep` gets each result as soon as it is there. An error waits for its turn.
        """
        left = iter(tasks)
        pending = collections.deque[_Pending]()
        try:
            while True:
                for task in itertools.islice(left, max(_AHEAD * self.foreseen - len(pending), 0)):
                    pending.append(_Pending(task, self.submit(function, *task)))
                if not pending:
                    return
                self._wait_a_moment(pending[0].future)
                self._collect(pending, keep)
                while pending and pending[0].is_over:
                    if pending[0].error:
                        raise pending[0].error
                    yield pending.popleft().result
        finally:
            self._cancel([each.future for each in pending if not each.is_over])
