"""Regret against the reference controller: under the leap, and after the noise has fallen."""

import jax
import numpy as np
import pytest
import xarray as xr
from common import assert_mean_near

import jaxlqr
from jaxlqr import Plant, controllers, plants, simulate

pytestmark = pytest.mark.slow
SCALAR = Plant(0.9, 1, 1, 1)
CART = Plant([[0.95, 0.2], [0, 0.7]], [[0.1], [1.0]], [1, 2], 0.5, noise_cov=[0.01, 1])


def named(K0):
    return {
        "hint": controllers.hint_b(K0),
        "explores": controllers.certainty_equivalent(K0),
        "fixed": controllers.fixed(K0),
    }


@pytest.mark.parametrize(
    ("plant", "change", "K0"),
    [(SCALAR, {"sigma": 1.2}, -0.4), (CART, {"B": [[0.2], [0.8]]}, [[-0.1, -0.2]])],
    ids=["noise", "input"],
)
@pytest.mark.exhaustive(but=["noise"])
def test_leapt_regret_has_the_mean_and_the_scatter_of_stepped_regret(plant, change, K0):
    world = plants.switching([plant, plant.replace(**change)], [50_000])
    step, leap = (
        simulate(world, named(K0), 10**5, 512, seed, [10**5], method).isel(time=0)
        for seed, method in enumerate(["step", "leap"])
    )
    assert leap.leapt.min() > 0.8
    for part in lambda r: r.regret, lambda r: r.pseudo_regret, lambda r: r.regret - r.pseudo_regret:
        for stepped, leapt in zip(part(step).values, part(leap).values, strict=True):
            for moment in lambda v: v, lambda v: np.abs(v - np.median(v)):
                expected = moment(stepped)
                assert_mean_near(moment(leapt), expected.mean(), expected.std() / 512**0.5)


def test_a_run_with_nothing_to_leap_has_the_stepped_numbers():
    world = plants.switching([SCALAR, SCALAR.replace(A=0.5)], [130])
    step, leap = (simulate(world, named(-0.4), 300, 512, method=m) for m in ("step", "leap"))
    xr.testing.assert_allclose(leap, step, rtol=1e-9, atol=1e-9)


def test_the_optimal_controller_has_no_regret_where_its_loop_never_mixes():
    slow = Plant(1 - 1e-9, 1e-9, 1, 1)
    world = plants.switching([slow, slow.replace(sigma=2.0)], [10**8])
    runs = simulate(world, controllers.optimal(), 2e8, 512, times=[2e8], method="leap")
    assert runs.leapt.min() > 0.99 and abs(runs.regret).max() < 1e-9 * 2e8 * runs.optimal_cost


def test_a_leapt_gradient_is_that_of_the_simulated_mean(x64):
    def world(B):
        return plants.switching([SCALAR, SCALAR.replace(B=B)], [5000])

    def mean(B):
        runs = simulate(world(B), controllers.fixed(-0.3), 10**4, 512, times=[10**4], method="leap")
        return runs.pseudo_regret[:4].mean().item()

    value, slope = jax.value_and_grad(
        lambda B: jaxlqr.expected_regret(world(B), controllers.fixed(-0.3), 10**4, 4, method="leap")
    )(0.8)
    assert value == pytest.approx(mean(0.8), rel=1e-9)
    assert slope == pytest.approx((mean(0.8 + 1e-5) - mean(0.8 - 1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("method", ["step", "leap"])
@pytest.mark.parametrize("sigma", [1e-4, 1e-20])
def test_a_state_that_is_left_over_from_more_noise_loses_no_seed(sigma, method):
    world = plants.switching([SCALAR, SCALAR.replace(sigma=sigma)], [700])
    runs = simulate(world, controllers.fixed(-0.3), 2000, 512, times=[2000], method=method)
    assert not runs.reference_lost.any() and (runs.status == "ok").all()
    gap = (1 + 0.3**2) / (1 - 0.6**2) - (0.81 + (0.81**2 + 4) ** 0.5) / 2  # J(K) − J* for σ = 1
    assert_mean_near(runs.regret[:, 0], 699 * gap)


@pytest.mark.parametrize("method", ["step", "leap"])
def test_a_reference_that_switching_makes_unstable_is_lost(method):
    up = Plant([[0, 4], [0, 0]], np.zeros((2, 1)), 1, 1)
    world = plants.switching([up, up.replace(A=up.A.T)] * 8, range(2, 17))
    runs = simulate(world, controllers.fixed([[0, 0]]), 20, 512, times=[20], method=method)
    assert runs.reference_lost.mean() > 0.9 and runs.regret[runs.reference_lost].isnull().all()


def test_a_large_draw_of_students_noise_loses_no_reference():
    heavy = SCALAR.replace(noise="student", noise_freedom=2.1)
    world = plants.switching([heavy, heavy.replace(A=0.8)], [50_000])
    runs = simulate(world, controllers.fixed(-0.3), 10**5, 1024, times=[10**5])
    assert runs.peak_state.max() ** 2 > 2e6 and not runs.reference_lost.any()
