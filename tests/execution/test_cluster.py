"""What goes wrong on a cluster, on loopback."""

import os
import subprocess
import sys
import threading
import time

import pytest
from common import problem

import jaxlqr
from jaxlqr import InputError, controllers
from jaxlqr.execution import chunk
from jaxlqr.execution import cluster as clusters
from jaxlqr.execution.cell import Settings
from jaxlqr.simulation.job import Demand, make_job
from jaxlqr.simulation.simulate import running

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow
PLANT, K0 = problem()


@pytest.fixture
def client():
    with clusters.local_cluster(1) as cluster, distributed.Client(cluster) as client:
        yield client


def test_with_no_workers_it_says_that_it_waits(client, monkeypatch):
    client.cluster.scale(0)
    client.retire_workers(list(client.nthreads()))
    said, grow = [], threading.Thread(target=client.cluster.scale, args=[1])
    monkeypatch.setattr(
        clusters, "print", lambda text, **_: said.append(text) or grow.start(), False
    )
    assert clusters.Cluster(client).memory() is None
    assert "Waiting for Dask workers" in said[0]


@pytest.mark.parametrize("package", ["jaxlqr", "jax"])
def test_a_worker_with_another_version_or_none_is_refused_by_name(client, package):
    def pretend(name, version):
        import importlib.metadata
        import importlib.util

        importlib.metadata.version = lambda asked, true=importlib.metadata.version: (
            version if asked == name else true(asked)
        )
        if version is None:
            find = importlib.util.find_spec
            importlib.util.find_spec = lambda asked, *more: (
                None if asked == name else find(asked, *more)
            )

    for version, message in ("0.0.1", f"has {package} 0.0.1"), (None, f"has no {package}"):
        client.run(pretend, package, version)
        with pytest.raises(InputError, match=f"worker tcp://127.0.0.1.* {message}"):
            jaxlqr.simulate(PLANT, controllers.fixed(K0), 300, 8, client=client)
        client.run(lambda dask_worker: delattr(dask_worker, "jaxlqr_versions"))


def test_neither_a_task_nor_its_wrapper_makes_the_scheduler_import_jaxlqr(client):
    import cloudpickle

    script = "import pickle, sys; pickle.load(sys.stdin.buffer); assert 'jaxlqr' not in sys.modules"
    wrapper = cloudpickle.dumps(clusters.Cluster(client)._run)
    assert subprocess.run([sys.executable, "-c", script], input=wrapper).returncode == 0


@pytest.mark.exhaustive
def test_a_chunk_that_kills_every_worker_ends_clearly_and_loses_nothing(client, tmp_path):
    def fatal(cells, first, *more):
        return os._exit(1) if first else chunk.compute(cells, first, *more)

    class Deadly(clusters.Cluster):
        def in_order(self, function, tasks):
            yield from (self.result(self.submit(fatal, *task)) for task in tasks)

    job = make_job(PLANT, controllers.fixed(K0), None, Settings(300, times=[300]), 512)
    with pytest.raises(OSError, match="killed 4 Dask workers"):
        running(job, Demand(512), Deadly(client), tmp_path).__enter__()
    assert [path.name for path in tmp_path.glob("chunks/*")] == ["cell0_seed0_256.npz"]


def test_a_local_worker_that_is_slow_to_restart_is_kept():
    import dask

    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"})
    with impatient, clusters.local_cluster(1) as cluster, distributed.Client(cluster) as client:
        (lost,) = client.nthreads()
        os.kill(client.run(os.getpid)[lost], 9)
        while lost in client.nthreads():
            time.sleep(0.05)
        assert client.submit(abs, -1).result(timeout=60) == 1
        assert len(cluster.workers) == 1


def test_each_local_worker_gets_its_own_gpu(monkeypatch):
    monkeypatch.setattr(clusters, "_gpus", lambda: ["4", "7"])
    with clusters.local_cluster(2) as cluster, distributed.Client(cluster) as client:
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["4", "7"]
    with pytest.raises(InputError, match="2 GPUs for 3 workers"):
        clusters.local_cluster(3).__enter__()
