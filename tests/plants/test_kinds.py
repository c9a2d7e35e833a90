"""Other noise, many plants, and plants of physical parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from common import mostly_slow

import jaxlqr
from jaxlqr import InputError, Plant, controllers, plants, simulate
from jaxlqr.plants.laws import NoiseLaw
from jaxlqr.theory.diagnosis import Finding, diagnose_plant

LAWS = {
    ("uniform", None): scipy.stats.uniform(-(3**0.5), 2 * 3**0.5),
    ("laplace", None): scipy.stats.laplace(0, 0.5**0.5),
    ("student", 5.0): scipy.stats.t(5, 0, 0.6**0.5),
}


@pytest.mark.parametrize("law", LAWS)
def test_each_law_is_what_it_says(law):
    z, more = np.random.default_rng(0).normal(size=(2, 50_000))
    assert scipy.stats.kstest(NoiseLaw(*law)(z, lambda: more), LAWS[law].cdf).pvalue > 1e-3


def first_noise(sigma=2.0, **law):
    """Return each seed's |w|/σ at step 1, which is what step 2 costs."""
    plant = Plant(0.0, 1, 1, 1, sigma=sigma, **law)
    runs = simulate(plant, controllers.fixed(0.0), 2, 16_384, times=[2])
    return np.sqrt(np.abs(runs.regret.values[:, 0] / sigma**2 + 2))


@pytest.mark.parametrize("law", mostly_slow(LAWS, ("student", 5.0)))
def test_a_run_meets_that_noise_and_no_other(law):
    sizes = first_noise(noise=law[0], noise_freedom=law[1])
    for other in LAWS[law], scipy.stats.norm:
        fit = scipy.stats.kstest(sizes, lambda size, other=other: 2 * other.cdf(size) - 1)
        assert (fit.pvalue > 1e-3) == (other is LAWS[law])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_own_noise_reaches_runs_and_gradients(x64):
    np.testing.assert_allclose(first_noise(noise=jnp.sign), 1)

    def regret(sigma):
        # With w = ±σ, every seed's regret is exactly −σ²: the last state's cost to go.
        plant = Plant(0.0, 1, 1, 1, sigma=sigma, noise=jnp.sign)
        return jaxlqr.expected_regret(plant, controllers.fixed(0.0), 40, 3)

    np.testing.assert_allclose(jax.value_and_grad(regret)(2.0), (-4, -4))


def test_own_noise_must_have_unit_variance():
    with pytest.raises(InputError, match="variance 4"):
        Plant(0.0, 1, 1, 1, noise=lambda z: 2 * z)


@pytest.mark.slow
def test_each_seed_has_its_own_plant():
    many = plants.random(3, 3, 300, seed=1)
    gains = plants.timid_gain(many)
    np.testing.assert_array_equal(plants.random(3, 3, 5, seed=1).A, many.A[:5])
    runs = simulate(many, controllers.hint_b(gains, units="natural"), 1000, times=[1000])
    for i in 0, 299:
        alone = simulate(
            many[i], controllers.hint_b(gains[i], units="natural"), 1000, 300, times=[1000]
        )
        np.testing.assert_allclose(runs.regret[i], alone.regret[i], rtol=1e-9)
    with pytest.raises(InputError, match="300 plants for 400 seeds"):
        simulate(many, controllers.hint_b(gains), 1000, 400)


def cart(mass=2.0, drag=0.5):
    return Plant.from_continuous([[0, 1], [0, -drag / mass]], [0, 1 / mass], 1, 1, dt=0.5)


def test_the_hold_is_scipys_for_a_singular_A_traced_or_not(x64):
    model = np.array([[0, 1], [0, -0.25]]), np.array([[0], [0.5]]), np.eye(2), np.zeros((2, 1))
    expected = np.hstack(scipy.signal.cont2discrete(model, 0.5)[:2])
    for plant in cart(), jax.jit(cart)(2.0):
        np.testing.assert_allclose(np.hstack([plant.A, plant.B]), expected, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_physical_parameters_gradient_is_a_central_difference_of_a_sweep():
    controller = controllers.hint_b(plants.timid_gain(cart()))
    found = jaxlqr.sensitivity(cart, controller, 1000, 32)
    runs = simulate(
        cart, controller, 1000, 32, times=[1000], sweep={"plant.mass": [1.9999, 2.0001]}
    )
    assert set(found.gradient) == {"plant.mass", "plant.drag"}
    difference = runs.pseudo_regret.diff("plant.mass").mean().item() / 2e-4
    assert found.gradient["plant.mass"] == pytest.approx(difference, rel=1e-4)
    tuned = jaxlqr.tune(cart, controller, {"drag": 0.4}, 1000, 32, steps=3)
    np.testing.assert_allclose(tuned.plant.A, cart(drag=tuned.values["plant.drag"]).A)
    assert tuned.history[-1] < tuned.history[0]


@pytest.mark.slow
def test_a_key_serves_as_a_seed_and_a_hessian_is_refused(x64):
    plant, controller = Plant(0.5, 1, 1, 1), controllers.fixed(0.0)
    by_key, by_number = (simulate(plant, controller, 300, 70, s) for s in (jax.random.key(7), 7))
    np.testing.assert_array_equal(by_key.regret, by_number.regret)
    with pytest.raises(InputError, match="Second derivatives"):
        jax.hessian(lambda a: jaxlqr.expected_regret(plant.replace(A=a), controller, 10, 2))(0.5)


@pytest.mark.parametrize("loss", [0.5, 0.0])
def test_a_long_rod_is_not_taken_for_one_that_cannot_be_stabilized(loss):
    rod = jaxlqr.plants.heated_rod(250, 6, loss=loss)
    assert Finding("stabilizable", "yes") in diagnose_plant(rod)
    assert np.abs(np.linalg.eigvals(rod.A + rod.B @ jaxlqr.plants.timid_gain(rod))).max() < 1
