"""Rare aborts: against closed forms and plain seeds, and in what is reported."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
import xarray as xr
from common import problem

import jaxlqr
from jaxlqr import ResultWarning, controllers, simulate
from jaxlqr.rare_events import subset, ways
from jaxlqr.rare_events.hazard import trip_rate

SCALAR, K0 = jaxlqr.Plant(1.0, 0.3, 1, 1), -0.5
SEARCH_ERROR = 0.1  # the relative standard error of a search that counts a hundred aborts


def normals(keys):
    return scipy.special.ndtri((keys[..., 0] + 0.5) / 2**32)


@pytest.mark.parametrize("z", [3.0, 5.2, 7.5])
def test_subset_simulation_covers_a_gaussian_tail(z):
    def score(keys):
        total = normals(keys).sum(1) / keys.shape[1] ** 0.5
        return np.where(total > z, np.inf, total), total[:, None]

    parts = [ways.pooled(subset.climb(score, 24, 1e-16, 6, [repeat])) for repeat in range(20)]
    assert sum(part.low <= scipy.stats.norm.sf(z) <= part.high for part in parts) >= 17


def test_a_search_on_a_plateau_says_that_it_is_stuck():
    def score(keys):
        return np.minimum(normals(keys)[:, 0], 2.0), np.zeros((len(keys), 1))

    part = ways.pooled(subset.climb(score, 8, 1e-16, 2, [0]))
    assert part.stuck and part.low == 0 and part.high > 0.02


def test_the_rate_of_trips_is_that_of_a_long_run():
    generator, count = np.random.default_rng(0), 4000
    F, ones = np.full((count, 1, 1), 0.8), np.ones((count, 1, 1))
    rates = trip_rate(F, ones, ones / 0.36, np.full(count, 45.0), generator)
    x, hit = generator.normal(size=20_000) / 0.6, np.zeros(20_000, bool)
    for _ in range(2000):
        x = 0.8 * x + generator.normal(size=len(x))
        hit |= x**2 > 45
    error = np.hypot(hit.std() / len(hit) ** 0.5, 2000 * rates.std() / count**0.5)
    assert abs(-np.expm1(-2000 * rates.mean()) - hit.mean()) < 4 * error


@pytest.mark.parametrize(
    "controller",
    [
        controllers.certainty_equivalent(K0, warmup=120),
        pytest.param(controllers.hint_b(K0, warmup=200, state_bound=55.0), marks=pytest.mark.slow),
        pytest.param(controllers.hint_b(K0, gain_bound=1.02), marks=pytest.mark.slow),
    ],
    ids=["bad loop", "noise", "gain"],
)
@pytest.mark.exhaustive
def test_the_risk_is_what_many_plain_seeds_show(controller):
    risk = jaxlqr.abort_risk(SCALAR, controller, 3000)
    runs = simulate(SCALAR, controller, 3000, 2**16, times=[3000])
    aborted, regret = (runs.status == "aborted").values, runs.pseudo_regret.values[:, 0]
    assert risk.kind == "estimate" and 30 < aborted.sum() < 0.04 * len(aborted)
    assert risk.reason == runs.abort_reason[aborted].to_series().mode()[0]
    for found, (low, high), seen in (
        (risk.probability, risk.probability_interval, aborted),
        (risk.regret, risk.regret_interval, aborted * (regret - regret[~aborted].mean())),
    ):
        error = np.hypot(SEARCH_ERROR * seen.mean(), seen.std() / 2**8)
        assert abs(found - seen.mean()) < 4 * error
        assert found / 2 < low < found < high < 2 * found


def test_what_cannot_abort_has_no_risk_and_compiles_nothing(compilations):
    before = len(compilations)
    for controller in (
        controllers.fixed(K0),
        controllers.optimal(),
        controllers.ofu(K0, recover=True),
    ):
        risk = jaxlqr.abort_risk(SCALAR, controller, 1e12)
        assert (risk.probability, risk.regret_interval) == (0, (0, 0))
    assert jaxlqr.abort_risk(SCALAR, controllers.hint_b(K0), 150).probability == 0
    assert len(compilations) == before


@pytest.mark.slow
def test_with_no_guard_the_risk_is_of_diverging():
    off = {"gain_bound": np.inf, "state_bound": np.inf}
    risk = jaxlqr.abort_risk(SCALAR, controllers.greedy(K0, warmup=30, r=10, **off), 1e4)
    assert (risk.reason, risk.regret) == ("diverged", np.inf) and risk.probability > 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_unstable_first_gain_is_seldom_an_abort():
    plant, gain = problem("boeing747")
    runs = simulate(plant, controllers.hint_b(gain, warmup=80), 5119, 2**15, times=[80, 5119])
    unstable, aborted = np.isinf(runs.suboptimality[:, 0]).sum(), (runs.status == "aborted").sum()
    assert abs(unstable - 1.944e-3 * 2**15) < 4 * 8 and aborted < unstable / 5
    risk = jaxlqr.abort_risk(plant, controllers.hint_b(gain, warmup=80), 5119)
    error = np.hypot(SEARCH_ERROR * unstable, unstable**0.5)
    assert abs(risk.unstable_start * 2**15 - unstable) < 4 * error


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sensitivity_says_what_share_of_regret_aborts_add():
    controller = controllers.certainty_equivalent(K0, warmup=120)
    found = jaxlqr.sensitivity(SCALAR, controller, 1e7, seeds=32, method="leap")
    runs = simulate(SCALAR, controller, 1e7, 2**15, times=[1e7], method="leap")
    regret, calm = runs.pseudo_regret.values[:, 0], (runs.status == "ok").values
    added = ~calm * (regret - regret[calm].mean())
    share, relative = added.mean() / regret.mean(), added.std() / added.mean() / 2**7.5
    assert abs(found.risk_share - share) < 4 * share * (1 - share) * np.hypot(
        SEARCH_ERROR, relative
    )


def test_a_mean_counts_aborts_once(tmp_path):
    named = {"a": controllers.certainty_equivalent(K0, warmup=120), "safe": controllers.fixed(K0)}
    runs = simulate(SCALAR, named, 3000, 4096, risk=True)
    jaxlqr.save(runs, tmp_path / "runs.nc")
    xr.testing.assert_identical(jaxlqr.load(tmp_path), runs)
    cell = runs.isel(controller=0, time=-1)
    aborted = cell.status == "aborted"
    expected = (cell.pseudo_regret[~aborted].mean() + cell.risk_regret).item()
    assert 0 < aborted.sum() < 30
    with pytest.warns(ResultWarning, match="seeds aborted.*by step.*exceeded.*recover=True"):
        table = jaxlqr.summarize(runs)
    assert table["mean"].iloc[0] == pytest.approx(expected)
    assert table.risk_probability.iloc[1] == 0
    assert jaxlqr.compare(runs)["mean"].item() == pytest.approx(expected)
    assert jaxlqr.plot(runs).axes[0].lines[0].get_ydata()[-1] == pytest.approx(expected)
    small = simulate(SCALAR, named["a"], 3000, 4096, summary_only=True)
    with pytest.warns(ResultWarning, match="on average at step"):
        risk = runs.isel(controller=0, drop=True)[[k for k in runs if k.startswith("risk")]]
        assert jaxlqr.summarize(small.merge(risk))["mean"].item() == pytest.approx(expected)


def test_seeds_that_cannot_vouch_for_a_long_run_say_so(recwarn):
    runs = simulate(SCALAR, controllers.known_b(K0), 1e12, 256, method="leap")
    jaxlqr.summarize(runs.sel(time=slice(1e5)))
    assert not recwarn
    with pytest.warns(ResultWarning, match="too few to trust.*risk=True"):
        jaxlqr.summarize(runs)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_best_warmup_lies_between_aborts_and_its_own_cost():
    found = jaxlqr.choose_warmup(SCALAR, controllers.certainty_equivalent(K0), 1e6)
    curve = found.curve
    assert curve.index[0] < found.warmup == found.controller.warmup < curve.index[-1]
    short = curve.index[0]
    runs = simulate(
        SCALAR, found.controller.replace(warmup=short), 1e6, 4096, times=[1e6], method="leap"
    )
    error = np.hypot(runs.pseudo_regret.std() / 64, SEARCH_ERROR * runs.pseudo_regret.mean())
    assert abs(runs.pseudo_regret.mean() - curve.regret[short]) < 4 * error
