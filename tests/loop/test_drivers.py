"""Every driver and every engine against the plain one, over updates, an abort and a recovery."""

import functools

import jax
import numpy as np
import pytest
import xarray as xr
from common import problem

import jaxlqr
from jaxlqr import controllers, plants, simulate
from jaxlqr._compile import loaded
from jaxlqr._kernels import lanes
from jaxlqr.engines import linear, noise
from jaxlqr.execution import chunk, layout
from jaxlqr.execution.cell import Settings
from jaxlqr.rare_events.trials import lay_out
from jaxlqr.simulation import gather

PLANT, K0 = problem("wang_janson")
HORIZON, SEEDS, TIMES = 600, 8, [19, 20, 333, 600]
ABORTS = controllers.certainty_equivalent(K0, warmup=20, state_bound=30.0)
NAMED = {"aborts": ABORTS, "recovers": ABORTS.replace(recover=True)}


def run(controller, plant=PLANT, **options):
    return simulate(plant, controller, HORIZON, SEEDS, times=TIMES, **options)


@functools.cache
def plain():
    runs = run(NAMED, method="scan")
    assert 0 < (runs.status[0] == "aborted").sum() < SEEDS and runs.trips[1].max() > 1
    return runs


def assert_plain(runs):
    xr.testing.assert_allclose(runs, plain(), rtol=1e-9, atol=1e-9)


def test_the_host_drives_the_step_engine_to_it():
    assert_plain(run(NAMED))


def test_so_does_one_program_for_many_segments(monkeypatch):
    monkeypatch.setattr(layout, "_MOST_DRIVEN", 0)
    assert_plain(run(NAMED))


def test_so_do_cells_that_share_their_noise(monkeypatch):
    monkeypatch.setattr(gather, "_WORTH_SHARING", 0)
    assert_plain(run(NAMED, threads=1))


def test_so_does_the_leap_where_segments_are_short():
    assert_plain(run(NAMED, method="leap"))


@pytest.mark.parametrize("machine", ["large", "accelerator"])
def test_so_do_the_other_steps(machine, monkeypatch):
    plain()
    if machine == "large":
        monkeypatch.setattr(linear, "is_large", lambda n: True)
    else:
        monkeypatch.setattr(linear, "is_wide", lambda: True)
    monkeypatch.setattr(loaded, "programs", {})
    styles, style_of = [], linear.style_of
    monkeypatch.setattr(linear, "style_of", lambda *a: styles.append(style_of(*a)) or styles[-1])
    assert_plain(run(NAMED))
    assert styles[0].machine.__name__.endswith(machine) and not lanes.is_wide()


@pytest.mark.slow
def test_so_does_a_traced_run(x64):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(SEEDS))
    for name in NAMED:
        one = functools.partial(jaxlqr.rollout, PLANT, NAMED[name], horizon=HORIZON, times=TIMES)
        found, expected = jax.vmap(one)(keys), plain().sel(controller=name)
        for variable in "regret", "pseudo_regret", "abort_time", "trips":
            np.testing.assert_allclose(getattr(found, variable), expected[variable], 1e-9, 1e-9)


def test_so_does_the_search_for_rare_aborts():
    cell = layout.single_cell(PLANT, ABORTS, Settings(HORIZON), quiet=True)
    blocked = lay_out((PLANT, ABORTS), cell, HORIZON, fitted=0)
    with chunk.working(cell, SEEDS, None):
        trial = blocked.run(noise.seed_keys(0, np.arange(SEEDS))[:, None])
    np.testing.assert_array_equal(trial.time, plain().abort_time[0])
    np.testing.assert_allclose(trial.seen.regret[:, -1], plain().pseudo_regret[0, :, -1], 1e-9)


@pytest.mark.filterwarnings("ignore:At step")
@pytest.mark.parametrize("name", NAMED)
def test_so_does_a_live_loop(name):
    expected = plain().sel(controller=name)
    index = expected.trips.argmax("seed").item()
    streams = noise.streams(PLANT.n, 0)
    with jax.enable_x64(True):
        key = noise.seed_keys(0, np.array([index])).T
        w = np.asarray(noise.block(key, np.zeros(1, int), HORIZON + 2, streams, float))[..., 0]
    online, x, cost = jaxlqr.Online(NAMED[name], PLANT.Q, PLANT.R, index=index), np.zeros(2), 0
    for t in range(1, HORIZON + 1):
        u = online.step(x)
        cost += x @ PLANT.Q @ x + u @ PLANT.R @ u - expected.optimal_cost.item()
        x = PLANT.A @ x + PLANT.B @ u + w[t]
    assert cost == pytest.approx(expected.regret[index, -1].item(), rel=1e-9)
    assert online.trips == expected.trips[index]


@pytest.mark.slow
def test_a_large_plant_and_its_gradient_agree_with_the_plain_engine():
    plant = plants.heated_rod(18, 3, loss=1.0, dt=1.0)
    learner = controllers.certainty_equivalent(plants.timid_gain(plant), warmup=300)
    xr.testing.assert_allclose(run(learner, plant), run(learner, plant, method="scan"), rtol=1e-9)
    found = jaxlqr.sensitivity(plant, learner, 500, 2, parameters="exploration", difference=1e-5)
    np.testing.assert_allclose(found.table.gradient, found.table.difference, rtol=1e-5)
