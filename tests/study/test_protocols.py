"""The published protocols, and the options that they need."""

import numpy as np
import pytest
import reference
from common import assert_mean_near, lqr, problem

from jaxlqr import InputError, controllers, protocols, schedules, simulate

PLANT, K0 = problem()


def test_every_protocol_states_its_published_settings(shared):
    published = {name: entry for name, entry in shared("protocols").items() if name != "about"}
    assert protocols.names() == sorted(published)
    for name, entry in published.items():
        study = protocols.load(name)
        assert list(study.settings.values()) == [entry["horizon"], entry["trials"]]
        assert set(study.controllers) == set(entry["algorithms"]) - {"robust_fir"}
        assert (study.plant.sigma, study.learners["ridge"]) == (entry["sigma"], entry["ridge"])
        assert study.add("mine", controllers.greedy).controllers["mine"].ridge == entry["ridge"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bartos_uav", "dean_laplacian"])
@pytest.mark.exhaustive(but=["dean_laplacian"])
def test_regret_is_that_of_the_authors_code(shared, name):
    runs = protocols.load(name).run(seeds=512, times=[200])
    for kind, theirs in shared("protocols")[name]["reference"]["results"].items():
        ours, theirs = runs.pseudo_regret.sel(controller=kind).values, theirs["pseudo_regret"]
        error = np.hypot(ours.std() / len(ours) ** 0.5, theirs["mean_se"])
        assert abs(ours.mean() - theirs["mean"]) < 3 * error, kind


@pytest.mark.slow
def test_a_start_with_no_stabilizing_gain_against_a_loop():
    options = {"schedule": schedules.every(1), "trigger": "det", "min_epoch": 10, "max_epoch": 60}
    start = {"stabilizing": False, "warmup": 11, "warmup_exploration": 2.0, "ridge": 1e-4}
    runs = simulate(
        PLANT, controllers.greedy(0 * K0, **start, **options), 300, 1024, times=[10, 300]
    )
    X, cost = np.zeros((3, 3)), 0.0
    for _ in range(10):
        cost, X = cost + np.sum(PLANT.Q * X) + 4 * 3, PLANT.A @ X @ PLANT.A.T + 5 * np.eye(3)
    assert_mean_near(runs.regret[:, 0], cost - 10 * runs.optimal_cost.item())

    draws, xs, zs = reference.Noise(PLANT, 300, 0), [np.zeros(3)], []
    K, scale, last, logged, cost = 0 * K0, 2.0, 1, -np.inf, 0.0
    for t in range(1, 301):
        W = sum((np.outer(z, z) for z in zs), 1e-4 * np.eye(6))
        if t - last >= (10 if np.linalg.slogdet(W)[1] > logged + np.log(2) else 60):
            model = np.linalg.solve(W, np.transpose(zs) @ xs[1:]).T
            K, scale = lqr(model[:, :3], model[:, 3:], PLANT.Q, PLANT.R)[1], 0.0
            last, logged = t, np.linalg.slogdet(W)[1]
        u = K @ xs[-1] + scale * draws.eta[t]
        cost += xs[-1] @ PLANT.Q @ xs[-1] + u @ u
        zs.append(np.r_[xs[-1], u])
        xs.append(PLANT.A @ xs[-1] + u + draws.w[t])
    assert runs.regret[0, 1] == pytest.approx(cost - 300 * runs.optimal_cost.item(), rel=1e-8)


@pytest.mark.slow
def test_a_free_warmup_leaves_data_and_no_cost():
    free = controllers.greedy(K0, free_warmup=199, warmup=1)
    runs = simulate(
        PLANT, {"free": free, "paid": controllers.greedy(K0)}, 300, 1024, times=[1, 200]
    )
    assert_mean_near(runs.suboptimality[0, :, 0] - runs.suboptimality[1, :, 1], 0)
    np.testing.assert_allclose(runs.regret[0, :, 0], -runs.optimal_cost[0].item())


REFUSED = {
    "Did you mean 'bartos_uav'": lambda: protocols.load("bartos_uva"),
    "no guard and no recovery": lambda: controllers.ofu(K0, stabilizing=False, recover=True),
    "no gain to fall back on": lambda: controllers.ofu(K0, stabilizing=False, state_bound=9),
    "no finite variance": lambda: PLANT.replace(noise="student", noise_freedom=2),
    "leap holds for Gaussian.*laplace": lambda: simulate(
        PLANT.replace(noise="laplace"), controllers.fixed(K0), 10, method="leap"
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        REFUSED[message]()
