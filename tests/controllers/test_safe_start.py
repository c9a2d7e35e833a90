"""A safe start, and doubt about a hint."""

import numpy as np
import pytest
import reference
import scipy.stats
import xarray as xr
from common import LEARNERS, assert_mean_near, lqr, mostly_slow, problem

import jaxlqr
from jaxlqr import InputError, ResultWarning, controllers, hints, schedules, simulate

PLANT, K0 = problem("wang_janson")
SAFE = controllers.hint_b(K0, start="safe")


def leap(plant, controller, horizon=1e12, seeds=64, **options):
    return simulate(
        plant, controller, horizon, seeds, method="leap", **{"times": [horizon]} | options
    )


UNEVEN = jaxlqr.Plant(
    [[0.9, 0.3], [-0.1, 0.8]], [[0.1], [0.5]], [1, 3], 0.5, noise_cov=[[1, 0.3], [0.3, 0.5]]
)
# Each has a plant, K0, the guard's bounds, and what its updates must decide at least once.
DECISIONS = {
    "a timid gain": (UNEVEN, [[-0.02, -0.05]], {}, {"too early", ""}),
    "a good gain": (UNEVEN, [[-0.4, -1.3]], {}, {"no cheaper"}),
    "a weak input": (UNEVEN.replace(B=UNEVEN.B / 100), [[-0.02, -0.05]], {}, {""}),
    "an unstable plant": (UNEVEN.replace(A=[[1.1, 0.3], [0, 0.8]]), [[-0.4, -0.5]], {}, {""}),
    "a slow mode": (UNEVEN.replace(A=np.diag([0.97, 0.5]), B=[0, 1]), [[0, 0.2]], {}, {"unstable"}),
    "a bound on the gain": (UNEVEN, [[-0.02, -0.05]], {"k": 0.6}, {"no gain"}),
    "trips": (UNEVEN, [[-0.02, -0.05]], {"x_b": 25.0}, {""}),
    "three inputs": (*problem("laplacian"), {}, {""}),
}


@pytest.mark.parametrize("name", mostly_slow(DECISIONS, *list(DECISIONS)[:-1]))
def test_it_decides_and_explores_as_a_numpy_loop_does(name):
    plant, gain, bounds, decisions = DECISIONS[name]
    gain, times = np.array(gain), np.array([20, 60, 199, 400, 1000])
    learner = controllers.certainty_equivalent(
        gain,
        start="safe",
        schedule=schedules.geometric(2),
        gain_bound=bounds.get("k", np.inf),
        state_bound=bounds.get("x_b", np.inf),
    )
    runs, seen = simulate(plant, learner, 1000, 4, times=times), set()
    for index in range(4):
        draws, run = reference.Noise(plant, 1000, index), runs.sel(seed=index)
        loop = reference.run_safely(plant, gain, draws, 1000, [200, 400, 800], **bounds)
        np.testing.assert_allclose(run.regret, loop["regret"][times - 1], rtol=1e-9, atol=1e-9)
        assert (run.leaving_time, run.trips) == (loop["leaving_time"], loop["trips"])
        assert run.hold_reason == loop["holds"][-1]
        seen |= set(loop["holds"])
    assert seen >= decisions and runs.trips.any() == ("x_b" in bounds)


class Proposing(controllers.Learner):
    """It always proposes a multiple of K0."""

    factor: float = 1.0

    def choose(self, fit, view):
        return controllers.Choice(self.factor * self.K0, fit.model, fit.ok)


# For a pole of 0.9 and B = 1, the best gain is −0.54, and one below −1.9 is unstable.
HOLDS = {
    "a good gain": ({"factor": 5}, ""),
    "before the first update": ({"factor": 5, "warmup": 1001}, "too early"),
    "beyond the guard": ({"factor": 5, "gain_bound": 0.2}, "no gain"),
    "an unstable gain": ({"factor": 25}, "unstable"),
    "a dearer gain": ({"factor": 0.2}, "no cheaper"),
}


@pytest.mark.parametrize("name", HOLDS)
def test_hold_reason_says_why_K0_was_kept(name):
    options, reason = HOLDS[name]
    plant = UNEVEN.replace(A=np.diag([0.9, 0]), B=[1, 0], Q=1, R=1, noise_cov=1)
    learner = Proposing([[-0.1, 0]], start="safe", gain_bound=np.inf).replace(**options)
    runs = simulate(plant, learner, 1000, 4, times=[1000])
    assert runs.hold_reason.values.tolist() == [reason] * 4
    assert ((runs.leaving_time == 0) == bool(reason)).all()


def test_it_holds_a_plant_that_the_papers_start_loses():
    plant, gain = problem("cart_pole")
    runs = leap(
        plant, {start: controllers.hint_b(gain, start=start) for start in ("fixed", "safe")}
    )
    assert (runs.status[0] == "aborted").mean() > 0.7
    assert (runs.status[1] == "ok").all() and not runs.trips[1].any()
    np.testing.assert_array_equal(runs.leaving_time[1], runs.warmup_steps[1] + 1)
    with pytest.warns(ResultWarning) as caught:
        assert jaxlqr.summarize(runs).left_K0["safe"] == 1
    assert 'Use start="safe"' in str(caught[0].message)


def cost_over_K0(strength):
    """Return the running cost from step 100 on, while K0 is played, as a multiple of K0's own."""
    plant = PLANT.replace(B=strength * PLANT.B)
    gain = jaxlqr.plants.timid_gain(plant)
    learner = controllers.hint_b(gain, start="safe", warmup=300)
    named = {"K0": controllers.fixed(gain), "safe": learner}
    runs = leap(plant, named, 299, times=[100, 299])
    cost = runs.pseudo_regret.diff("time").median(["seed", "time"]) / 199 + runs.optimal_cost
    return cost[1] / cost[0]


@pytest.mark.parametrize("strength", [1e4, 1])
def test_its_exploration_about_doubles_the_running_cost(strength):
    assert 1.3 < cost_over_K0(strength) < 2.7


def test_its_exploration_soon_grows_to_suit_a_weak_input():
    """Its first noise costs 1e-11 of the running cost here."""
    assert 1.01 < cost_over_K0(1e-2) < 2.7


def test_it_gives_the_same_run_in_any_units():
    T, s = np.diag([1e3, 1e-2]), 1e-4
    inverse = np.linalg.inv(T)
    moved = jaxlqr.Plant(
        T @ PLANT.A @ inverse, T @ PLANT.B / s, inverse @ inverse, 1 / s**2, noise_cov=T @ T
    )
    other = leap(moved, SAFE.replace(K0=s * K0 @ inverse))
    np.testing.assert_allclose(other.pseudo_regret, leap(PLANT, SAFE).pseudo_regret, rtol=1e-5)


def test_where_K0_is_optimal_it_stays_and_exploration_fades():
    best = lqr(PLANT.A, PLANT.B, PLANT.Q, PLANT.R)[1]

    class Worse(controllers.Learner):
        def choose(self, fit, view):
            return controllers.Choice(0.3 * self.K0, fit.model, fit.ok)

    runs = leap(PLANT, Worse(best, start="safe"), times=None)
    with pytest.warns(ResultWarning, match="never justified leaving K0.*as good as"):
        assert jaxlqr.summarize(runs).exponent.item() == pytest.approx(0.5, abs=0.02)


def test_late_growth_is_the_sharp_constant():
    ends = 200 * 4 ** np.arange(10, 17) - 1
    added = leap(PLANT, SAFE, ends[-1], times=ends).pseudo_regret.diff("time").mean("time")
    assert_mean_near(added, jaxlqr.theory.sharp_constant(PLANT).per_epoch)


@pytest.mark.filterwarnings("ignore:At step")
@pytest.mark.slow
def test_a_live_loop_plays_the_same_run_and_recovers_from_a_trip(tmp_path):
    learner = SAFE.replace(state_bound=30.0, hint=hints.exact())
    run = jaxlqr.trajectory(PLANT, learner, 4000)
    assert run.trips > 0 and run.status == "ok" and not np.allclose(run.K[3199], K0)
    online, inputs = jaxlqr.Online(learner, PLANT.Q, PLANT.R), []
    for t, x in enumerate(run.x.values):
        if t == 100:
            assert online.hold_reason == "too early"
            online.save(tmp_path / "loop.npz")
            online = jaxlqr.Online.load(tmp_path / "loop.npz")
        inputs.append(online.step(x, PLANT.B if online.needs_hint else None))
    np.testing.assert_allclose(inputs, run.u, atol=1e-8)
    assert online.leaving_time in (200, 800) and online.hold_reason == ""


def test_a_summary_counts_the_trips_that_seeds_outlived():
    runs = leap(PLANT, SAFE.replace(state_bound=30.0), 4000)
    assert (runs.status == "ok").all()
    with pytest.warns(ResultWarning, match=f"guard tripped {runs.trips.sum().item()} times in 64"):
        jaxlqr.summarize(runs)


def test_a_gain_is_not_taken_before_its_loop_has_mixed_in_the_data():
    """Least squares takes a slow mode for more stable than it is. Here the gain cannot move it."""
    plant = jaxlqr.Plant(np.diag([0.5, 1 - 1e-5]), [[1.0], [0.0]], np.diag([1, 1e-9]), 1)
    runs = leap(plant, SAFE.replace(K0=np.zeros((1, 2))), 1000, 256)
    assert (runs.leaving_time > 0).mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"memory": 2000}], ids=["alone", "with memory"])
@pytest.mark.exhaustive(but=["alone"])
def test_every_learner_takes_it(options):
    named = {name: kind(K0, start="safe", **options) for name, kind in LEARNERS.items()}
    runs = simulate(PLANT, named, 13_000, 8, times=[13_000])
    assert (runs.status == "ok").all() and not runs.trips.any()
    assert (runs.suboptimality.median("seed") < runs.optimal_cost / 10).all()
    assert ((runs.leaving_time > 0).mean("seed") > 0.8).all()


@pytest.mark.slow
def test_it_works_with_the_det_trigger_a_summary_the_risk_and_gradients():
    doubling = SAFE.replace(trigger="det", schedule=schedules.every(1), doubt=0.25)
    named = {"det": doubling, "plain": controllers.greedy(K0)}
    runs, small = (simulate(PLANT, named, 3000, 16, summary_only=flag) for flag in (False, True))
    assert jaxlqr.summarize(runs).left_K0["det"] == jaxlqr.summarize(small).left_K0["det"] == 1
    assert jaxlqr.abort_risk(PLANT, SAFE, 1e9).probability == 0
    learner = SAFE.replace(doubt=0.25, memory=4000)
    parameters = ["plant.B", "doubt"]
    table = jaxlqr.sensitivity(
        PLANT, learner, 1000, 4, parameters=parameters, difference=1e-6
    ).table
    np.testing.assert_allclose(table.gradient, table.difference, rtol=1e-3)


def test_a_subclass_keeps_its_own_use_of_a_new_options_name():
    class Mine(controllers.Learner):
        rate: float = 1.0
        memory: float = 0.9

        def start(self):
            return self.rate

    mine = Mine(K0, 2.0, 0.5)
    assert (mine.start(), mine.memory) == (2.0, 0.5)
    xr.testing.assert_allclose(leap(PLANT, mine), leap(PLANT, controllers.greedy(K0)))


def test_a_wrong_hint_is_rejected_and_a_right_one_is_kept():
    learner = controllers.hint_b(K0, doubt=0.25, hint=hints.biased(0.0))
    runs = leap(PLANT, learner, times=None, sweep={"controller.hint.bias": [0.0, 0.2]})
    with pytest.warns(ResultWarning, match="contradict the hint in 64 of 64"):
        table = jaxlqr.summarize(runs)
    assert table.hint_rejected.tolist() == [0, 1] and (runs.hint_rejection_time[1] > 0).all()
    assert table.exponent.tolist() == pytest.approx([0.25, 0.5], abs=0.05)
    online, generator = jaxlqr.Online(learner, PLANT.Q, PLANT.R), np.random.default_rng(0)
    with pytest.warns(ResultWarning, match="At step 200 the data contradict the hint"):
        x = np.zeros(2)
        for _ in range(200):
            x = PLANT.A @ x + PLANT.B @ online.step(x, PLANT.B + 0.5) + generator.normal(size=2)
    assert online.hint_rejected and online.hint_rejection_time == 200


MASK = np.array([[False, True, True], [True, False, True]])
RIGHT = {
    "exact": controllers.known_b(K0),
    "measured": controllers.hint_b(K0, hint=hints.measured(noise=3.0)),
    "measured entries": controllers.hint_entries(K0, MASK, hint=hints.measured(noise=1.0)),
    "structured": controllers.structured(K0, np.c_[0 * PLANT.A, PLANT.B], [np.c_[PLANT.A, [0, 0]]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGHT)
def test_a_right_hint_is_rejected_no_more_often_than_the_level(name):
    runs = simulate(PLANT, RIGHT[name].replace(doubt=0.25, warmup=100), 100, 8192, times=[100])
    count, expected = runs.hint_rejected.sum().item(), scipy.stats.binom(8192, 1 / 100)
    assert count < expected.mean() + 4 * expected.std()
    if "measured" not in name:
        assert count > expected.mean() - 4 * expected.std()


REFUSED = {
    "doubt must be at least 0 and at most 0.5": lambda: controllers.hint_b(K0, doubt=0.6),
    "has no hint, so it takes no doubt": lambda: controllers.thompson(K0, doubt=0.25),
    "Unknown start": lambda: controllers.greedy(K0, start="slow"),
    "cannot have stabilizing=False": lambda: SAFE.replace(stabilizing=False),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        REFUSED[message]()
