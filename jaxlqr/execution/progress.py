"""The progress bar, and the link by which running chunks move it and are told to stop."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from jaxlqr._compile import loaded

# progress(done, total)
Progress = Callable[[float, int], None]


@contextmanager
def progress_bar(unit: str, shown: bool) -> Iterator[Progress]:
    """Yield a function that moves a bar on standard error. The bar also counts compilations."""
    if not shown:
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    class Activity(progress.ProgressColumn):
        def render(self, task: Any) -> str:
            now = loaded.activity()
            is_compiling = now.begun > now.finished
            return f"compiling ({now.finished - before} done)" if is_compiling else unit

    before = loaded.activity().finished
    columns = (
        *(progress.SpinnerColumn("line"), Activity(), progress.BarColumn(20)),
        *(
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        ),
    )
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(unit, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class Monitor:
    """Adds up the work of the chunks under way. After `stop`, each ends at its next program."""

    def __init__(self, progress: Progress) -> None:
        self.total = 0
        self._done = 0.0
        self._progress = progress
        self._lock = threading.Lock()
        self._stopped = False

    def add(self, seeds: float) -> None:
        """Count so many more seeds as done."""
        with self._lock:
            self._done += seeds
            self._progress(round(self._done, 6), self.total)

    def watch(self, seeds: int) -> Callable[[float | None], None]:
        """Return the watch of a chunk of so many seeds."""
        last = 0.0

        def report(share: float | None) -> None:
            nonlocal last
            if self._stopped:
                raise CancelledError
            if share is not None:
                self.add(seeds * (share - last))
                last = share

        return report

    def stop(self) -> None:
        """Tell the chunks under way to end."""
        self._stopped = True
