"""Whole runs: reference values, reproducibility, statuses and sweeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from common import assert_mean_near, lqr, problem

import jaxlqr
from jaxlqr import ResultWarning, controllers, hints, schedules, simulate
from jaxlqr.execution.cell import Settings
from jaxlqr.simulation.job import make_job

PLANT, K0 = problem()
HINTED = controllers.hint_b(K0)
CURVES = ["regret", "pseudo_regret", "suboptimality", "model_error"]


@pytest.fixture(scope="module")
def runs():
    return simulate(PLANT, HINTED, 12_799, 4096, times=[199, 799, 3199, 12_799])


def test_the_reference_values_of_an_independent_simulation(runs):
    assert (runs.status == "ok").all()
    assert_mean_near(runs.pseudo_regret, [19_618, 19_806, 19_964, 20_195], 11)
    assert_mean_near(
        runs.pseudo_regret.diff("time"), [187.8, 158.7, 230.3], np.array([0.7, 0.5, 0.6])
    )


def test_regret_and_pseudo_regret_agree_in_the_mean(runs):
    assert_mean_near(runs.regret - runs.pseudo_regret, 0)


@pytest.mark.slow
def test_a_seed_depends_on_neither_seeds_chunks_threads_nor_checkpoints(runs):
    other = simulate(
        PLANT,
        HINTED,
        13_000,
        70,
        times=[1, 2, 17, 199, 200, 799, 1000, 3199, 12_799],
        chunk_size=32,
        threads=1,
    )
    xr.testing.assert_allclose(
        other[CURVES].sel(time=runs.time), runs[CURVES].isel(seed=slice(70)), rtol=1e-10, atol=1e-7
    )
    assert not np.allclose(
        simulate(PLANT, HINTED, 199, 70, seed=1).regret[:, -1], runs.regret[:70, 0]
    )


@pytest.mark.slow
def test_rollout_and_expected_regret_are_the_same_runs(runs, x64):
    key = jax.random.fold_in(jax.random.key(0), 5)
    one = jax.jit(lambda plant, controller: jaxlqr.rollout(plant, controller, key, 799))(
        PLANT, HINTED
    )
    assert one.pseudo_regret[-1] == pytest.approx(
        runs.pseudo_regret.sel(seed=5, time=799).item(), rel=1e-10
    )
    mean = jaxlqr.expected_regret(PLANT, HINTED, horizon=799, seeds=300)
    assert mean == pytest.approx(runs.pseudo_regret.sel(time=799)[:300].mean().item(), rel=1e-10)


@pytest.mark.slow
def test_float32_stays_close_to_float64(runs):
    single = simulate(PLANT, HINTED, 12_799, 256, times=runs.time.values, precision="float32")
    assert single.pseudo_regret.dtype == np.float32
    np.testing.assert_allclose(single.pseudo_regret, runs.pseudo_regret[:256], rtol=1e-4)


@pytest.mark.slow
def test_float32_sums_of_a_million_steps_lose_nothing():
    plant, fixed = jaxlqr.Plant(0.5, 1, 1, 1), controllers.fixed(-0.1)
    single, double = (
        simulate(plant, fixed, 1e6, 8, times=[1e6], precision=p).pseudo_regret
        for p in ("float32", "float64")
    )
    np.testing.assert_allclose(single, double, rtol=2e-6)


@pytest.mark.parametrize(
    "name",
    [
        "laplacian",
        "large_transient",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in (
                "boeing747",
                "uav",
                "not_controllable",
                "chained_integrator",
                "wang_janson",
            )
        ),
    ],
)
@pytest.mark.exhaustive(but=["boeing747", "uav"])
def test_defaults_abort_under_one_percent(name):
    plant, gain = problem(name)
    assert (simulate(plant, controllers.hint_b(gain), 2e4, 2048).status != "ok").mean() < 0.01


def test_defaults_do_not_depend_on_units(runs):
    scaled = simulate(
        PLANT.replace(sigma=1e-4, Q=1e3 * PLANT.Q, R=1e3 * PLANT.R),
        HINTED,
        12_799,
        256,
        times=runs.time.values,
    )
    np.testing.assert_allclose(scaled.pseudo_regret * 1e5, runs.pseudo_regret[:256], rtol=1e-9)


def test_the_optimal_and_a_fixed_gain_cost_what_theory_says():
    found = simulate(
        PLANT,
        {"best": controllers.optimal(), "fixed": controllers.fixed(K0)},
        2000,
        512,
        times=[1000, 2000],
    )
    P, _ = lqr(PLANT.A, PLANT.B, PLANT.Q, PLANT.R)
    gap = np.trace(
        scipy.linalg.solve_discrete_lyapunov(
            (PLANT.A + PLANT.B @ K0).T, PLANT.Q + K0.T @ PLANT.R @ K0
        )
        - P
    )
    np.testing.assert_allclose(
        found.suboptimality.mean(["seed", "time"]), [0, gap], rtol=1e-10, atol=1e-20
    )
    assert_mean_near(found.regret.diff("time").values[..., 0].T, [0, 1000 * gap])


def test_an_unstable_fixed_gain_warns_and_diverges():
    with pytest.warns(ResultWarning, match="does not stabilize"):
        found = simulate(PLANT, controllers.fixed(np.eye(3)), 2000, 64, times=[5, 2000])
    assert (found.status == "diverged").all()
    assert np.isfinite(found.regret[:, 0]).all() and np.isposinf(found.regret[:, 1]).all()


@pytest.mark.slow
def test_certainty_equivalence_pays_for_its_exploration_and_its_estimates():
    rival = controllers.certainty_equivalent(K0, exploration=2.0)
    found = simulate(PLANT, rival, 12_799, 1024, times=[3199, 12_799])
    P, _ = lqr(PLANT.A, PLANT.B, PLANT.Q, PLANT.R)
    exploring = np.trace(PLANT.R + PLANT.B.T @ P @ PLANT.B) * 9600 * 4 / 3200**0.5
    # Exploration also enlarges the state, on which the gain's error acts; B = I makes that exact.
    estimating = 9600 * found.suboptimality[:, 1] * (1 + 4 / 3200**0.5)
    assert_mean_near(found.pseudo_regret.diff("time")[:, 0] - estimating, exploring)


def _spoil_some(query):
    return jnp.where(query.direction()[0, 0] > 0.2, jnp.nan, query.move(0.25**query.epoch))


def test_a_failing_seed_is_marked_and_touches_no_other(runs):
    found = simulate(PLANT, controllers.hint_b(K0, hint=_spoil_some), 799, 32, times=[199, 799])
    sound = (found.status == "ok").values
    assert set(found.status.values) == {"ok", "failed"}
    assert np.isnan(found.regret[~sound, 1]).all()
    np.testing.assert_allclose(found.regret[sound], runs.regret[:32, :2][sound], rtol=1e-10)


def test_hint_a_warns_where_the_optimal_gain_is_singular():
    plant = PLANT.replace(A=np.diag([1.01, 0.5, 0.0]))
    with pytest.warns(ResultWarning, match="singular"):
        make_job(plant, controllers.hint_a(K0), None, Settings(10))


def test_sweeps_add_dimensions_and_share_one_compilation(runs, compilations):
    before = len(compilations)
    sweep = {
        "controllers.b.hint.decay": [0.25, 0.5],
        "plant.sigma": [2.0, 1.0],
        "controller.warmup": [200, 100],
        "controller.r": [2, 3],
    }
    found = simulate(PLANT, {"a": HINTED, "b": HINTED}, 799, 256, times=[199, 799], sweep=sweep)
    assert len(compilations) == before
    assert found.regret.dims == ("controller", *sweep, "seed", "time")
    point = dict(zip(sweep, [0.5, 1.0, 200, 2], strict=True))
    np.testing.assert_allclose(
        found.regret.sel(point | {"controller": "a"}), runs.regret[:256, :2], rtol=1e-10
    )
    direct = simulate(PLANT, HINTED.replace(hint=hints.geometric(0.5)), 799, 256, times=[199, 799])
    np.testing.assert_array_equal(found.regret.sel(point | {"controller": "b"}), direct.regret)


def test_summary_mode_gives_the_statistics_of_the_full_run(runs):
    small = simulate(PLANT, HINTED, 12_799, 1000, times=runs.time.values, summary_only=True)
    full = runs.isel(seed=slice(1000))
    assert "seed" not in small.dims and small.status_count.sel(status="ok") == 1000
    np.testing.assert_allclose(small.regret_mean, full.regret.mean("seed"), rtol=1e-12)
    np.testing.assert_allclose(small.regret_std, full.regret.std("seed", ddof=1), rtol=1e-12)
    table = jaxlqr.summarize(small)
    np.testing.assert_allclose(table, jaxlqr.summarize(full)[table.columns], rtol=1e-9)


@pytest.mark.parametrize("summary_only", [False, True])
def test_seeds_are_added_until_the_target_or_the_cap(summary_only):
    run = {"horizon": 300, "seeds": 256, "summary_only": summary_only}
    row = jaxlqr.summarize(simulate(PLANT, HINTED, **run, target_error=0.003)).iloc[0]
    assert 0.002 < row.stderr / row["mean"] <= 0.003 and row.seeds > 256
    with pytest.warns(ResultWarning, match="max_seeds"):
        assert (
            simulate(PLANT, HINTED, **run, target_error=1e-5, max_seeds=700).attrs["seeds"] == 700
        )


@pytest.mark.slow
def test_updates_at_every_step_wait_for_the_determinant_to_double():
    prior = 0.9 * PLANT.A, 1.1 * PLANT.B
    controller = controllers.greedy(
        K0, prior=prior, ridge=30.0, warmup=1, schedule=schedules.every(1), trigger="det"
    )
    run = jaxlqr.trajectory(PLANT, controller, 400)
    x, z = run.x.values, np.hstack([run.x, run.u])
    last, updates = -np.inf, 0
    for t in range(400):
        W = z[:t].T @ z[:t] + 30 * np.eye(6)
        if np.linalg.slogdet(W)[1] > last + np.log(2):
            last, updates = np.linalg.slogdet(W)[1], updates + 1
            model = np.linalg.solve(W, z[:t].T @ x[1 : t + 1] + 30 * np.hstack(prior).T).T
            K = lqr(model[:, :3], model[:, 3:], PLANT.Q, PLANT.R)[1]
        np.testing.assert_allclose(run.K[t], K, rtol=1e-8, atol=1e-10)
    assert 5 < updates < 30 and run.status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "helicopter_he2",
        "helicopter_he3",
        "aircraft_ac10",
        "interconnected_dis1",
        "power_system_psm",
        "jet_engine_je1",
        *jaxlqr.plants.names(),
    ],
)
@pytest.mark.exhaustive(but=["laplacian", "wang_janson", "helicopter_he3"])
def test_every_public_plant_runs_with_no_unexplained_nan(shared, name):
    """The warm-up and the short epochs are stepped, so this takes both engines."""
    plant = jaxlqr.Plant(*(shared("plants")[name][key] for key in (*"ABQR", "sigma")))
    found = simulate(
        plant,
        controllers.hint_b(jaxlqr.plants.timid_gain(plant)),
        1e9,
        32,
        method="leap",
        step_budget=3e5,
    )
    played = found.status.isin(["ok", "aborted"])
    assert not np.isnan(found[CURVES].isel(seed=played).to_array()).any()
    assert np.isfinite(found.regret[played]).all() and not (found.status == "failed").any()
    assert found.optimal_cost == pytest.approx(
        plant.sigma**2 * shared("plants")[name]["trace_P"], rel=1e-7
    )


@pytest.mark.slow
def test_large_batches_on_every_core_finish():
    """Batched LAPACK calls of this size deadlock jaxlib's thread pool."""
    plant = jaxlqr.Plant(0.9 * np.eye(8), np.eye(8), 1, 1)
    found = simulate(plant, controllers.irlqr(np.zeros((8, 8))), 1e8, 2048, method="leap")
    assert (found.status == "ok").all()


def test_abort_cost_is_that_of_K0_whether_or_not_a_seed_can_abort():
    named = {
        "fixed": controllers.fixed(-0.3),
        "recovers": controllers.hint_b(-0.3, recover=True),
        "aborts": controllers.hint_b(-0.3),
    }
    runs = simulate(jaxlqr.Plant(0.9, 1, 1, 1), named, 300, 4, times=[300])
    optimal = (0.81 + (0.81**2 + 4) ** 0.5) / 2
    np.testing.assert_allclose(runs.abort_cost, (1 + 0.3**2) / (1 - 0.6**2) - optimal, rtol=1e-12)
    assert runs.can_abort.values.tolist() == [False, False, True]
