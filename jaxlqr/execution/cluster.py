"""Running chunks on the workers of a Dask cluster.

Tasks and results travel as bytes, inside a function that imports nothing of jaxlqr. So the
scheduler needs only Dask, and a worker is checked before it unpacks anything.
"""

import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Any

from jaxlqr._base.errors import InputError
from jaxlqr.execution.shipping import with_its_code
from jaxlqr.execution.workers import Workers, free_memory

_PATIENCE = 2.0  # seconds with no worker, before the run says so


class ClusterError(OSError):
    """The cluster could not run a chunk."""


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
        function, args = pickle.loads(task)
        return "", pickle.dumps(function(*map(pickle.loads, shared), *args, None))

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

    @property
    def count(self) -> int:  # type: ignore[override]
        """The threads at present: a batch system adds workers as its queue allows."""
        return max(sum(self._client.nthreads().values()), 1)

    def memory(self) -> int | None:
        return self.result(self.submit(lambda _: free_memory()))

    def share(self, value: Any) -> Any:
        # A task, unlike scattered data, is recomputed when the worker that held it is lost.
        return self._client.submit(bytes, with_its_code(value), pure=False)

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Start a task. Handles from `share` must be its first arguments."""
        import cloudpickle
        from distributed import Future

        shared = [arg for arg in args if isinstance(arg, Future)]
        task = cloudpickle.dumps((function, args[len(shared) :]))
        return self._client.submit(self._run, self._versions, task, *shared, pure=False)

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        waiting = False
        while True:
            try:
                fault, result = future.result(timeout=_PATIENCE)
                break
            except TimeoutError:
                # The task may have ended just after the wait did, or have timed out itself.
                if future.status == "error" and isinstance(future.exception(), TimeoutError):
                    raise
                idle = not self._client.nthreads()
                if idle and not waiting:
                    print(
                        "Waiting for Dask workers: the cluster has none now.",
                        file=sys.stderr,
                        flush=True,
                    )
                waiting = idle
            except KilledWorker as error:
                raise ClusterError(
                    f"A chunk killed {error.allowed_failures + 1} Dask workers in turn, the last "
                    f"at {error.last_worker.address}. Read their logs; if memory ran out, give "
                    "them more, or lower chunk_size"
                ) from None
        if fault:
            raise InputError(f"{fault} Install the same on every worker.")
        return pickle.loads(result)


def _gpus() -> list[str]:
    """Name the GPUs that JAX would use, without starting it: it would take their memory."""
    installed = any(
        point.name.startswith("xla_cuda") for point in metadata.entry_points(group="jax_plugins")
    )
    if not installed or os.environ.get("JAX_PLATFORMS") == "cpu" or not shutil.which("nvidia-smi"):
        return []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is not None:
        return [name.strip() for name in visible.split(",") if name.strip() not in ("", "-1")]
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
