"""The same answer from threads, devices, a cluster, and a run that is killed."""

import os
import signal
import subprocess
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from common import cli, command

import jaxlqr
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.workers import size_chunk, size_gradient_chunk
from jaxlqr.simulation.job import make_job

STUDY = 'horizon = 2e4\nseeds = 6000\nplant = "laplacian"\n[controllers.b]\nkind = "hint_b"\n'


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def expected(study):
    return jaxlqr.read_study(study).run(threads=1)


def assert_same(runs, expected):
    xr.testing.assert_allclose(runs, expected, rtol=1e-10, atol=0)


def chunks(folder):
    return len(list(folder.glob("chunks/*.npz")))


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_all_cores(study, expected):
    assert_same(jaxlqr.read_study(study).run(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("count", ["2", "4"])
@pytest.mark.exhaustive(but=["2"])
def test_several_devices(count, study, expected, tmp_path):
    assert cli("devices", JAX_NUM_CPU_DEVICES=count).stdout.count("cpu:") == int(count)
    assert cli("run", study, "--out", tmp_path, JAX_NUM_CPU_DEVICES=count).returncode == 0
    assert_same(jaxlqr.load(tmp_path), expected)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_local_cluster_from_the_command_line(study, expected, tmp_path):
    done = cli("run", study, "--out", tmp_path, "--workers", 2)
    assert done.returncode == 0, done.stderr
    assert_same(jaxlqr.load(tmp_path), expected)


@pytest.mark.slow
def test_a_cluster_whose_worker_is_killed(study, expected, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        victim, killed_at = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for(lambda: chunks(tmp_path) >= 3)
            os.kill(victim, signal.SIGKILL)
            killed_at.append(chunks(tmp_path))

        killer = threading.Thread(target=kill)
        killer.start()
        runs = jaxlqr.read_study(study).run(client=client, out=tmp_path)
        killer.join()
    assert killed_at[0] < chunks(tmp_path)
    assert_same(runs, expected)


@pytest.mark.slow
def test_a_run_that_is_killed_and_interrupted_resumes(study, expected, tmp_path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a child would inherit "ignore"
    generator = np.random.default_rng(0)
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL):
        target = chunks(tmp_path) + generator.integers(1, 3)
        with subprocess.Popen(
            command("run", study, "--out", tmp_path),
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            wait_for(lambda n=target: chunks(tmp_path) >= n or process.poll() is not None)
            time.sleep(generator.uniform(0, 0.05))
            process.send_signal(stop)
            message = process.communicate()[1]
        assert process.returncode == (130 if stop == signal.SIGINT else -stop), message
        assert stop == signal.SIGKILL or "resumes" in message
    assert cli("run", study, "--out", tmp_path).returncode == 0
    assert_same(jaxlqr.load(tmp_path), expected)


def test_an_accelerators_chunk_follows_its_memory(study):
    loaded = jaxlqr.read_study(study)
    cell = make_job(loaded.plant, loaded.controllers, None, Settings(1000)).cells[0]
    small, large = (size_chunk(cell, 10**6, 1, gigabytes * 2**30) for gigabytes in (1, 8))
    assert 256 < small == large / 8
    assert size_chunk(cell, 4096, 4, 8 * 2**30) == 1024
    gpus = [SimpleNamespace(count=1, memory=lambda size=size: size * 2**30) for size in (5, 40)]
    small, large = (size_gradient_chunk(6, 20, 10**6, gpu) for gpu in gpus)
    assert 128 < small == large / 8
