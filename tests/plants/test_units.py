"""In natural units, a plant's own units decide nothing."""

import numpy as np
import pytest
import scipy.linalg
from common import LEARNERS, lqr, mostly_slow, problem

import jaxlqr
from jaxlqr import InputError, Plant, ResultWarning, controllers, hints, simulate
from jaxlqr.loop.preflight import units_fault

BASE, _ = problem("not_controllable")
FORCE = np.array([0.3, 1.0, 0.0])
NOISES = {
    "correlated": [[1.0, 0.3, 0.0], [0.3, 0.8, 0.1], [0.0, 0.1, 1.3]],
    "one state quiet": np.diag([0.0, 1.0, 0.5]),
    "one force": np.outer(FORCE, FORCE) + np.diag([0, 0, 0.5]),
}


def rescaled(plant, seed):
    """Return the plant in other units, the factor of its cost, and the map of its gains."""
    scales = 10 ** np.random.default_rng(seed).uniform(-6, 6, plant.n + plant.m + 1)
    x, u, cost = np.split(scales, [plant.n, -1])
    moved = Plant(
        x[:, None] * plant.A / x,
        x[:, None] * plant.B / u,
        cost * plant.Q / np.outer(x, x),
        cost * plant.R / np.outer(u, u),
        noise_cov=plant.covariance * np.outer(x, x),
        x1=x * plant.x1,
    )
    return moved, cost.item(), x, u


def natural(kind, plant, **options):
    return LEARNERS[kind](jaxlqr.plants.timid_gain(plant), warmup=100, units="natural", **options)


@pytest.mark.parametrize("kind", mostly_slow(LEARNERS, "hint_b", "hint_a", "thompson"))
@pytest.mark.exhaustive(but=["certainty_equivalent", "ofu", "structured"])
def test_rescaling_changes_no_seeds_regret(kind):
    for seed, noise in enumerate(2 * list(NOISES.values())):
        plant = BASE.replace(noise_cov=noise, x1=[1.0, -2.0, 0.5])
        moved, cost, *_ = rescaled(plant, seed)
        runs = [simulate(p, natural(kind, p), 2000, 16, times=[2000]) for p in (plant, moved)]
        np.testing.assert_allclose(runs[1].pseudo_regret / cost, runs[0].pseudo_regret, rtol=1e-6)
        assert np.isfinite(runs[0].regret).all()


@pytest.mark.parametrize("kind", mostly_slow(LEARNERS, "hint_b", "hint_a", "thompson"))
def test_where_the_given_units_are_natural_both_give_the_same_numbers(kind):
    plant = BASE.replace(Q=[1, 2, 6], R=3)
    named = {u: natural(kind, plant).replace(units=u) for u in ("given", "natural")}
    regret = simulate(plant, named, 2000, 16, times=[2000]).pseudo_regret
    np.testing.assert_allclose(regret[0], regret[1], rtol=1e-9)


@pytest.mark.slow
def test_a_users_matrices_stay_in_the_users_units():
    plant, found = BASE.replace(noise_cov=NOISES["correlated"], x1=[1.0, -2.0, 0.5]), []
    moved, _, x, u = rescaled(plant, 0)
    for p, bias in (plant, np.full((3, 2), 0.02)), (moved, 0.02 * x[:, None] / u):
        options = {"hint": hints.biased(bias), "prior": (0.9 * p.A, 0 * p.B), "ridge": 50.0}
        found.append(
            run := jaxlqr.trajectory(p, controller := natural("hint_b", p, **options), 300)
        )
    np.testing.assert_allclose(run.B[-1], moved.B + bias, rtol=1e-9)
    np.testing.assert_allclose(run.K[-1], u[:, None] * found[0].K[-1].values / x, rtol=1e-7)
    np.testing.assert_allclose(run.u, found[0].u * u, rtol=1e-6)
    online = jaxlqr.Online(controller, moved.Q, moved.R, noise_cov=moved.noise_cov)
    inputs = [online.step(state, moved.B + bias) for state in run.x.values]
    np.testing.assert_allclose(inputs, run.u, rtol=1e-6)
    np.testing.assert_allclose(online.gain, run.K[-1], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_the_leap_is_free_of_units_too(noise):
    plant = BASE.replace(noise_cov=NOISES[noise], x1=[1.0, -2.0, 0.5])
    moved, cost, *_ = rescaled(plant, 0)
    hint = hints.geometric(0.25, 1.0)
    runs = [
        simulate(p, natural("hint_b", p, hint=hint), 1e9, 16, method="leap") for p in (plant, moved)
    ]
    np.testing.assert_allclose(runs[1].pseudo_regret / cost, runs[0].pseudo_regret, rtol=1e-6)
    assert runs[0].leapt.mean() > 0.99


@pytest.mark.parametrize(("name", "expected"), [("servo_motor", 3.8), ("building", 2.9)])
@pytest.mark.slow
def test_the_physical_plants(shared, name, expected):
    plant = Plant(**{k: v for k, v in shared("physical_plants")[name].items() if k != "about"})
    given = controllers.hint_b(jaxlqr.plants.timid_gain(plant))
    runs = simulate(plant, given.replace(units="natural"), 1e5, 256, times=[1e5])
    assert (runs.status == "ok").all()
    assert runs.pseudo_regret.mean() == pytest.approx(expected, rel=0.05)
    with pytest.warns(ResultWarning, match='units="natural"'):
        simulate(plant, given, 300, 256, times=[300])


def test_no_plant_of_the_catalogue_draws_the_warning():
    for name in jaxlqr.plants.names():
        plant, gain = problem(name)
        assert units_fault(plant, controllers.hint_b(gain)) is None, name


@pytest.mark.slow
def test_the_guard_admits_the_optimal_gain_where_one_state_is_quiet():
    plant = Plant([[1, 0.01], [0, 0.9]], [0, 1], [1e6, 1], 1, noise_cov=[1e-8, 1])
    K = lqr(plant.A, plant.B, plant.Q, plant.R)[1]
    states = scipy.linalg.solve_discrete_lyapunov(plant.A + plant.B @ K, plant.covariance)
    cost = np.sum(states * (plant.Q + K.T @ K))
    assert np.sum(K**2) > 4 * cost / plant.covariance.diagonal().mean()  # σ² would reject it
    with pytest.warns(ResultWarning, match="units"):
        runs = simulate(plant, controllers.known_b(K, ridge=0.0), 1000, 16, times=[1000])
    assert (runs.status == "ok").all()


def test_what_nothing_scales_is_named_and_an_unknown_word_is_refused():
    plant = Plant([[0.5, 0], [1, 0.5]], [1, 0], [1, 0], 1, noise_cov=[1, 0])
    with pytest.warns(ResultWarning, match="gives state 1 a natural unit"):
        simulate(
            plant,
            controllers.known_b([[0.0, 0.0]], ridge=0.0, units="natural"),
            1000,
            16,
            times=[1000],
        )
    with pytest.raises(InputError, match="Did you mean 'natural'"):
        controllers.hint_b(0.0, units="natrual")
    with pytest.raises(InputError, match="noise_cov"):
        jaxlqr.audit(BASE.replace(noise_cov=[1, 2, 3]))
