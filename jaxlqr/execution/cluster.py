"""Running chunks on the workers of a Dask cluster.

Tasks and results travel as bytes, inside a function that imports nothing of jaxlqr. So the
scheduler needs only Dask, and a worker is checked before it unpacks anything.
"""

import contextlib
import functools
import os
import pickle
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from jaxlqr._base import devices
from jaxlqr._base.errors import InputError, warn
from jaxlqr.execution.shipping import with_its_code
from jaxlqr.execution.workers import MOMENT, Workers, free_memory

_PATIENCE = 2.0  # seconds with no worker, before the run says so
_FEWEST_FORESEEN = 16  # workers, however few a batch system has started so far


class ClusterError(OSError):
    """The cluster could not run a chunk."""


# A worker's tasks get the very same objects, and so share their traces and their `Room`. The bytes
# of a user's code name the scope of its call, so they never serve another call.
_unpacked = functools.lru_cache(8)(pickle.loads)


def _on_a_worker(function: Callable[..., Any], args: Any, shared: list[bytes]) -> tuple[Any, Any]:
    """Return why this worker is on its CPU, if that needs saying, and a task's result."""
    return devices.fallback(), function(*map(_unpacked, shared), *args, None)


def _envelope() -> tuple[Callable[[], dict[str, str]], Callable[..., Any]]:
    """Return functions that are local, and so are pickled whole, not by their module's name."""

    def versions() -> dict[str, str]:
        import hashlib
        import importlib.util
        import pathlib
        from importlib import metadata

        found = {}
        for name in "jaxlqr", "jax", "jaxlib":
            spec = importlib.util.find_spec(name)
            try:
                found[name] = metadata.version(name) if spec else "none"
            except metadata.PackageNotFoundError:
                found[name] = "uninstalled"
            if spec and spec.origin and name == "jaxlqr":  # checkouts differ under one number
                files = sorted(pathlib.Path(spec.origin).parent.rglob("*.py"))
                code = "".join(path.read_text("utf-8") for path in files)
                found[name] += "+" + hashlib.sha256(code.encode()).hexdigest()[:8]
        return found

    def run(wanted: dict[str, str], task: bytes, *shared: bytes) -> tuple[str, bytes]:
        import os
        import pickle

        from distributed import get_worker

        worker: Any = get_worker()
        if not hasattr(worker, "jaxlqr_versions"):
            worker.jaxlqr_versions = versions()
        for name, version in worker.jaxlqr_versions.items():
            if version != wanted[name]:
                has = f"no {name}" if version == "none" else f"{name} {version}"
                return (
                    f"The worker {worker.address} has {has}, and this run {wanted[name]}.",
                    b"",
                )
        # Each worker would otherwise spin threads on all of the machine's cores, at half the speed.
        os.environ.setdefault("PJRT_NPROC", str(worker.state.nthreads))
        return "", pickle.dumps((worker.address, *pickle.loads(task)(shared)))

    return versions, run


class Cluster(Workers):
    """The workers of a Dask client. Dask reruns the tasks of a worker that dies."""

    local = False

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "nthreads"):
            raise InputError(f"client must be a distributed.Client, but it is {client!r:.80}.")
        versions, self._run = _envelope()
        self._client = client
        self._versions = versions()
        self._address = getattr(client.scheduler, "address", "its address")
        self._idle_since: float | None = None
        self._has_warned = False

    @contextmanager
    def _contact(self) -> Iterator[None]:
        """Talk to the scheduler. Dask tells of its loss in many ways, and some take long."""
        lost = ClusterError(f"The Dask scheduler at {self._address} was lost")
        if self._client.status != "running":
            raise lost
        try:
            yield
        except Exception as error:
            if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                raise lost from error
            raise

    def _threads(self) -> int:
        with self._contact():
            return sum(self._client.nthreads().values())

    @property
    def count(self) -> int:
        """The threads at present: a batch system adds workers as its queue allows."""
        return max(self._threads(), 1)

    @property
    def foreseen(self) -> int:
        return max(2 * self.count, _FEWEST_FORESEEN)

    def memory(self) -> int | None:
        return self.result(self.submit(free_memory))

    def share(self, value: Any) -> Any:
        packed = with_its_code(value)
        # A task, unlike scattered data, is recomputed when the worker that held it is lost.
        with self._contact():
            return self._client.submit(bytes, packed, pure=False)

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Start a task. Handles from `share` must be its first arguments."""
        import cloudpickle
        from distributed import Future

        shared = [arg for arg in args if isinstance(arg, Future)]
        task = cloudpickle.dumps(functools.partial(_on_a_worker, function, args[len(shared) :]))
        with self._contact():
            return self._client.submit(self._run, self._versions, task, *shared, pure=False)

    def _wait_a_moment(self, future: Any) -> None:
        import distributed

        with self._contact(), contextlib.suppress(TimeoutError):
            distributed.wait(future, MOMENT)
        if future.done() or self._threads():
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = time.monotonic()
        elif time.monotonic() > self._idle_since + _PATIENCE:
            self._idle_since = float("inf")  # said once
            print(
                "Waiting for Dask workers: the cluster has none now.", file=sys.stderr, flush=True
            )

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        with self._contact():
            error = future.exception()
            fault, packed = (None, b"") if error else future.result()
        if isinstance(error, KilledWorker):
            raise ClusterError(
                f"A chunk killed {error.allowed_failures + 1} Dask workers in turn, the last "
                f"at {error.last_worker.address}. Read their logs; if memory ran out, give "
                "them more, or lower chunk_size"
            )
        if error:
            raise error.with_traceback(future.traceback())
        if fault:
            raise InputError(f"{fault} Install the same on every worker.")
        address, notice, result = pickle.loads(packed)
        if notice and not self._has_warned:
            self._has_warned = True
            warn(f"The Dask worker {address}: {notice}")
        return result

    def _cancel(self, futures: list[Any]) -> None:
        with contextlib.suppress(ClusterError), self._contact():
            if futures:
                self._client.cancel(futures)


@contextmanager
def workers_for(client: Any, threads: int | None = None) -> Iterator[Workers]:
    """Yield a call's workers. Beside a cluster, this process leaves the GPUs' memory to them."""
    if client is None:
        yield Workers(threads)
    else:
        with devices.on_the_cpu():
            yield Cluster(client)


def _gpus() -> list[str]:
    """Name the GPUs that JAX would use, without starting it: it would take their memory."""
    is_off = os.environ.get("JAX_PLATFORMS") == "cpu"
    if is_off or not (devices.gpu_plugins() and shutil.which("nvidia-smi")):
        return []
    if (visible := devices.visible_gpus()) is not None:
        return visible
    asked = "nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"
    listed = subprocess.run(asked, capture_output=True, text=True)
    return [] if listed.returncode else listed.stdout.split()


@contextmanager
def local_cluster(count: int) -> Iterator[Any]:
    """Start workers on loopback, each with a GPU of its own if there are any."""
    import logging

    import dask
    from distributed import LocalCluster

    gpus = _gpus()
    if gpus and count > len(gpus):
        raise InputError(
            f"There are {len(gpus)} GPUs for {count} workers, and each worker takes most of a "
            f"GPU's memory. Ask for at most {len(gpus)}."
        )
    cluster = LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        scheduler_kwargs={"dashboard": False},
    )
    for k in range(count):
        own = {"env": {"CUDA_VISIBLE_DEVICES": gpus[k]}} if gpus else {}
        cluster.worker_spec[k] = cluster.new_spec | {"options": cluster.new_spec["options"] | own}
    # Dask would close for good a worker that is still restarting 15 s after it was lost.
    with cluster, dask.config.set({"distributed.deploy.lost-worker-timeout": "1d"}):
        cluster.scale(count)
        cluster.wait_for_workers(count)
        yield cluster
