"""`budgeted`: its rule against NumPy, and its regret against the least that is possible."""

import warnings

import numpy as np
import pytest
import reference
import scipy.linalg
from common import assert_mean_near, lqr, mostly_slow, problem

import jaxlqr
from jaxlqr import InputError, Plant, controllers, simulate, theory

A = np.array([[1.2, 0.5, 0], [-0.3, 0.9, 0.4], [0.1, 0, 0.7]])
B = np.array([[0.3, 0], [1, 0.2], [-0.4, 2]])
NOISE = np.array([[1, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 0.5]])
S = np.array([[0.1, 0], [0.2, -0.1], [0, 0.3]])
UNSTABLE = Plant(A, B, [1, 2, 3], [[0.5, 0.1], [0.1, 2]], noise_cov=NOISE, S=S)
TIMID = lqr(A, B, UNSTABLE.Q, 100 * UNSTABLE.R)[1]
PLANT, K0 = problem("wang_janson")
LEARNER = controllers.budgeted(K0)


def leap(plant, controller, horizon=1e12, seeds=256, **options):
    return simulate(
        plant, controller, horizon, seeds, method="leap", **{"times": [horizon]} | options
    )


def over_the_line(runs):
    return (runs.pseudo_regret / (runs.least_regret * np.sqrt(runs.time))).isel(time=-1)


def by_numpy(plant, K, draws, steps, updates, horizon):
    """Return the costs of a run, and in how many directions its updates explored, if uncapped."""
    n, m, root = plant.n, plant.m, np.linalg.cholesky(plant.covariance)
    spread, last = 0.5 * np.sqrt(np.trace(NOISE) / n) * np.eye(m), updates[0] / 4
    xs, us, seen = [np.zeros(n)], [], set()
    for t in range(1, steps + 1):
        if t in updates:
            Z = np.hstack([xs[:-1], us])
            A, B = np.hsplit(reference.ridge_fit(Z, np.array(xs[1:]), 1.0), [n])
            P, K = lqr(A, B, plant.Q, plant.R, plant.S)
            states = scipy.linalg.solve_discrete_lyapunov(A + B @ K, NOISE)
            kappa = np.trace(P @ (states - NOISE) @ P @ NOISE)
            C = np.linalg.cholesky(plant.R + B.T @ P @ B)
            explored = np.linalg.inv(np.linalg.inv(Z.T @ Z + np.eye(n + m))[n:, n:])
            epoch, last = max(t * t / last - t, t / 4), t
            T = horizon + 1 - t if horizon and t <= horizon else t + 2 * epoch
            values, vectors = np.linalg.eigh(np.sqrt(kappa * T) * np.eye(m) - C.T @ explored @ C)
            lacking, pace = np.maximum(values, 0), max(epoch, T ** (2 / 3))
            doubling = lacking.sum() / np.trace(P @ NOISE)
            spread = np.linalg.solve(C.T, vectors * np.sqrt(lacking / max(pace, doubling)))
            spread = spread @ vectors.T
            seen.add("capped" if doubling > pace else np.count_nonzero(lacking))
        us.append(K @ xs[-1] + spread @ draws.eta[t])
        xs.append(plant.A @ xs[-1] + plant.B @ us[-1] + root @ draws.w[t])
    joint = np.block([[plant.Q, plant.S], [plant.S.T, plant.R]])
    return [z @ joint @ z for z in np.hstack([xs[:-1], us])], seen


SLUGGISH = UNSTABLE.replace(A=0.98 * np.eye(3), B=B / 10, R=30 * UNSTABLE.R)
BRANCHES = {
    "no horizon": (UNSTABLE, TIMID, None, {0, 1, 2}),
    "a horizon that passes": (UNSTABLE, TIMID, 500, {0, 1, 2}),
    "a far horizon": (UNSTABLE, TIMID, 1e9, {2}),
    "a dear budget": (SLUGGISH, 0 * TIMID, 3000, {"capped"}),
}


@pytest.mark.parametrize("name", mostly_slow(BRANCHES, "a horizon that passes"))
def test_it_explores_as_a_numpy_loop_does(name):
    plant, gain, horizon, branches = BRANCHES[name]
    updates = [40, 80, 150, 200, 260, 400, 480, 600, 700, 900]
    learner = controllers.budgeted(
        gain,
        horizon,
        start="fixed",
        units="given",
        schedule=jaxlqr.schedules.at(updates),
        warmup_exploration=0.5,
        ridge=1.0,
        stabilizing=False,
    )
    runs, seen = simulate(plant, learner, 1000, 3, times=[100, 1000]), set()
    for index in range(3):
        costs, kinds = by_numpy(
            plant, gain, reference.Noise(plant, 1000, index), 1000, updates, horizon
        )
        regret = np.cumsum(costs - runs.optimal_cost.values)[[99, 999]]
        np.testing.assert_allclose(runs.regret[index], regret, rtol=1e-8)
        seen |= kinds
    assert seen >= branches


@pytest.mark.slow
@pytest.mark.parametrize("name", ["laplacian", "unstable, with a cross term"])
@pytest.mark.exhaustive(but=["unstable, with a cross term"])
def test_it_reaches_the_line_and_pays_a_fifth_more_with_no_horizon(name):
    plant, gain = problem(name) if name == "laplacian" else (UNSTABLE, TIMID)
    runs = leap(plant, {str(T): controllers.budgeted(gain, T) for T in (1e12, None)})
    assert (runs.status == "ok").all()
    np.testing.assert_allclose(runs.least_regret, theory.least_regret(plant))
    told, untold = over_the_line(runs)
    assert_mean_near(told, 1.0)
    assert 1.1 < untold.mean() < 1.35


@pytest.mark.slow
def test_past_its_horizon_it_goes_on_as_if_it_had_none():
    named = {str(T): LEARNER.replace(horizon=T) for T in (1e6, None)}
    early, never = over_the_line(leap(PLANT, named))
    assert_mean_near(early - never, 0)


@pytest.mark.slow
def test_it_gives_the_same_run_in_any_units():
    x, u = np.array([1e3, 1e-2, 7]), np.array([1e-4, 50])
    matrices = A * x[:, None] / x, B * x[:, None] / u
    weights = UNSTABLE.Q / np.outer(x, x), UNSTABLE.R / np.outer(u, u)
    moved = Plant(*matrices, *weights, noise_cov=NOISE * np.outer(x, x), S=S / np.outer(x, u))
    ours = leap(UNSTABLE, controllers.budgeted(TIMID, 1e12)).pseudo_regret
    theirs = leap(moved, controllers.budgeted(TIMID * u[:, None] / x, 1e12)).pseudo_regret
    np.testing.assert_allclose(theirs, ours, rtol=1e-5)


@pytest.mark.slow
def test_a_log_that_has_explored_enough_leaves_nothing_to_explore():
    generator = np.random.default_rng(0)
    x, u = np.zeros((5001, 2)), 3 * generator.normal(size=(5000, 1))
    for t in range(5000):
        u[t] += K0 @ x[t]
        x[t + 1] = PLANT.A @ x[t] + PLANT.B @ u[t] + generator.normal(size=2)

    def noise(learner):
        run = jaxlqr.trajectory(PLANT, learner, 3000)
        return np.abs(run.u.values - np.einsum("tmn,tn->tm", run.K, run.x))[200:].max()

    learner = LEARNER.replace(horizon=1e6)
    assert noise(learner.replace(data=(x, u))) < 1e-12 and noise(learner) > 0.1


@pytest.mark.slow
def test_the_leap_agrees_with_stepping_after_its_exploration_has_stopped():
    learner, times = LEARNER.replace(horizon=10**5), [10**4, 10**5]
    step = simulate(PLANT, learner, 10**5, 1024, seed=1, times=times)
    leapt = leap(PLANT, learner, 10**5, 1024, times=times)
    assert leapt.leapt.mean() > 0.5
    for name in "pseudo_regret", "suboptimality", "model_error":
        error = step[name].std("seed").values / 32
        assert_mean_near(leapt[name], step[name].mean("seed").values, error)


@pytest.mark.slow
def test_a_live_loop_plays_the_same_run(tmp_path):
    learner = LEARNER.replace(horizon=600)
    run = jaxlqr.trajectory(PLANT, learner, 1000)
    online, inputs = jaxlqr.Online(learner, PLANT.Q, PLANT.R), []
    for t, x in enumerate(run.x.values):
        if t == 300:
            online.save(tmp_path / "loop.npz")
            online = jaxlqr.Online.load(tmp_path / "loop.npz")
        inputs.append(online.step(x))
    np.testing.assert_allclose(inputs, run.u, atol=1e-8)
    assert 0 < online.leaving_time < 300


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Decisions flip too rarely")
def test_its_slopes_along_each_branch_are_differences():
    learner = controllers.budgeted(TIMID, 2000.5)
    table = jaxlqr.sensitivity(
        UNSTABLE, learner, 600, 4, parameters=["plant.B", "horizon"], difference=1e-7
    ).table
    np.testing.assert_allclose(table.pathwise, table.difference, rtol=1e-3)


def test_a_horizon_must_be_positive_and_cannot_go_with_memory():
    with pytest.raises(InputError, match="horizon"):
        controllers.budgeted(K0, 0)
    with pytest.raises(InputError, match="cannot plan for a horizon"):
        controllers.budgeted(K0, 1e6, memory=1000)


@pytest.mark.slow
def test_told_its_horizon_it_has_no_growth_exponent(tmp_path):
    with pytest.warns(jaxlqr.ResultWarning, match="labelled by position"):
        runs = leap(PLANT, LEARNER, times=None, sweep={"controller.horizon": [None, 1e12]})
    jaxlqr.save(runs, tmp_path / "runs.nc")
    untold, told = jaxlqr.summarize(jaxlqr.load(tmp_path / "runs.nc")).itertuples()
    assert abs(untold.exponent - 0.5) < 4 * untold.exponent_stderr and np.isnan(told.exponent)


def test_it_warns_of_a_schedule_that_ends_long_before_the_run():
    learner = LEARNER.replace(schedule=jaxlqr.schedules.at([100, 1000, 10**4]))
    with pytest.warns(jaxlqr.ResultWarning, match="no update after step 10,000"):
        learner.run_updates(10**7)
    with warnings.catch_warnings(action="error"):
        learner.run_updates(10**5)
        for horizon in 1, 50, 10**4, 10**15:
            LEARNER.run_updates(horizon)
            LEARNER.replace(warmup=10**6).run_updates(horizon)
