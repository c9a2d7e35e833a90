"""What goes wrong on a cluster, on loopback."""

import os
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr
from common import command, problem

import jaxlqr
from jaxlqr import InputError, controllers
from jaxlqr._compile import programs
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
        def in_order(self, function, tasks, keep):
            for task in tasks:
                yield from super().in_order(fatal, [task], keep)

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


def as_with_a_gpu():
    from jaxlqr._base import devices

    devices.free_memory = lambda device: 2**35


def test_workers_that_come_late_all_get_work():
    class WithAGpu(distributed.WorkerPlugin):
        def setup(self, worker):
            as_with_a_gpu()

    class Counting(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *_, worker=None, **__):
            if key.startswith("run") and finish == "memory":
                finished[worker] = finished.get(worker, 0) + 1

    def grow():
        time.sleep(1)
        cluster.scale(1)
        while not finished:  # the chunks are sized while it is alone
            time.sleep(0.05)
        cluster.scale(4)

    finished = {}
    plant, learner = jaxlqr.Plant(0.5 * np.eye(3), np.eye(3), 1, 1), controllers.fixed(0 * K0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=0, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(WithAGpu())
        cluster.scheduler.add_plugin(Counting())
        threading.Thread(target=grow).start()
        runs = jaxlqr.simulate(plant, learner, 1e4, 100_000, times=[1e4], client=client)
    assert len(finished) == 4 and sum(finished.values()) > 12
    expected = jaxlqr.simulate(plant, learner, 1e4, 256, times=[1e4])
    np.testing.assert_allclose(runs.regret[:256], expected.regret, rtol=1e-10)


def test_with_its_scheduler_killed_the_same_command_resumes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    study = tmp_path / "study.toml"
    study.write_text(
        'horizon = 2e4\nseeds = 6000\nplant = "laplacian"\ncontrollers.b.kind = "hint_b"'
    )

    def stored():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/chunks/*.npz")}

    def run(kill_at):
        scheduler = subprocess.Popen([*dask, "scheduler", "--port", str(port), *local])
        worker = subprocess.Popen([*dask, "worker", address, "--no-nanny", "--nthreads=1", *local])
        arguments = command("run", study, "--out", tmp_path / "out", "--scheduler", address)
        try:
            with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
                while len(stored()) < kill_at and process.poll() is None:
                    time.sleep(0.01)
                scheduler.kill()
                return process.communicate()[1], process.returncode
        finally:
            for each in scheduler, worker:
                each.kill()
                each.wait()

    said, code = run(kill_at=3)
    assert code == 1 and f"scheduler at {address} was lost" in said, said
    assert "the same command resumes" in " ".join(said.split()) and "Traceback" not in said, said
    kept = stored()
    assert 3 <= len(kept) < 24
    assert run(kill_at=np.inf)[1] == 0 and kept.items() < stored().items()
    xr.testing.assert_allclose(
        jaxlqr.load(tmp_path / "out"), jaxlqr.read_study(study).run(), rtol=1e-10, atol=0
    )


def test_the_risk_and_gradients_run_on_the_workers(client, monkeypatch):
    import optax

    pair = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4, warmup=8)
    calm = pair[0], controllers.hint_b(-0.4)

    def numbers(**where):
        runs = jaxlqr.simulate(*pair, 300, 64, risk=True, **where)
        slopes = jaxlqr.sensitivity(*calm, 300, 32, parameters="warmup_exploration", **where)
        tuned = jaxlqr.tune(*calm, "warmup_exploration", 300, 32, steps=2, **where)
        return [runs.risk_probability.item(), slopes.table.gradient.item(), *tuned.history]

    expected = numbers()
    monkeypatch.delattr(programs.Lowered, "run")  # in this process
    np.testing.assert_allclose(numbers(client=client), expected, rtol=1e-10)
    assert all(expected)
    with pytest.raises(InputError, match=r"line search .* cannot use a cluster"):
        jaxlqr.tune(*calm, "warmup_exploration", 300, 32, optimizer=optax.lbfgs(), client=client)


def test_a_worker_that_fell_back_to_its_cpu_is_named(client):
    client.run(lambda: os.environ.update(CUDA_VISIBLE_DEVICES="3"))
    with pytest.warns(jaxlqr.ResultWarning, match="worker tcp://127.* on the CPU, although CUDA_V"):
        clusters.Cluster(client).memory()
