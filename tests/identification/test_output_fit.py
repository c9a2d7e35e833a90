"""The fit of a log of outputs: against scipy, the plants that made the logs, and real rigs."""

import itertools

import logged
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
from common import assert_mean_near
from logged import closed_loop, fitted, looped, step_response
from rigs import quietly

import jaxlqr
from jaxlqr import InputError, ResultWarning
from jaxlqr.predictors.logged import search

SLOW = tuple(map(np.array, ([[0.98, 0.05], [0, 0.9]], [[0], [0.2]], [[1, 0]], [[0.15], [0.02]])))
UNSTABLE = tuple(map(np.array, ([[1.1, 0.2], [0, 0.7]], [[0], [1]], [[1, 0]], [[0.9], [0.1]])))
EXAMPLE = logged.A, logged.B, logged.C


def late(steps):
    A = np.eye(steps + 1, k=1)
    A[0, 0], eye = 0.9, np.eye(steps + 1)
    return A, eye[:, -1:], eye[:1], 0.5 * eye[:, :1]


def made(plant=SLOW, seed=0, rows=2000, gain=0.0, noise=0.3, hold=1, size=1.0):
    r, e = np.random.default_rng(seed).normal(size=(2, rows, 1))
    return looped(plant, gain, size * np.repeat(r, hold, axis=0)[:rows], noise * e)


def with_holes(y, u, seed, share=0.03):
    return np.where(np.random.default_rng(seed).random((len(y), 1)) < share, np.nan, y), u


def errors(fit, plant, steps=30):
    """Return the step response's errors, in standard errors."""
    value, _, high = fit.step_response(steps)
    return 1.96 * (value - step_response(*plant[:3], steps)) / (high - value)


def assert_calibrated(z):
    """Each row is of one log. The errors are centred, and 95% lie within their intervals."""
    z = np.reshape(z, (len(z), -1))
    assert (np.abs(z.mean(0)) < 4 / np.sqrt(len(z))).all()
    assert abs((np.abs(z) < 1.96).mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / len(z))


def test_it_is_the_prediction_error_fit_that_scipy_finds():
    y, u = (part[:, 0] for part in made(rows=4000, gain=-1.0))

    def missed(theta):
        a, b, c = np.r_[1, theta[:2]], np.r_[0, theta[2:4]], np.r_[1, theta[4:6]]
        pushed = scipy.signal.lfilter(a, 1, y) - scipy.signal.lfilter(b, 1, u) - theta[6]
        return scipy.signal.lfilter([1], c, pushed, zi=theta[7:])[0]

    A, _, C, L = SLOW
    start = np.r_[np.poly(A)[1:], 0, 0.01, np.poly(A - L @ C)[1:], 0, 0, 0]
    best = scipy.optimize.least_squares(missed, start, x_scale="jac")
    fit = fitted((y, u), 2)
    poles = np.sort(np.roots(np.r_[1, best.x[:2]]))[::-1]
    assert (np.abs(fit.poles - poles) < 0.2 * fit.poles_stderr.real).all()
    variance = np.mean(best.fun**2)
    assert fit.plant.sensor_cov.item() == pytest.approx(variance, rel=0.005)
    value, _, high = (part.item() for part in fit.step_response(1))
    stderr = np.sqrt(variance * np.linalg.inv(best.jac.T @ best.jac)[2, 2])
    assert value == pytest.approx(best.x[2], abs=0.2 * stderr)
    assert high - value == pytest.approx(1.96 * stderr, rel=0.02)


def test_under_feedback_the_order_is_found_and_the_errors_hold():
    fits = [fitted(closed_loop(seed)) for seed in range(40)]
    assert np.mean([fit.order == 4 for fit in fits]) >= 0.9
    assert_calibrated([errors(fit, EXAMPLE) for fit in fits])
    z = []
    for fit, pole in itertools.product(fits, [0.67 + 0.67j, -0.67 + 0.67j]):
        k = np.abs(fit.poles - pole).argmin()
        miss, stderr = fit.poles[k] - pole, fit.poles_stderr[k]
        z += [miss.real / stderr.real, miss.imag / stderr.imag]
    assert_calibrated(np.reshape(z, (len(fits), 4)))
    assert sum(bool(fit.notes) for fit in fits) <= 3
    plant = fits[0].plant
    truth = jaxlqr.OutputPlant(
        *EXAMPLE, 1, 1, 0.49 * logged.L @ logged.L.T, 0.49, cross_cov=0.49 * logged.L
    )
    ours, theirs = (np.poly(one.A - one.filter.L @ one.C) for one in (plant, truth))
    np.testing.assert_allclose(ours, theirs, atol=0.05)
    np.testing.assert_allclose(plant.filter.covariance, 0.49 * np.eye(2), atol=0.04)


KINDS = {
    "unstable": (UNSTABLE, lambda seed: made(UNSTABLE, seed, gain=-0.5)),
    "holes": (SLOW, lambda seed: with_holes(*made(seed=seed, hold=30), seed)),
    "holes under feedback": (SLOW, lambda seed: with_holes(*made(seed=seed, gain=-1.0), seed)),
    "short runs": (SLOW, lambda seed: [made(seed=[seed, k], rows=60) for k in range(40)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_neither_gaps_nor_instability_bias_it(kind):
    plant, make = KINDS[kind]
    fits = [fitted(make(seed), 2) for seed in range(16)]
    assert_calibrated([errors(fit, plant) for fit in fits])
    assert sum(not (fit.white and fit.converged) for fit in fits) <= 2


@pytest.mark.parametrize(("steps", "hold", "noise"), [(8, 1, 0.3), (5, 100, 0.01), (20, 1, 0.3)])
def test_a_delay_is_found_and_blamed_on_no_step(steps, hold, noise):
    fit = fitted(made(late(steps), noise=noise, hold=hold))
    assert (fit.order, fit.delays, len(fit.outliers)) == (steps + 1, {"u1": steps}, 0)
    assert np.abs(errors(fit, late(steps))).max() < 4


@pytest.mark.parametrize(("rows", "steps", "width"), [(100, 5, 100), (150, 8, 30), (1000, 2, 1)])
def test_a_late_answer_to_a_rare_move_is_no_fault(rows, steps, width):
    u = ((np.arange(rows) >= 20) & (np.arange(rows) < 20 + width))[:, None] * 1.0
    e = 0.005 * np.random.default_rng(0).normal(size=u.shape)
    fit = fitted(looped(late(steps), 0.0, u, e))
    assert fit.outliers.empty
    assert fit.step_response(60)[0][-1].item() == pytest.approx(10, rel=0.03)


def test_a_short_log_gets_a_high_order_if_much_is_left():
    assert fitted(made(late(7), rows=300, noise=0.01)).order == 8


def test_data_with_no_noise_give_the_plant_itself():
    fit = fitted(made(noise=0.0))
    assert (fit.order, fit.notes) == (2, ())
    np.testing.assert_allclose(fit.step_response(50)[0], step_response(*SLOW[:3], 50), atol=1e-8)


def test_units_and_offsets_only_rescale_it():
    y, u = closed_loop(0, 1500)
    of_y, of_u = np.array([1e-7, 1e5]), np.array([1e4, 1e-3])
    plain, scaled = fitted((y, u)), fitted(((y + 300) * of_y, (u - 40) * of_u))
    expected = plain.step_response(20)[2] * of_y[:, None] / of_u
    np.testing.assert_allclose(scaled.step_response(20)[2], expected, rtol=1e-6)
    plant, point = scaled.plant, scaled.operating_point
    plant.check()
    gain = logged.C @ np.linalg.solve(np.eye(4) - logged.A, logged.B)
    np.testing.assert_allclose(point.y / of_y - 300, gain @ (point.u / of_u + 40), atol=0.2)


def test_the_held_out_fit_is_a_plain_free_run_of_a_model_that_has_not_seen_it():
    y, u = made(rows=3001, noise=0.1)
    first = fitted((y[:2001], u[:2001]), 2)
    A, B, C, L = first.plant.A, first.plant.B, first.plant.C, first.plant.filter.L
    x, missed = np.zeros(2), []
    for t, (now, push) in enumerate(
        zip(y - first.operating_point.y, u - first.operating_point.u, strict=True)
    ):
        missed.append(now - C @ x)
        x = A @ x + B @ push + L @ missed[-1] * (t <= 2000)
    score = 100 * (1 - np.linalg.norm(missed[2001:]) / np.linalg.norm(y[2001:] - y[2001:].mean()))
    assert fitted((y, u), 2).held_out.free_run.item() == pytest.approx(score, abs=0.2)
    assert first.validate((y[2001:], u[2001:])).free_run.item() == pytest.approx(score, abs=2)
    y[2001:] *= 3
    assert "as much on the rest" in " ".join(fitted((y, u), 2).notes)


@pytest.mark.parametrize("hold", [1, 150], ids=["straight", "curved"])
def test_draws_scatter_as_the_band_says(hold):
    fit = fitted(made(rows=900, noise=0.1, hold=hold), 2)
    drawn = fit.draw(100)
    z = np.array([errors(fit, (one.A, one.B, one.C), 100)[[0, 10, 99], 0, 0] for one in drawn])
    for column in z.T:
        assert_mean_near(column, 0)
        assert_mean_near(column**2, 1)
    np.testing.assert_array_equal(fit.draw(3)[2].A, drawn[2].A)


def test_it_converts_to_python_control():
    import control

    y, u = made()
    table = pd.DataFrame({"time": 0.5 * np.arange(len(y)), "a.b": y[:, 0], "volts": u[:, 0]})
    fit = jaxlqr.identify(jaxlqr.read_log(table, outputs="a.b", inputs="volts")).fit
    system = fit.to_control()
    assert (system.dt, system.input_labels, system.output_labels) == (0.5, ["volts"], ["a_b"])
    theirs = control.step_response(system, 0.5 * np.arange(21)).outputs[1:]
    np.testing.assert_allclose(theirs, fit.step_response(20)[0].ravel(), atol=1e-12)
    response = control.forced_response(system, U=u[:, 0])
    again = jaxlqr.identify(jaxlqr.read_log(response, outputs=True)).fit
    np.testing.assert_allclose(again.poles, fit.poles, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "rows", "value"),
    [
        (0, [700], -127),
        (0, [0], 1e300),
        (0, range(700, 720), -999),
        (1, [700], -999),
        (0, [700], 4),
    ],
)
def test_a_false_reading_is_named_and_left_out(column, rows, value):
    both = np.hstack(made(noise=0.03))
    both[list(rows), column] = value
    fit = fitted((both[:, 0], both[:, 1]))
    assert fit.outliers.row[0] == rows[0] and len(fit.outliers) < len(rows) + 10
    assert f"reads {value:.6g}" in fit.notes[0] and fit.order == 2
    assert np.abs(errors(fit, SLOW)).max() < 4


def under_pi(rows=3000):
    A, B, C, L = SLOW
    x, total, found = np.zeros(2), 0.0, []
    for e in np.random.default_rng(0).normal(size=rows):
        y = C @ x + e
        total += y
        found.append([*y, *(u := -0.5 * y - 0.01 * total)])
        x = A @ x + B @ u + L @ [e]
    return np.transpose(found)


@pytest.mark.parametrize(
    ("log", "words"),
    [
        (lambda: made(gain=-1.0, size=0.0), "only followed .* random signal added"),
        (lambda: tuple(under_pi()), "only followed .* random signal added"),
        (lambda: tuple(under_pi().round(2)), "only followed .* random signal added"),
        (lambda: tuple(np.round(made(gain=-5.0, size=0.0, noise=0.2), 2)), "only followed"),
        (lambda: made(size=0.0), "never moved.* Log again while it moves"),
    ],
)
def test_an_input_with_no_motion_of_its_own_gets_no_model(log, words):
    with pytest.warns(ResultWarning) as caught:
        plant = jaxlqr.identify(jaxlqr.read_log(log(), outputs=True))
    assert pd.Series([str(one.message) for one in caught]).str.contains(words).any()
    assert plant.fit.unknown_inputs == ("u1",) and not plant.B.any()
    assert np.isinf(plant.fit.step_response(3)[2]).all()


def test_a_poor_fit_is_never_handed_over_in_silence(monkeypatch):
    steps, u = np.random.default_rng(0).normal(size=(2, 2000))
    for log, order, words in [
        ((steps.cumsum(), u), None, "no better than its last sample"),
        ((steps, u), None, "no better than its mean"),
        (looped(SLOW, 0.0, np.sin(0.2 * np.arange(2000))[:, None], steps[:, None]), 2, "1 sine"),
        (made(late(3), rows=52, noise=0.01), None, "3 is the highest order that is tried"),
        (closed_loop(0), 2, "not white .* order may be too low"),
        ((made()[0][1:] + made()[1][1:], made()[1][1:]), None, "outputs of its own row"),
    ]:
        with pytest.warns(ResultWarning) as caught:
            jaxlqr.identify(jaxlqr.read_log(log, outputs=True), order=order)
        assert pd.Series([str(one.message) for one in caught]).str.contains(words).any(), words
    monkeypatch.setattr(search, "_ITERATIONS", 0)
    with pytest.warns(ResultWarning, match="did not converge"):
        assert not jaxlqr.identify(made(), order=2).fit.converged


def test_too_few_rows_are_refused_with_the_number_that_is_enough():
    y, u = made()
    with pytest.raises(InputError, match=r"order 3: that needs 49 in a row.* lower the order to 2"):
        jaxlqr.identify((y[:48], u[:48]), order=3)
    assert quietly(jaxlqr.identify, (y[:49], u[:49]), order=3).n == 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda y, u: jaxlqr.identify((y, u), order=0), "order must be"),
        (lambda y, u: jaxlqr.identify((y, u), order=2, S=0.1), "S needs a measured state"),
        (lambda y, u: jaxlqr.identify((y, u), Q=[1, 2], order=2), "Q"),
        (lambda y, u: fitted((np.c_[y, 2 * y], u)), "y2 is a combination"),
        (lambda y, u: fitted((0 * y, u)), "y1 never moved"),
        (lambda y, u: fitted((y[:-1], u[:-1], y[1:] + 1e-9)), "too few rows"),
        (lambda y, u: fitted((y, u), 2).validate((y[:5], u[:5])), "needs 8 in a row"),
        (lambda y, u: fitted(made(UNSTABLE, gain=-0.5)).step_response(9999), "fewer steps"),
        (lambda y, u: jaxlqr.read_log((y, u), states="a", outputs="b"), "not both"),
        (lambda y, u: jaxlqr.controllers.greedy(0, data=fitted((y, u)).log), "log is of outputs"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, words):
    with pytest.raises(InputError, match=words):
        call(*made(rows=200))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("motor", 78), ("mirror", 93)])
def test_a_real_rig_is_run_freely_on_its_last_third(name, least, shared):
    y, u = logged.real(name)
    first = 2 * len(y) // 3
    fit = fitted((y[:first], u[:first]))
    system = fit.plant.A, fit.plant.B, fit.plant.C, np.zeros((y.shape[1], u.shape[1]))
    assert logged.free_run(system, fit.operating_point, y, u).min() > least
