"""A plant that is measured by outputs, its filter and its optimal controller."""

import functools

import control
import jax
import numpy as np
import pytest
import scipy.linalg
from common import KINDS, ON_OUTPUTS, assert_mean_near
from lqg import DOYLE, SLOW, WIDE, cost_of, cross_of, loop, lqg, noises_of, playing, samples_of

import jaxlqr
from jaxlqr import Compensator, InputError, OutputPlant, controllers, hints, plants, theory
from jaxlqr.loop.setup import make_environment

SHIFT = plants.load("shift_register")
PLANTS = [DOYLE, SLOW, WIDE, SHIFT, plants.sensed_mass_chain(4), plants.sensed_heated_rod(5)]


def assert_close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_matches_scipy(plant):
    best = lqg(plant)
    law = plants.lqg_compensator(plant)
    assert_close(plant.filter.L, best.L)
    assert_close(np.hstack([law.C, law.D]), np.hstack([best.K - best.D @ plant.C, best.D]))
    assert_close(make_environment(plant, controllers.optimal())[0].best.cost, best.cost)
    return law, best


@pytest.mark.parametrize("plant", PLANTS)
def test_the_filter_the_gains_and_the_cost_match_scipy(plant):
    law, best = assert_matches_scipy(plant)
    assert_close(cost_of(plant, law), best.cost, 1e-9)


@pytest.mark.parametrize("plant", [DOYLE, SLOW, WIDE.replace(cross_cov=None)])
def test_kalman_and_the_gain_match_python_control(plant, x64):
    given = plant.C, plant.noise_cov, plant.sensor_cov
    L, P, _ = control.dlqe(plant.A, np.eye(plant.n), *given)
    found = jaxlqr.kalman(plant.A, *given)
    assert found.ok
    assert_close(found.L, L)
    assert_close(found.P, P)
    law = plants.lqg_compensator(plant)
    K = control.dlqr(plant.A, plant.B, plant.C.T @ plant.Q @ plant.C, plant.R)[0]
    assert_close(law.C + law.D @ plant.C, -K)


def test_kalman_is_batched_correlated_and_differentiable(x64):
    def gain(scale):
        return jaxlqr.kalman(
            WIDE.A, WIDE.C, WIDE.noise_cov, scale * WIDE.sensor_cov, WIDE.cross_cov
        ).L

    scales = np.array([1, 1 - 1e-6, 1 + 1e-6])
    expected = [lqg(WIDE.replace(sensor_cov=scale * WIDE.sensor_cov)).L for scale in scales]
    assert_close(gain(scales[:, None, None]), expected)
    assert_close(jax.jacrev(gain)(1.0), (expected[2] - expected[1]) / 2e-6, 1e-7)


def test_kalman_reads_flat_lists_and_flags_a_failure(x64):
    assert_close(jaxlqr.kalman(SLOW.A, [1, 0], 1e-3, 1).L, lqg(SLOW).L)
    assert jaxlqr.kalman(0.5, [1, 2], 1, [1, 3], [0.1, 0.2]).L.shape == (1, 2)
    hidden = jaxlqr.kalman(np.diag([0.5, 2]), [1, 0], 1, 1)
    assert not hidden.ok and np.isnan(hidden.L).all()


def test_the_shift_register_has_the_known_cost():
    assert round(lqg(SHIFT).cost, 6) == 0.375754


def test_a_plant_in_the_form_of_its_own_filter_is_that_filter():
    L, covariance = lqg(WIDE).L, lqg(WIDE).innovation
    noises = {
        "noise_cov": L @ covariance @ L.T,
        "sensor_cov": covariance,
        "cross_cov": L @ covariance,
    }
    same = WIDE.replace(**noises)
    assert_close(same.filter.L, L)
    assert np.isfinite(jaxlqr.trajectory(same, controllers.optimal(), 5).x).all()


def test_continuous_time_is_held_as_scipy_holds_it():
    A, B, *_ = scipy.signal.cont2discrete((np.array([[1, 1], [0, 1]]), np.eye(2)[:, 1:], 0, 0), 0.1)
    assert_close(np.hstack([DOYLE.A, DOYLE.B]), np.hstack([A, B]))


@pytest.mark.parametrize("sensor_cov", [1e-4, 1e-8, 0])
def test_exact_sensors_of_every_state_give_the_costs_of_a_plant(sensor_cov):
    plant = plants.load("laplacian")
    sensed = OutputPlant(plant.A, plant.B, np.eye(3), plant.Q, plant.R, 1, sensor_cov)
    fixed = controllers.fixed(plants.timid_gain(plant))
    own, theirs = (jaxlqr.simulate(each, fixed, 2, 1) for each in (sensed, plant))
    for name in ("optimal_cost", "abort_cost", "suboptimality"):
        assert_close(own[name], theirs[name], 10 * sensor_cov + 1e-10)


@pytest.mark.parametrize("method", ["step", "leap", "scan"])
def test_a_compensator_has_the_regrets_of_a_numpy_loop(method):
    law = plants.timid_gain(WIDE)
    path = jaxlqr.trajectory(WIDE, controllers.fixed(law), 301, index=1)
    inputs, *regrets = loop(WIDE, noises_of(WIDE, path), playing(law))
    runs = jaxlqr.simulate(WIDE, controllers.fixed(law), 300, 2, times=[300], method=method)
    assert_close(path.u[:300], inputs, 1e-9)
    assert_close([runs.regret[1, 0], runs.pseudo_regret[1, 0]], regrets, 1e-9)
    assert_close(runs.suboptimality[1, 0], cost_of(WIDE, law) - lqg(WIDE).cost)
    assert_close(runs.peak_state[1], np.linalg.norm(path.y, axis=1).max())


def test_a_trajectory_has_the_noises_of_its_plant_whatever_its_length():
    path = jaxlqr.trajectory(WIDE, controllers.optimal(), 4000)
    _, w, v = noises_of(WIDE, path)
    both, S = np.hstack([w, v[:-1]]), cross_of(WIDE)
    joint = np.block([[WIDE.noise_cov, S], [S.T, WIDE.sensor_cov]])
    assert_mean_near(both[:, :, None] * both[:, None], joint)
    assert_mean_near(both[1:, :, None] * both[:-1, None], 0 * joint)
    assert_close(jaxlqr.trajectory(WIDE, controllers.optimal(), 20).x, path.x[:20])


def test_the_optimal_controller_has_no_regret_from_the_first_step_to_the_last():
    plant = WIDE.replace(x1=None)
    named = {
        "optimal": controllers.optimal(),
        "given": controllers.fixed(plants.lqg_compensator(plant)),
    }
    runs = jaxlqr.simulate(plant, named, 1e15, 256, times=[1e3, 1e15], method="leap")
    assert_mean_near(runs.pseudo_regret.diff("time")[..., 0].T, 0)  # only the end terms are left
    assert np.abs(runs.pseudo_regret).max() < 50 * lqg(plant).cost
    first = jaxlqr.simulate(plant, controllers.fixed(np.diag([-0.8, 0])), 1, 256).regret[:, 0]
    weight = plant.Q + np.diag([0.64 * plant.R[0, 0], 0])
    assert_mean_near(first + lqg(plant).cost, np.trace(weight @ lqg(plant).innovation))


class Filtering(controllers.Stepwise):
    def start(self, known):
        assert known.covariance is None
        return np.zeros(len(self.K0.A))

    def act(self, state, seen):
        law = self.K0
        return law.C @ state + law.D @ seen.y, law.A @ state + law.B @ seen.y


@pytest.mark.parametrize("kind", [Filtering, controllers.fixed])
def test_limits_clip_the_input_of_a_law_and_of_the_reference(kind):
    law, best = plants.timid_gain(WIDE), lqg(WIDE)
    valve = plants.saturating(WIDE, 0.8)
    noises = noises_of(WIDE, jaxlqr.trajectory(valve, kind(law), 101))
    estimate, e = WIDE.x1, None

    def reference(y, u):
        nonlocal estimate, e
        estimate = estimate if e is None else WIDE.A @ estimate + WIDE.B @ u + best.L @ e
        e = y - WIDE.C @ estimate
        return best.K @ estimate + best.D @ e

    own, theirs = (np.array(loop(WIDE, noises, act, 0.8)[1:]) for act in (playing(law), reference))
    runs = jaxlqr.simulate(valve, kind(law), 100, 1, times=[100])
    assert runs.at_limit > 0
    assert_close([runs.regret.item(), runs.pseudo_regret.item()], own - theirs, 1e-9)


def test_the_guard_sees_only_the_output_and_then_starts_k0_from_rest():
    class Idle(controllers.Stepwise):
        def act(self, state, seen):
            return 0 * seen.u, state

    plant = DOYLE.replace(C=DOYLE.C / 1000, Q=1e6, sensor_cov=1e-5)
    law = plants.timid_gain(plant)
    path = jaxlqr.trajectory(plant, Idle(law, state_bound=1.0), 200)
    first = np.argmax(path.y.values[:, 0] ** 2 > 1)
    assert path.abort_time == first + 1 and np.linalg.norm(path.x[first - 1]) > 100
    act = playing(law)
    assert_close(path.u[first:], [act(y, None) for y in path.y.values[first:]], 1e-9)


def test_a_law_may_ask_about_the_response_but_not_about_b():
    class Asking(controllers.Stepwise):
        block: str = "response"

        def act(self, state, seen):
            shape = (3, 1, 1) if self.block == "response" else (1, 1)
            return seen.ask(hints.exact(), self.block, np.zeros(shape)).ravel()[-1], state

    assert_close(jaxlqr.trajectory(SLOW, Asking(0.0), 2).u[0], samples_of(SLOW, 3)[-1, 0])
    with pytest.raises(InputError, match="state has no basis"):
        jaxlqr.trajectory(SLOW, Asking(0.0, "B"), 2)


@pytest.mark.parametrize("method", ["step", "leap"])
def test_a_compensator_that_does_not_stabilize_warns_and_its_seeds_count_as_diverged(method):
    with pytest.warns(jaxlqr.ResultWarning, match="does not stabilize"):
        runs = jaxlqr.simulate(
            WIDE, controllers.fixed(-plants.timid_gain(WIDE)), 1e4, 2, method=method
        )
    assert (runs.status == "diverged").all() and np.isinf(runs.regret[:, -1]).all()


def test_dynamics_moves_the_hidden_state():
    x = jaxlqr.dynamics(plants.saturating(SLOW, 1), [1, 2], 5, 0)
    np.testing.assert_allclose(x, SLOW.A @ [1, 2] + SLOW.B[:, 0], rtol=1e-6)


def test_industrial_plants_match_scipy_with_two_sensors(shared):
    count = 0
    for given in shared("industrial_plants")["plants"].values():
        if len(given["A"]) <= 12:
            A, B = np.array(given["A"]), np.array(given["B"])
            C = np.random.default_rng(0).normal(size=(2, len(A)))
            make = functools.partial(OutputPlant.from_continuous, dt=0.1)
            plant = (make if given["continuous"] else OutputPlant)(A, B, C, 1, 1)
            law, best = plants.lqg_compensator(plant), lqg(plant)
            assert_close(np.hstack([law.C + law.D @ C, law.D]), np.hstack([best.K, best.D]), 1e-7)
            count += 1
    assert count >= 3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: OutputPlant(np.eye(2), [0, 1], [[1], [0]], 1, 1), "C has shape.*transposed"),
        (
            lambda: OutputPlant(np.eye(2), [0, 1], [1, 0], np.eye(2), 1),
            "1 output, and the cost is yᵀQy",
        ),
        (lambda: OutputPlant(1, 1, 1, 1, 1, 0, 0), "Both noises are zero"),
        (lambda: OutputPlant(1, 1, 1, 1, 1, cross_cov=2), "cross_cov is too large"),
        (lambda: Compensator(np.eye(2), [1, 1, 1], [1, 1]), "compensator's B"),
        (
            lambda: plants.timid_gain(OutputPlant(np.diag([0.5, 1.5]), [1, 1], [1, 0], 1, 1)),
            "not detectable.*at 1.5",
        ),
        (
            lambda: plants.timid_gain(OutputPlant(np.diag([0.5, 1.5]), [1, 0], [1, 1], 1, 1)),
            "not stabilizable.*at 1.5",
        ),
        (
            lambda: plants.timid_gain(OutputPlant(1, 1, 1, 1, 1, noise_cov=0)),
            "No noise moves the mode of A at 1,",
        ),
        (lambda: jaxlqr.simulate(DOYLE, controllers.lqg(0.0, 2), 9), "loop has a mode at 1.105"),
        (
            lambda: jaxlqr.simulate(DOYLE, controllers.lqg(-plants.timid_gain(DOYLE), 2), 9),
            "-K0 is stabilizing",
        ),
        (lambda: jaxlqr.simulate(WIDE, controllers.lqg(0.0, 2), 9), "takes 2 outputs to 2 inputs"),
        (
            lambda: jaxlqr.simulate(SLOW, controllers.lqg(0.0, 2), 9, precision="float32"),
            "needs float64",
        ),
        (lambda: controllers.fixed(control.ss(0.5, 1, 1, 0, 1)), "Give jaxlqr.Compensator"),
        (
            lambda: plants.timid_gain(
                OutputPlant([[0.9, 0.2], [0, 0.7]], [0, 1], np.eye(2), 1, 1, [0, 1], 0)
            ),
            "no noise at all",
        ),
        (
            lambda: jaxlqr.simulate(WIDE, controllers.fixed([[1, 2]]), 9),
            "takes 2 outputs to 2 inputs",
        ),
        (lambda: controllers.lqg(0.0, 40), "order is 40"),
        (lambda: plants.disturbed(SLOW, 1.0), "disturbed plant needs a measured state"),
        (
            lambda: plants.tracking(plants.saturating(SLOW, 1), 1.0),
            "tracking plant needs a measured state",
        ),
        (lambda: plants.nonlinear(lambda x, u: x, SLOW), "nonlinear plant needs a measured state"),
        (lambda: plants.switching([SLOW, SLOW], [5]), "switching plant needs a measured state"),
        (lambda: plants.varying(lambda t: SLOW).n, "changes needs a measured state"),
        (lambda: plants.Plants((SLOW, SLOW.linear)), "differ in what is measured"),
        (lambda: theory.least_regret(SLOW), "least_regret needs a measured state"),
        (lambda: jaxlqr.abort_risk(SLOW, controllers.lqg(0.0, 2), 100), "needs a measured state"),
        (lambda: theory.samples_needed(plants.load("uav")), "needs a plain OutputPlant"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("fixed", "optimal")])
def test_every_other_learner_refuses_outputs_and_points_to_the_two(kind):
    with pytest.raises(InputError, match=r"controllers\.lqg or controllers\.hint_response"):
        jaxlqr.simulate(SLOW, KINDS[kind](np.array([[-0.01]])), 100, 1)
    if kind not in ("hint_entries", "structured"):
        with pytest.raises(InputError, match="no Compensator"):
            KINDS[kind](plants.timid_gain(SLOW))


@pytest.mark.parametrize("kind", ON_OUTPUTS)
def test_the_two_and_a_compensator_refuse_a_measured_state(kind):
    plant = jaxlqr.Plant(0.5, 1, 1, 1)
    for controller in (ON_OUTPUTS[kind](0.0, 1), controllers.fixed(Compensator(0, 1, 0.1))):
        with pytest.raises(InputError, match="needs an OutputPlant"):
            jaxlqr.simulate(plant, controller, 100, 1)
