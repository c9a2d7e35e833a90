"""Loads and targets: the reference, the two forms of regret, and the learners under them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from common import GAIN_LEARNERS, assert_mean_near, lqr, mostly_slow, problem
from laws import K0, PLANT, best_law, play, stated
from reference import Noise

import jaxlqr
from jaxlqr import InputError, ResultWarning, controllers, plants
from jaxlqr.execution.cell import Settings
from jaxlqr.simulation.job import make_job

SCALAR = jaxlqr.Plant(0.9, 1, 1, 1)
LOAD, TARGET = np.array([0.5, -1.0]), np.array([3.0, 1.0])
HELD = plants.tracking(plants.disturbed(PLANT, LOAD), TARGET)
WRITTEN = stated(load=lambda t: LOAD, target=lambda t: TARGET)


def test_the_reference_is_a_least_squares_solve():
    """Without noise its inputs are the best of all. The solve ends where the signals have died."""
    generator = np.random.default_rng(0)
    steps = 60
    load, target = np.pad(generator.normal(size=(2, steps - 1, 2)), ((0, 0), (0, 1), (0, 0)))
    plant = PLANT.replace(noise_cov=None, sigma=1e-13)
    run = jaxlqr.trajectory(
        plants.tracking(plants.disturbed(plant, load), target), controllers.optimal(), steps
    )
    # x = by_u·u + free, and the cost is a sum of squares, with xᵀPx at the end.
    by_u, free = np.zeros((2, 2 * steps)), plant.x1
    root = np.linalg.cholesky(np.block([[plant.Q, plant.S], [plant.S.T, plant.R]])).T
    rows = []
    for t in range(steps):
        own = np.eye(2 * steps)[2 * t : 2 * t + 2]
        rows.append(root @ np.c_[np.r_[by_u, own], np.r_[free - target[t], 0, 0]])
        by_u, free = plant.A @ by_u + plant.B @ own, plant.A @ free + load[t]
    last = np.linalg.cholesky(lqr(plant.A, plant.B, plant.Q, plant.R, plant.S)[0]).T
    table = np.vstack([*rows, last @ np.c_[by_u, free]])
    best = np.linalg.lstsq(table[:, :-1], -table[:, -1])[0]
    np.testing.assert_allclose(run.u.values.ravel(), best, atol=1e-10)


def steady_input(model, K, load, target):
    """Return u − K x at the model's cheapest steady state, by its Lagrange conditions."""
    C = np.block([[PLANT.Q, PLANT.S], [PLANT.S.T, PLANT.R]])
    holds = np.eye(2, 4) - model
    system = np.block([[C, holds.T], [holds, np.zeros((2, 2))]])
    z = np.linalg.solve(system, np.r_[C[:, :2] @ target, load])
    return z[2:4] - K @ z[:2]


def known_b_in_numpy(memory=None):
    """It fits x' − B u = A x + d, with a ridge on A alone."""
    rows, weights, played = [], [], {"K": K0}

    def law(seen):
        t = seen.time
        if t > 1:
            rows.append((played["y"], seen.y - PLANT.B @ seen.u))
        if t in (30, 120, 480):
            new = len(rows) - len(weights)
            weights[:] = [w * np.exp(-new / (memory or np.inf)) for w in weights] + [1] * new
            root = np.sqrt(weights)[:, None]
            X, Y = map(np.array, zip(*rows, strict=True))
            Z = np.vstack([root * np.c_[X, np.ones(len(X))], 0.4**0.5 * np.eye(2, 3)])
            fit = np.linalg.lstsq(Z, np.vstack([root * Y, np.zeros((2, 2))]))[0].T
            K = lqr(fit[:, :2], PLANT.B, PLANT.Q, PLANT.R, PLANT.S)[1]
            played.update(K=K, model=np.c_[fit[:, :2], PLANT.B], load=fit[:, 2])
        played["y"] = seen.y
        if t < 30:
            return K0 @ (seen.y - seen.target) + 0.4**0.5 * seen.noise
        K = played["K"]
        return K @ seen.y + steady_input(played["model"], K, played["load"], seen.target)

    return law


@pytest.mark.parametrize("case", mostly_slow(["step", "scan", "leap", "memory", "moving"], "step"))
@pytest.mark.exhaustive(but=["memory", "moving"])
def test_a_learner_fits_the_offset_and_feeds_it_forward(case):
    world, written, memory = HELD, WRITTEN, 100 if case == "memory" else None
    if case == "moving":
        written = stated(load=lambda t: LOAD, target=lambda t: TARGET * (1 + 300 * (t > 300)))
        world = plants.tracking(plants.disturbed(PLANT, LOAD), written.target)
    options = {"memory": memory, "schedule": jaxlqr.schedules.geometric()}
    learner = controllers.known_b(K0, warmup=30, **options)
    method = case if case in ("scan", "leap") else "step"
    with pytest.warns(ResultWarning) if memory else np.errstate():
        runs = jaxlqr.simulate(world, learner, 600, 2, times=[29, 200, 600], method=method)
    draws = Noise(PLANT, 600, 1)
    own = play(written, known_b_in_numpy(memory), draws, 600)
    regret = own.cost - play(written, best_law(written), draws, 600).cost
    np.testing.assert_allclose(runs.regret[1], regret[runs.time - 1], 1e-9)
    if case in ("step", "moving"):
        cost = {"Q": PLANT.Q, "R": PLANT.R, "S": PLANT.S, "noise_cov": PLANT.noise_cov}
        online = jaxlqr.Online(learner, **cost, target=TARGET, index=1)
        live = [online.step(x, PLANT.B, target=written.target(t)) for t, x in enumerate(own.x, 1)]
        np.testing.assert_allclose(live, own.u, 1e-8, 1e-10)
        np.testing.assert_allclose(
            jaxlqr.trajectory(world, learner, 600, index=1).u, own.u, 1e-8, 1e-10
        )


@pytest.mark.slow
def test_a_step_of_the_target_does_not_trip_the_guard():
    """mpc moves before the step, and a switch brings its target with it."""
    step = plants.tracking(SCALAR, lambda t: 1000.0 * (t > 300))
    switch = plants.switching([SCALAR, plants.tracking(SCALAR, 1000.0)], [301])
    for world, learner in (step, controllers.mpc(-0.5)), (switch, controllers.hint_b(-0.5)):
        assert not jaxlqr.simulate(world, learner, 400, 8).trips.any()
    run = jaxlqr.trajectory(step, controllers.mpc(-0.5), 400)
    online = jaxlqr.Online(controllers.mpc(-0.5), 1, 1, target=run.target.values)
    np.testing.assert_allclose([online.step(x) for x in run.x.values], run.u, 1e-8)


def waves(t):
    return jnp.array([3 * jnp.sin(t / 5), 1 + jnp.cos(t / 11)])


SIGNALLED = {
    "constant": HELD,
    "moving": plants.tracking(plants.disturbed(PLANT, waves), lambda t: waves(2 * t + 3)),
    "nonlinear": plants.nonlinear(
        lambda x, u: PLANT.A @ x + PLANT.B @ u + 0.2 * (jnp.sin(x) - x),
        plants.tracking(plants.disturbed(PLANT, waves), lambda t: waves(2 * t + 3)),
    ),
    "switching": plants.disturbed(
        plants.switching([PLANT, PLANT.replace(B=PLANT.B / 2)], [40]), waves
    ),
    "switching constants": plants.switching([PLANT, HELD], [40]),
}


@pytest.mark.parametrize("name", mostly_slow(SIGNALLED, "moving"))
@pytest.mark.exhaustive(but=["constant", "nonlinear"])
def test_the_two_forms_of_regret_have_one_mean(name):
    named = {"fixed": controllers.fixed(K0), "optimal": controllers.optimal()}
    runs = jaxlqr.simulate(SIGNALLED[name], named, 80, 8192, times=[2, 7, 41, 80])
    fixed = runs.sel(controller="fixed")
    assert_mean_near(fixed.regret - fixed.pseudo_regret, 0)
    assert np.abs(runs.regret.sel(controller="optimal")).max() < 1e-9


@pytest.mark.slow
def test_with_no_noise_the_two_forms_are_one():
    quiet = PLANT.replace(noise_cov=None, sigma=1e-12)
    bent = plants.nonlinear(lambda x, u: PLANT.A @ x + PLANT.B @ u + 0.2 * (jnp.sin(x) - x), quiet)
    world = plants.tracking(plants.disturbed(bent, waves), lambda t: waves(2 * t + 3))
    runs = jaxlqr.simulate(world, controllers.fixed(K0), 80, 2)
    np.testing.assert_allclose(runs.regret, runs.pseudo_regret, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hint_b", "certainty_equivalent"])
@pytest.mark.exhaustive(but=["hint_b"])
def test_the_leap_agrees_with_stepping(kind):
    learner = getattr(controllers, kind)(K0)
    stepped, leapt = (
        jaxlqr.simulate(HELD, learner, 3e5, 1024, seed, [2e4, 3e5], method)
        for seed, method in enumerate(("step", "leap"))
    )
    assert leapt.leapt.min() > 0.9

    def statistics(runs):
        late = runs.diff("time").isel(time=0)
        luck = late.regret - late.pseudo_regret
        return np.c_[late.pseudo_regret, np.abs(luck), runs.model_error[:, -1] ** 2]

    theirs = statistics(stepped)
    assert_mean_near(statistics(leapt), theirs.mean(0), theirs.std(0) / 32)


def test_a_leapt_gain_pays_its_closed_form():
    runs = jaxlqr.simulate(HELD, controllers.fixed(K0), 1e12, 16, times=[1e12], method="leap")
    C = np.block([[PLANT.Q, PLANT.S], [PLANT.S.T, PLANT.R]])

    def cost(K, v):
        F, to_z = PLANT.A + PLANT.B @ K, np.r_[np.eye(2), K]
        z = to_z @ np.linalg.solve(np.eye(2) - F, PLANT.B @ v + LOAD) + np.r_[-TARGET, v]
        spread = to_z @ scipy.linalg.solve_discrete_lyapunov(F, PLANT.covariance) @ to_z.T
        return z @ C @ z + np.sum(C * spread)

    K = lqr(PLANT.A, PLANT.B, PLANT.Q, PLANT.R, PLANT.S)[1]
    best = cost(K, steady_input(np.c_[PLANT.A, PLANT.B], K, LOAD, TARGET))
    for regret in (runs.regret, runs.pseudo_regret):
        assert_mean_near(regret[:, 0] / 1e12, cost(K0, -K0 @ TARGET) - best)


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAIN_LEARNERS)
@pytest.mark.exhaustive(but=["hint_b"])
def test_every_learner_leaps_and_removes_the_offset(kind):
    plant, gain = problem()
    world = plants.tracking(plants.disturbed(plant, [1, 2, 3]), [20, 0, -5])
    named = {"learner": GAIN_LEARNERS[kind](gain, start="safe"), "fixed": controllers.fixed(gain)}
    runs = jaxlqr.simulate(world, named, 1e9, 16, times=[1e9], method="leap")
    learned, fixed = runs.pseudo_regret.median("seed").values[:, 0]
    assert (runs.status == "ok").all() and learned < fixed / (20 if "commit" in kind else 500)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "horizon"), [("step", 300), ("leap", 30_000)])
@pytest.mark.exhaustive(but=["step-300"])
def test_a_gradient_in_the_signals_is_a_difference(method, horizon, x64):
    def regret(load, target, a):
        world = plants.tracking(plants.disturbed(SCALAR.replace(A=a), load), target)
        learner = controllers.hint_b(-0.4, warmup=50)
        return jaxlqr.expected_regret(world, learner, horizon, 4, method=method, jumps=False)

    point = np.array([1.0, 4.0, 0.9])
    differences = [(regret(*point + h) - regret(*point - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(regret, (0, 1, 2))(*point), differences, 1e-5)


def loads_of(world, steps=6):
    return np.broadcast_to(world.signals(np.arange(1, steps + 1), steps).load, (steps, world.n))


def test_a_signal_may_be_given_in_many_ways():
    values = np.arange(1.0, 7) ** 2
    frame = pd.DataFrame({"time": np.arange(6), "x": values, "u": 0 * values})
    for options in (
        {"signal": lambda t: t * t},
        {"signal": lambda t: jnp.square(t)},
        {"signal": lambda t: jnp.asarray(1.0 if t == 1 else values[t - 1])},
        {"signal": lambda t: [values[t - 1]]},
        {"signal": values},
        {"signal": values[:, None].tolist()},
        {"signal": frame.x},
        {"signal": frame, "column": "x"},
        {"signal": jaxlqr.read_log(frame), "column": "x"},
    ):
        np.testing.assert_array_equal(loads_of(plants.disturbed(SCALAR, **options))[:, 0], values)
    both = plants.tracking(plants.tracking(PLANT, 3.0, into=[1, 0]), 2.0, into=[0, 1])
    assert both.signals(np.ones(1, int), 1).target.tolist() == [3, 2]
    through = plants.disturbed(plants.disturbed(PLANT, 1.0), values, into=[1, -2])
    np.testing.assert_array_equal(loads_of(through), 1 + np.outer(values, [1, -2]))


def test_a_function_that_draws_is_called_at_every_step():
    generator = np.random.default_rng(0)
    world = plants.disturbed(SCALAR, lambda t: jnp.zeros(1) * t + generator.normal())
    assert len(np.unique(loads_of(world))) == 6


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: plants.disturbed(SCALAR, np.ones(50)), "has 50 rows.* 100 steps.*repeat=True"),
        (lambda: plants.tracking(PLANT, np.ones((2, 200))), "200 columns"),
        (lambda: plants.disturbed(PLANT, np.ones(200)), "into="),
        (lambda: plants.disturbed(PLANT, lambda t: np.ones(3)), "3 values"),
        (lambda: plants.disturbed(SCALAR, [1, np.nan, 2]), r"index \[1\]"),
        (lambda: plants.tracking(SCALAR, lambda t: np.inf if t == 70 else t), "step 70"),
        (lambda: plants.tracking(SCALAR, lambda t: None), "number or a vector"),
        (lambda: plants.disturbed(SCALAR, {"a": [1, 2]}, column="b"), "column"),
        (
            lambda: plants.disturbed(
                SCALAR, jaxlqr.read_log(([0, 1, np.nan, 2, 1], [1] * 4)), column="x1"
            ),
            "breaks off",
        ),
        (lambda: plants.disturbed(SCALAR, {"a": np.ones((200, 2))}, column="a"), "one column"),
        (lambda: plants.disturbed(PLANT, {"a": [1, 2], "b": [1]}, column=["a", "b"]), "one length"),
        (lambda: plants.disturbed(PLANT, [1, -1], repeat=True), "cannot repeat"),
        (lambda: plants.saturating(SCALAR, low=1, high=1), "below high"),
        (lambda: plants.saturating(SCALAR, 1, high=1), "not both"),
        (lambda: plants.saturating(SCALAR), "needs a limit"),
    ],
)
def test_a_bad_signal_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        jaxlqr.simulate(make(), controllers.optimal(), 100, 2)


def test_what_cannot_go_with_signals_is_refused_by_name():
    with pytest.raises(InputError, match="signal moves"):
        jaxlqr.simulate(SIGNALLED["moving"], controllers.fixed(K0), 1e9, method="leap")
    logged = controllers.hint_b(K0, data=(np.ones((5, 2)), np.ones((4, 2))))
    with pytest.raises(InputError, match="data= cannot"):
        jaxlqr.simulate(HELD, logged, 100)
    with pytest.raises(InputError, match="without a target"):
        jaxlqr.Online(controllers.fixed(K0), 1, 1).step([0, 0], target=[1, 1])


CART = jaxlqr.Plant([[1, 0.1], [0, 1]], [[0], [0.1]], 1, 1)


@pytest.mark.parametrize(
    ("world", "words"),
    [
        (plants.tracking(CART, [1, 2]), r"target \[1, 2\]: .* state 0"),
        (plants.tracking(CART, lambda t: [5, t > 50]), r"target \[5, 1\] from step 51"),
        (plants.saturating(plants.tracking(SCALAR, 30), high=2), r"input \[3\], which is beyond"),
        (plants.tracking(CART, [5, 0]), None),
        (plants.saturating(plants.tracking(SCALAR, 30), low=0, high=100), None),
    ],
)
def test_a_target_that_no_input_can_hold_is_named(world, words):
    with pytest.warns(ResultWarning, match=words) if words else np.errstate():
        assert make_job(world, controllers.optimal(), None, Settings(100)).cells


def test_an_error_that_would_round_the_fit_is_named():
    with pytest.warns(ResultWarning, match=r"9.9e\+04 times the noise"):
        make_job(
            plants.disturbed(SCALAR, 1e6),
            controllers.hint_b(-0.4),
            None,
            Settings(1e12, method="leap"),
        )


def test_a_study_states_a_step_a_sine_a_recording_and_a_valve(tmp_path):
    (tmp_path / "wind.csv").write_text("time;gust\n" + "".join(f"{t};{t},5\n" for t in range(4)))
    times = np.arange(1, 7)
    recording = '{kind="recording", file="wind.csv", column="gust", into="B", repeat=true}'
    cases = {
        "[1, 2]": np.tile([1, 2], (6, 1)),
        '{kind = "step", at = 3, after = [1, 2]}': np.outer(times >= 3, [1, 2]),
        '{kind = "sine", amplitude = 2, period = 8, mean = [0, 1]}': np.add.outer(
            2 * np.sin(np.pi * times / 4), [0, 1]
        ),
        recording: np.outer((times - 1) % 4 + 0.5, [0, 3]),
    }
    for text, wanted in cases.items():
        (tmp_path / "s.toml").write_text(
            "[plant]\nA = [[0.5, 1], [0, 0.5]]\nB = [[0], [3]]\nlow = 0\nhigh = 9\n"
            f'disturbance = {text}\ntarget = {text}\n[sweep]\n"plant.high" = [5, 7]'
        )
        study = jaxlqr.read_study(tmp_path / "s.toml")
        for found in study.plant.signals(times, 6):
            np.testing.assert_allclose(found + 0 * wanted, wanted, atol=1e-15)
        assert np.ravel(study.plant.input_limits).tolist() == [0, 9]
