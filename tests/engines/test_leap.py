"""The leap engine, against the step engine and closed forms."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from common import assert_mean_near, problem

import jaxlqr
from jaxlqr import controllers, simulate, theory

PLANT, K0 = problem()
HINTED = controllers.hint_b(K0)
ENDS = 200 * 4 ** np.arange(22) - 1


@pytest.fixture(scope="module")
def far():
    return simulate(PLANT, HINTED, 1e15, 8192, times=ENDS, method="leap")


def assert_same_law(step, leap):
    for name in ("regret", "pseudo_regret", "suboptimality"):
        # Aborted seeds all have K0's suboptimality, whose last bit must not split the tie.
        a, b = (runs[name].isel(time=-1).values.astype(np.float32) for runs in (step, leap))
        assert scipy.stats.ks_2samp(a, b).pvalue > 1e-3, name
    a, b = (runs.pseudo_regret.diff("time").values[:, -1] for runs in (step, leap))
    assert_mean_near(a - b, 0)
    assert abs(
        (step.status == "aborted").mean() - (leap.status == "aborted").mean()
    ) <= 4 * np.sqrt(0.5 / step.sizes["seed"])


@pytest.mark.parametrize(
    ("name", "kind", "horizon"),
    [
        ("laplacian", "hint_b", 51_199),
        ("laplacian", "certainty_equivalent", 51_199),
        pytest.param("cart_pole", "hint_b", 204_799, marks=pytest.mark.slow),
    ],
)
@pytest.mark.exhaustive
def test_leaping_has_the_law_of_stepping(name, kind, horizon):
    plant, gain = problem(name)
    run = plant, getattr(controllers, kind)(gain), horizon, 2048, 0, [horizon // 4, horizon]
    step, leap = simulate(*run), simulate(*run, method="leap")
    assert leap.leapt.mean() > 0.5 and (step.leapt == 0).all()
    assert_same_law(step, leap)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fit_to_a_barely_leapt_epoch_has_the_error_of_a_stepped_one():
    # Drawing M with the variance of S's mean, instead of S's own, would be 4% off here.
    run = PLANT, HINTED.replace(K0=-0.9 * np.eye(3), warmup=240), 240, 32768, 0, [240]
    step, leap = simulate(*run), simulate(*run, method="leap", mixing_times=150)
    assert leap.leapt.mean() > 0.99
    assert_mean_near((leap.suboptimality - step.suboptimality)[:, 0], 0)


def test_late_epochs_add_the_sharp_constant_up_to_1e15(far):
    added = far.pseudo_regret.diff("time").sel(time=slice(1e8, None))
    assert (far.status == "ok").all() and added.sizes["time"] == 12
    np.testing.assert_allclose(added.mean("seed"), 275.7, rtol=0.02)
    assert_mean_near(added.mean("time"), theory.sharp_constant(PLANT).per_epoch)
    assert theory.sharp_constant(PLANT).per_epoch == pytest.approx(275.7, abs=0.05)
    assert_mean_near((far.regret - far.pseudo_regret)[:, -1], 0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_rival_grows_as_root_t_up_to_1e15():
    row = jaxlqr.summarize(
        simulate(PLANT, controllers.certainty_equivalent(K0), 1e15, 1024, method="leap")
    ).iloc[0]
    assert row.exponent == pytest.approx(0.5, abs=0.02) and row.ok == 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_sharp_constant_of_the_hint_about_A():
    plant, gain = problem("boeing747")
    runs = simulate(plant, controllers.hint_a(gain), 1e15, 2048, times=ENDS[10:], method="leap")
    assert_mean_near(
        runs.pseudo_regret.diff("time").mean("time"),
        theory.sharp_constant(plant, "hint_a").per_epoch,
    )


def test_a_leaping_seed_does_not_depend_on_the_others(far):
    few = simulate(PLANT, HINTED, 1e15, 40, times=ENDS, method="leap")
    xr.testing.assert_allclose(few.pseudo_regret, far.pseudo_regret[:40], rtol=1e-10)


def test_a_guard_that_could_trip_is_stepped_and_the_fallback_is_leapt():
    guarded, times = HINTED.replace(state_bound=22.0), [199, 10**5, 10**12]
    step = simulate(PLANT, guarded, 10**5, 32, times=times[:2])
    leap = simulate(PLANT, guarded, 10**12, 32, times=times, method="leap")
    assert (leap.status == "aborted").all() and (leap.leapt > 0.999).all()
    early = (step.abort_time > 0).values
    np.testing.assert_array_equal(leap.abort_time[early], step.abort_time[early])
    np.testing.assert_allclose(
        leap.pseudo_regret[:, -1], 1e12 * leap.suboptimality[:, -1], rtol=1e-4
    )

    # Where it neither trips nor is safe, the budget ends the run, and the summary says so.
    stuck = simulate(
        PLANT,
        HINTED.replace(state_bound=70.0),
        10**12,
        32,
        times=times,
        method="leap",
        step_budget=2e5,
    )
    assert (stuck.status == "stalled").all()
    assert np.isfinite(stuck.regret[:, 1]).all() and np.isnan(stuck.regret[:, 2]).all()
    with pytest.warns(jaxlqr.ResultWarning, match="32 of 32 seeds stalled"):
        assert np.isnan(jaxlqr.summarize(stuck)["mean"].item())


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.slow
def test_a_stable_loop_is_leapt_however_slow_and_an_unstable_one_never():
    plant = jaxlqr.Plant(np.eye(3), np.eye(3), 1, 1, noise_cov=[1, 1, 0], x1=[1e9, 0, 5])
    gains = {"unstable": 0.01, "slow": -1e-9, "fast": -0.5}
    named = {name: controllers.fixed(k * np.eye(3)) for name, k in gains.items()}
    runs = simulate(plant, named, 1e9, 32, times=[1e5, 1e9], method="leap", step_budget=1e6)
    assert runs.status[:, 0].values.tolist() == ["diverged", "ok", "ok"]
    assert (runs.leapt[0] == 0).all() and (runs.leapt[1:] > 0.999).all()
    # A far first state, and a state that no noise reaches, are no obstacle.
    fast = runs.sel(controller="fast")
    np.testing.assert_allclose(
        fast.pseudo_regret.diff("time")[:, 0], 1e9 * fast.suboptimality[:, 1], rtol=1e-3
    )
