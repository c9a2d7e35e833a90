"""The same answer from threads, devices, a cluster, and a run that is killed."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr
from common import cli, command

import jaxlqr
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.sizing import size_chunk, size_gradient_chunk
from jaxlqr.execution.workers import Workers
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


ON_DEVICES = """
import collections, json, sys
from unittest import mock
import jax, jaxlqr
from jaxlqr._compile.programs import Lowered

events, used, run = collections.Counter(), set(), Lowered.run
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.update([name]))

def watched(*args):
    result = run(*args)
    used.update(leaf.device.id for leaf in jax.tree.leaves(result))
    return result

Lowered.run = watched
with mock.patch("jax.default_backend", lambda: sys.argv[1]):
    learner = jaxlqr.controllers.hint_b(-0.4)
    runs = jaxlqr.simulate(jaxlqr.Plant(0.9, 1, 1, 1), learner, 900, 512, chunk_size=32)
counts = [n for name, n in sorted(events.items()) if "mlir" in name or "backend_compile" in name]
print(json.dumps([counts, sorted(used), runs.regret.values.tolist()]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("path", ["cpu", "gpu"])
@pytest.mark.exhaustive(but=["gpu"])
def test_four_devices_lower_and_compile_no_more_than_one(path):
    def run(count):
        cold = os.environ | {"JAX_NUM_CPU_DEVICES": count, "JAXLQR_CACHE": "off"}
        script = sys.executable, "-c", ON_DEVICES, path
        return json.loads(subprocess.check_output(script, env=cold))

    (one, _, expected), (four, used, found) = run("1"), run("4")
    assert len(one) == 2 and four == one and used == [0, 1, 2, 3] and found == expected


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


def test_an_accelerators_chunk_is_a_share_that_keeps_it_busy_and_may_fit(study):
    loaded = jaxlqr.read_study(study)
    cell = make_job(loaded.plant, loaded.controllers, None, Settings(1000)).cells[0]
    small, large = (size_chunk(cell, 10**6, 1, megabytes * 2**20) for megabytes in (256, 2048))
    assert 256 < small == large / 8
    by_seeds = [size_chunk(cell, seeds, 4, 2**33) for seeds in (1024, 8192, 2**16)]
    assert by_seeds == [1024, 4096, 2**14]
    assert size_gradient_chunk(6, 1024, 4, 2**33) == 1024


def test_a_result_is_kept_before_earlier_ones_end_and_an_error_waits_for_its_turn():
    kept, released = [], threading.Event()

    def task(k, device):
        assert k or released.wait(60)
        return 1 / (2 - k)

    def keep(task, result):
        kept.append(*task)
        if task == (3,):
            released.set()

    results = Workers(2).in_order(task, [(k,) for k in range(4)], keep)
    assert [next(results), next(results)] == [0.5, 1] and kept == [1, 3, 0]
    with pytest.raises(ZeroDivisionError):
        next(results)
