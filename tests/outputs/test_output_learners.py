"""`lqg` and `hint_response`: their fit, their runs against NumPy, and the rates of their regret."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from common import assert_mean_near
from lqg import DOYLE, SLOW, WIDE, loop, lqg, noises_of, samples_of

import jaxlqr
from jaxlqr import InputError, ResultWarning, controllers, hints, plants, theory
from jaxlqr.engines.stepping import blocks
from jaxlqr.engines.stepping.loop import ClosedLoop
from jaxlqr.predictors import bank as banks

K0 = plants.timid_gain(DOYLE)
HINTED = controllers.hint_response(K0, order=2, samples=2)
PLAIN = controllers.lqg(K0, order=2)
TIMES = [200 * 4**k - 1 for k in (3, 4, 10, 16)]  # the ends of epochs


def leap(plant, controller, seeds=32):
    return jaxlqr.simulate(plant, controller, TIMES[-1], seeds, times=TIMES, method="leap")


def exponent(runs):
    """Return the growth of what the last six epochs add, over what the six before them do."""
    early, late = np.diff(runs.pseudo_regret.mean("seed").values[-3:])
    return np.log(late / early) / np.log(TIMES[-1] / TIMES[-2])


def test_a_bank_is_orthonormal_and_holds_a_slow_filter_exactly(x64):
    poles = [0.999, 0.995, 0.99, 0.98 + 0.05j, 0.98 - 0.05j, -0.5]
    F = scipy.linalg.block_diag(*poles[:3], [[0.98, 0.05], [-0.05, 0.98]], poles[-1])
    bank = jax.jit(lambda F: banks.empty(6, 1, 1, F))(F)
    A, B = np.asarray(bank.A), np.asarray(bank.B)
    np.testing.assert_allclose(A @ A.T + np.outer(B, B), np.eye(24), atol=1e-12)
    powers = np.asarray(jax.jit(banks.expansion)(F, bank))
    for k in (0, 7, 3000):
        found = powers @ np.linalg.matrix_power(A, k) @ B
        np.testing.assert_allclose(found, np.linalg.matrix_power(F, k), atol=1e-9)


@pytest.mark.parametrize(("start", "bound"), [(1, np.inf), (6, np.inf), (3, 60.0)])
def test_strides_give_the_sums_and_the_trip_of_single_steps(start, bound, x64):
    generator = np.random.default_rng(0)
    F, G = generator.normal(size=(20, 20)) / 6, generator.normal(size=(20, 2))
    parts = F, G, np.ones(20), np.array([1, 2], "uint32"), start, 5001, bound, [True], [True]
    given = ClosedLoop(*(jnp.asarray(part)[..., None] for part in parts))
    style = blocks.Style(width=1, lean=True)
    found, expected = (
        jax.jit(step, static_argnames="style")(given, style=style)
        for step in (blocks._step, blocks._step_blocks)
    )
    assert found[1].steps == expected[1].steps and (64 < found[1].steps < 5001) == (bound < np.inf)
    for own, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, theirs, rtol=1e-10, atol=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["hinted"])
@pytest.mark.parametrize(
    ("plant", "controller", "limit"),
    [
        (DOYLE, HINTED, np.inf),
        (DOYLE, PLAIN, np.inf),
        (WIDE, controllers.hint_response(plants.timid_gain(WIDE), 3, doubt=0.25), np.inf),
        (SLOW, controllers.lqg(0.0, 2), 0.05),
    ],
    ids=["hinted", "plain", "wide", "limited"],
)
def test_a_numpy_loop_around_online_has_the_regrets_of_a_run(plant, controller, limit, tmp_path):
    world = plant if limit == np.inf else plants.saturating(plant, limit)
    path = jaxlqr.trajectory(world, controller, 7001)
    online = jaxlqr.Online(controller, plant.Q, plant.R)
    hint = samples_of(plant, 2)

    def act(y, u):
        nonlocal online
        if online.time == 1000:
            online.save(tmp_path / "state.npz")
            online = jaxlqr.Online.load(tmp_path / "state.npz")
        return online.step(y, hint if online.needs_hint else None, applied=u)

    inputs, *regrets = loop(plant, noises_of(plant, path), act, limit)
    assert 0 < online.leaving_time < 7000 and online.gain.shape == (plant.m, plant.p)
    np.testing.assert_allclose(path.u[:7000], inputs, rtol=0, atol=1e-9 * np.abs(inputs).max())
    if limit == np.inf:
        runs = jaxlqr.simulate(plant, controller, 7000, 32, times=[7000])
        np.testing.assert_allclose([runs.regret[0, 0], runs.pseudo_regret[0, 0]], regrets, 1e-9)


@pytest.mark.slow
def test_the_fit_is_that_of_least_prediction_error_and_its_estimate_is_carried_over():
    plant = plants.sensed_mass_chain(1, sensor_cov=0.1)
    online = jaxlqr.Online(controllers.lqg(0.0, 2, warmup=20_000, start="fixed"), 1, 1)
    generator, x, data = np.random.default_rng(0), np.zeros(2), []
    for w in generator.normal(size=(20_000, 3)):
        y = plant.C @ x + 0.1**0.5 * w[2]
        data.append([y.item(), online.step(y).item()])
        x = plant.A @ x + plant.B[:, 0] * data[-1][1] + w[:2]
    y, u = np.array(data).T

    def residuals(polynomials):
        own, by_y, by_u = (np.r_[k == 0, row] for k, row in enumerate(polynomials.reshape(3, 2)))
        return y - scipy.signal.lfilter(by_y, own, y) - scipy.signal.lfilter(by_u, own, u)

    def polynomials_of(F, L, B, C):
        (by_y, own), (by_u, _) = (scipy.signal.ss2tf(F, G, C, 0) for G in (L, B))
        return np.r_[own[1:], by_y[0, 1:], by_u[0, 1:]]

    L = lqg(plant).L
    best = scipy.optimize.least_squares(
        residuals, polynomials_of(plant.A - L @ plant.C, L, plant.B, plant.C)
    )
    A, B = online.model
    C = np.linalg.lstsq(A[1:].T, A[:1].T)[0].T
    own = residuals(polynomials_of(A[1:, 1:], A[1:, :1], B[1:], C))
    assert 0 <= (own @ own / (2 * best.cost) - 1) * len(y) < 1  # a χ², where the truth has about 6

    estimate = np.zeros(2)
    for pair in data[:-1]:
        estimate = A[1:] @ np.r_[pair[0], estimate] + B[1:, 0] * pair[1]
    assert online.leaving_time == 20_000
    np.testing.assert_allclose(
        online._state.agent.policy.memory.state, estimate, atol=1e-4 * np.linalg.norm(estimate)
    )


@pytest.mark.slow
def test_regret_grows_as_log_t_with_enough_samples_and_adds_the_sharp_constant():
    runs = leap(DOYLE, HINTED, 128)
    assert (runs.status == "ok").all() and runs.trips.sum() <= 2 and exponent(runs) < 0.1
    added = runs.pseudo_regret.diff("time")[:, -1] / 6
    assert_mean_near(added, theory.sharp_constant(DOYLE).per_epoch)


@pytest.mark.slow
def test_regret_grows_as_root_t_with_no_hint_or_too_few_samples():
    assert abs(exponent(leap(DOYLE, PLAIN)) - 0.5) < 0.03
    with pytest.warns(ResultWarning, match="too few samples.*√T.*samples=2"):
        assert abs(exponent(leap(DOYLE, HINTED.replace(samples=1))) - 0.5) < 0.03
    assert not theory.sharp_constant(DOYLE, samples=1).logarithmic


@pytest.mark.slow
def test_the_leap_agrees_with_stepping():
    plant, times = DOYLE, [1e5, 3e5, 2e6]
    stepped, leapt = (
        jaxlqr.simulate(plant, HINTED, 2e6, 128, seed, times, method)
        for seed, method in enumerate(["step", "leap"])
    )
    assert leapt.leapt.min() > 0.9
    for name in ("suboptimality", "model_error"):
        theirs = np.log(stepped[name].values)
        assert_mean_near(np.log(leapt[name]), theirs.mean(0), theirs.std(0) / 128**0.5)
    late = leapt.isel(time=-1) - leapt.isel(time=0)[["regret", "pseudo_regret"]]
    assert_mean_near(late.regret - late.pseudo_regret, 0)


def test_a_delay_needs_more_samples_than_the_rank_of_c_and_ca_suggests():
    """The shift register's filter never moves x̂₂, so its loop hides what A does to that."""
    plant = plants.load("shift_register")
    best = lqg(plant)
    assert np.linalg.matrix_rank(np.vstack([plant.C, plant.C @ plant.A])) == 2
    law = plants.lqg_compensator(plant)

    def seen(theta):
        """Return two samples, and the response of y to e under the true optimal controller."""
        A, B, L = theta[:4].reshape(2, 2), theta[4:6, None], theta[6:, None]
        F = np.block([[A + B @ law.D @ plant.C, B @ law.C], [law.B @ plant.C, law.A]])
        pushed = np.vstack([L + B @ law.D, law.B])
        closed = [plant.C @ (np.linalg.matrix_power(F, k) @ pushed)[:2] for k in range(8)]
        return np.ravel([plant.C @ B, plant.C @ A @ B, *closed])

    theta = np.r_[plant.A.ravel(), plant.B.ravel(), best.L.ravel()]
    slopes = np.array([(seen(theta + h) - seen(theta - h)) / 2e-5 for h in 1e-5 * np.eye(8)])
    assert np.linalg.matrix_rank(slopes, 1e-7) == 5  # of the 6 that no change of basis gives
    assert theory.samples_needed(plant) == 3
    assert [theory.sharp_constant(plant, samples=k).logarithmic for k in (2, 3)] == [False, True]


def test_the_samples_needed_do_not_depend_on_units_or_on_idle_states():
    scale = np.diag([1e-4, 1, 1e3])
    inverse = np.linalg.inv(scale)
    moved = jaxlqr.OutputPlant(
        scale @ WIDE.A @ inverse, scale @ WIDE.B, WIDE.C @ inverse, WIDE.Q, WIDE.R,
        scale @ WIDE.noise_cov @ scale, WIDE.sensor_cov, cross_cov=scale @ WIDE.cross_cov,
    )  # fmt: skip
    idle = jaxlqr.OutputPlant(np.diag([0.9, 0.5]), [1, 1], [1, 0], 1, 1)
    found = [theory.samples_needed(p) for p in (WIDE, moved, idle, plants.sensed_mass_chain(4))]
    assert found == [2, 2, 1, 8]


@pytest.mark.slow
def test_doubt_drops_a_wrong_hint_and_keeps_a_right_one():
    doubting = HINTED.replace(doubt=0.25, hint=hints.biased(0.0))
    sweep = {"controller.hint.bias": [0.0, 0.01]}
    runs = jaxlqr.simulate(DOYLE, doubting, TIMES[-1], 32, times=TIMES, method="leap", sweep=sweep)
    right, wrong = (runs.isel({"controller.hint.bias": k}) for k in range(2))
    assert not right.hint_rejected.any() and wrong.hint_rejected.all()
    assert exponent(right) < 0.3 and exponent(wrong) < 0.55


@pytest.mark.slow
@pytest.mark.exhaustive(but=["1"])
@pytest.mark.parametrize("order", [1, 4])
def test_a_low_order_is_reported_and_a_high_one_does_no_harm(order, recwarn):
    runs = leap(SLOW, controllers.lqg(0.0, order))
    jaxlqr.summarize(runs)
    said = " ".join(str(warning.message) for warning in recwarn)
    assert np.isfinite(runs.pseudo_regret).all()
    assert (runs.order_too_low == (order < 2)).all()
    assert ("order 1 is too low" in said) == ("residuals of 32 of 32" in said) == (order < 2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_units_and_the_basis_of_the_plant_do_not_matter():
    T, y, u = np.array([[1e3, 2], [-5, 1e-2]]), 1e-5, 1e4
    inverse = np.linalg.inv(T)
    moved = jaxlqr.OutputPlant(
        T @ DOYLE.A @ inverse, T @ DOYLE.B / u, y * DOYLE.C @ inverse, 1 / y**2, 1 / u**2,
        T @ DOYLE.noise_cov @ T.T, y**2 * DOYLE.sensor_cov,
    )  # fmt: skip
    law = jaxlqr.Compensator(K0.A, K0.B / y, u * K0.C, u * K0.D / y)
    own, theirs = (
        jaxlqr.simulate(*pair, 1e4, 32)
        for pair in ((moved, HINTED.replace(K0=law)), (DOYLE, HINTED))
    )
    np.testing.assert_allclose(own.pseudo_regret[:, -1], theirs.pseudo_regret[:, -1], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["fixed-leap"])
@pytest.mark.parametrize("method", ["step", "leap"])
@pytest.mark.parametrize("kind", ["fixed", "hint_response"])
def test_a_gradient_is_the_slope_of_a_seeds_regret(kind, method, x64):
    plant = jaxlqr.OutputPlant(0.9, 1, 1, 1, 1)
    law = jaxlqr.Compensator(0.3, 0.5, -0.2, -0.1)
    controller = controllers.fixed(law) if kind == "fixed" else controllers.hint_response(law, 1)
    horizon = 3000 if method == "step" else 10**7

    def regret(values):
        moved = plant.replace(A=values[0], sensor_cov=values[1])
        own = controller.replace(K0=law.replace(D=values[2]))
        found = jaxlqr.rollout(
            moved, own, jax.random.key(0), horizon, times=[horizon], method=method
        )
        return found.pseudo_regret[0]

    values, both = jnp.array([0.9, 1.0, -0.1]), jax.jit(jax.value_and_grad(regret))
    # A leaping learner's regret is rounded at 1e-6, which a difference over h magnifies by 1/h.
    h, error = (1e-4, 1e-2) if (kind, method) == ("hint_response", "leap") else (1e-6, 1e-5)
    slopes = [(both(values + step)[0] - both(values - step)[0]) / (2 * h) for step in h * np.eye(3)]
    np.testing.assert_allclose(both(values)[1], slopes, atol=error * np.linalg.norm(slopes))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["step", "leap"])
def test_it_lowers_for_cuda_with_no_call_to_the_host(method, x64):
    def regret(plant, controller):
        return jaxlqr.expected_regret(plant, controller, 10**5, seeds=8, method=method)

    text = jax.export.export(jax.jit(regret), platforms=["cuda"])(DOYLE, HINTED).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack|python)", text)


@pytest.mark.slow
def test_the_start_is_gentle_however_cheap_the_input_is():
    plant = jaxlqr.OutputPlant([[1.2, 1], [-0.35, 0]], [1, 0.5], [1, 0], 1, 1)
    law = jaxlqr.Compensator(np.zeros((2, 2)), [0, 0], [0, 0])
    named = {"idle": controllers.fixed(law), "learning": controllers.lqg(law, 2)}
    sweep = {"plant.R": [1, 1e-4, 1e-8]}
    runs = jaxlqr.simulate(plant, named, 400, 32, times=[400], sweep=sweep, summary_only=True)
    idle, learning = (runs.regret_mean[..., 0] + 400 * runs.optimal_cost).values
    assert (learning < 20 * idle).all() and len(jaxlqr.summarize(runs)) == 6


@pytest.mark.slow
def test_a_hint_that_is_no_number_fails_the_seed():
    learner = HINTED.replace(hint=lambda query: query.truth * jnp.where(query.epoch > 2, np.nan, 1))
    runs = jaxlqr.simulate(DOYLE, learner, 1000, 32, times=[700, 1000])
    assert (runs.status == "failed").all() and np.isfinite(runs.regret[:, 0]).all()


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("sensor_cov", [1e-7, 1e-9, 1e-12])
def test_an_output_that_is_predicted_almost_exactly_does_no_harm(sensor_cov):
    plant = jaxlqr.OutputPlant([[0.9, 0.2], [0, 0.7]], [0, 1], np.eye(2), 1, 1, [0, 1], sensor_cov)
    runs = leap(plant, controllers.lqg(plants.timid_gain(plant), 2))
    assert not runs.order_too_low.any() and abs(exponent(runs) - 0.5) < 0.03
    assert theory.sharp_constant(plant, samples=2).logarithmic


@pytest.mark.slow
def test_a_hint_that_the_data_deny_is_not_played_and_does_not_blame_the_order():
    runs = leap(DOYLE, HINTED.replace(hint=hints.biased(0.1)))
    assert runs.hint_rejected.all() and not runs.order_too_low.any() and runs.trips.sum() <= 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_sensitivity_of_a_learner_is_the_slope_of_its_mean_regret():
    plant, learner = jaxlqr.OutputPlant(0.9, 1, 1, 1, 1), controllers.hint_response(-0.1, 1)
    found = jaxlqr.sensitivity(plant, learner, 3000, 1024, parameters=["plant.A"]).table.iloc[0]
    runs = jaxlqr.simulate(plant, learner, 3000, 2048, 1, [3000], sweep={"plant.A": [0.89, 0.91]})
    slopes = runs.pseudo_regret.diff("plant.A").values.ravel() / 0.02
    assert_mean_near(slopes, found.gradient, found.stderr)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_path_for_an_accelerator_gives_the_same_run():
    own = jaxlqr.simulate(DOYLE, HINTED, 5000, 8).pseudo_regret
    with mock.patch("jax.default_backend", lambda: "gpu"):
        wide = jaxlqr.simulate(DOYLE, HINTED, 5000, 8).pseudo_regret
    np.testing.assert_allclose(wide, own, rtol=1e-7)
    assert (wide != own).any()


@pytest.mark.slow
def test_a_cost_that_drifts_up_by_itself_does_not_stall_the_start():
    """Under this K0 the output wanders for hundreds of steps before it has its usual size."""
    plant = jaxlqr.OutputPlant([[0.998, 0.1], [0, 0.9]], [0, 1], [1, 0], 1, 1, 1, 0.01)
    law = jaxlqr.Compensator(np.zeros((2, 2)), [0, 0], [0, 0])
    runs = jaxlqr.simulate(plant, controllers.lqg(law, 2), 4e6, 64, times=[4e6], method="leap")
    assert (runs.leaving_time > 0).all()


def test_online_is_told_nothing_about_the_noise():
    with pytest.raises(InputError, match="told only Q and R"):
        jaxlqr.Online(PLAIN, 1, 1, sigma=2)
