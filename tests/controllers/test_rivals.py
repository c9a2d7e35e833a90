"""The rivals' rules and searches, each against another way to the same answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import semidefinite
from common import assert_mean_near, problem, quickly
from test_rules import FIT, K0, TRUTH, Q, R, W, solve, update

import jaxlqr
from jaxlqr import controllers, hints, schedules
from jaxlqr._kernels.generator import uniform
from jaxlqr.controllers import Fit, Known, Sums, View
from jaxlqr.controllers.robust import robust_gain

pytestmark = pytest.mark.usefixtures("x64")
C, lyapunov = scipy.linalg.block_diag(Q, R), scipy.linalg.solve_discrete_lyapunov


def test_oslo_solves_its_semidefinite_program():
    expected = semidefinite.oslo_gain(FIT, C, W, 0.5, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    gain = update(controllers.oslo(K0, mu=0.5, bonus=0.0)).gain
    np.testing.assert_allclose(gain, expected, atol=1e-5)
    assert np.abs(gain - solve(FIT)[1]).max() > 1e-3


def test_oslo_on_a_scalar_model():
    one, eye = jnp.ones((1, 1)), jnp.eye(2)
    fit = Fit(jnp.array([[0.9, 1.0]]), 10**0.5 * eye, eye / 10**0.5, True)
    view = View(Known(one, one, one), Sums.empty(1, 1, float), 1.0, 1.0, None, None)
    gain = quickly(lambda: controllers.oslo(0.0, mu=1.0, bonus=0.0).choose(fit, view).gain)()
    assert gain.item() == pytest.approx(-0.53766656, abs=1e-8)


def test_robust_solves_its_semidefinite_program():
    plant, _ = problem()
    model, known = np.hstack([plant.A, plant.B]), Known(plant.Q, plant.R, np.eye(3))
    errors = np.array([[0.2, 0.2], [0.05, 0.4], [0.3, 0.0], [0.0, 0.0], [1.2, 1.2]])
    gains, found = quickly(jax.vmap(lambda e: robust_gain(model, known, e, 0.999)))(errors)
    assert found.tolist() == [True] * 4 + [False]
    assert gains[0, 0, 0] == pytest.approx(-0.93695, abs=1e-5)
    for pair, gain in zip(errors[:4], gains, strict=False):
        np.testing.assert_allclose(
            gain, semidefinite.robust_gain(model, plant.Q, plant.R, pair), atol=3e-4
        )
    assert semidefinite.robust_gain(model, plant.Q, plant.R, errors[4]) is None


@pytest.mark.slow
def test_robust_takes_its_errors_from_an_oracle():
    errors = [np.linalg.norm(part, 2) for part in np.hsplit(FIT - TRUTH, [2])]
    gain = update(controllers.robust(K0, oracle=hints.exact())).gain
    np.testing.assert_allclose(gain, semidefinite.robust_gain(FIT, Q, R, errors), atol=3e-4)


@pytest.mark.slow
def test_med_against_a_loop_on_the_same_draws():
    def loop(model, K):
        return model[:, :2] + model[:, 2:] @ K

    def cost(model, K):
        stable = np.abs(np.linalg.eigvals(F := loop(model, K))).max() < 1
        return np.trace(lyapunov(F.T, Q + K.T @ R @ K)) if stable else 1e30

    K, weights, shift = solve(FIT)[1], 1.0, 0 * FIT
    states = lyapunov(loop(FIT, K), np.eye(2))
    for place, size in np.asarray(uniform(jax.random.key(0), (16, 2), float)):
        E = size * np.eye(6)[int(6 * place)].reshape(2, 3)
        other = solve(FIT + E)[1]
        if -1e20 < cost(FIT, K) - cost(FIT, other) < -0.01 * np.trace(C) / 3:
            t = scipy.optimize.brentq(
                lambda t, E=E, other=other: cost(FIT + t * E, K) - cost(FIT + t * E, other), 0, 1
            )
            D = loop(FIT, K) - loop(FIT + t * E, solve(FIT + t * E)[1])
            h = (
                np.trace(D.T @ D @ states)
                / 2
                / np.trace((FIT + E) @ np.linalg.solve(W, (FIT + E).T))
            )
            weights, shift = weights + np.exp(-h), shift + np.exp(-h) * E
    assert weights > 3
    np.testing.assert_allclose(
        update(controllers.med(K0, candidates=16, gap=0.01)).model, FIT + shift / weights, atol=1e-7
    )
    np.testing.assert_allclose(
        update(controllers.med(K0, candidates=16, gap=np.inf)).gain, K, rtol=1e-9
    )


@pytest.mark.slow
def test_arbmle_minimises_its_biased_loss():
    def loss(flat):
        error = flat.reshape(2, 3) - FIT
        return np.trace(error @ W @ error.T) + 0.1 * 61**0.5 * np.trace(solve(FIT + error)[0])

    best = scipy.optimize.minimize(loss, FIT.ravel(), jac="3-point", tol=1e-10)
    assert loss(update(controllers.arbmle(K0, bias=0.1)).model) == pytest.approx(best.fun, rel=1e-9)
    np.testing.assert_allclose(update(controllers.arbmle(K0, bias=0.0)).model, FIT, rtol=1e-10)


@pytest.mark.slow
def test_deepo_takes_the_projected_step_in_V():
    Phi, F = W / 61, FIT[:, :2] + FIT[:, 2:] @ K0
    X0, U0, X1, V = Phi[:2], Phi[2:], FIT @ Phi, np.linalg.solve(Phi, np.vstack([np.eye(2), K0]))
    P, states = lyapunov(F.T, Q + K0.T @ R @ K0), lyapunov(F, np.eye(2))
    Pi = np.eye(3) - np.linalg.pinv(X0) @ X0
    sizes = U0 @ Pi @ U0.T, R + FIT[:, 2:].T @ P @ FIT[:, 2:], states
    eta = 0.5 / np.prod([np.linalg.norm(size) for size in sizes])
    expected = U0 @ (V - 2 * eta * Pi @ (U0.T @ R @ U0 + X1.T @ P @ X1) @ V @ states)
    np.testing.assert_allclose(
        update(controllers.deepo(K0, step=0.5, iterations=1)).gain, expected, rtol=1e-9
    )
    np.testing.assert_allclose(
        update(controllers.deepo(K0, iterations=2000)).gain, solve(FIT)[1], rtol=1e-6
    )


@pytest.mark.slow
def test_the_published_bonus_and_the_uniform_ball():
    joint = C - (0.1 + 0.2 * np.linalg.norm(W, 2) ** 0.5) * np.linalg.inv(W)
    expected = solve(FIT, joint[:2, :2], joint[2:, 2:], joint[:2, 2:])[1]
    np.testing.assert_allclose(
        update(controllers.irlqr(K0, g1=0.1, g2=0.2)).gain, expected, rtol=1e-9
    )
    np.testing.assert_array_equal(update(controllers.irlqr(K0, g1=100.0)).gain, K0)
    ball = controllers.thompson(K0, draw="ball")
    draws = jax.vmap(lambda key: ball._draws(key, jnp.asarray(FIT)))(
        jax.random.split(jax.random.key(0), 500)
    )
    assert_mean_near(np.linalg.norm(draws, axis=(2, 3)).ravel() ** 6, 0.5)


def fixed_steps_by_scipy(beta, steps, step, momentum, tolerance, patience, cost_bound):
    def cost(change):
        return np.trace(solve(FIT + change.reshape(2, 3))[0])

    def nearest(change):
        def shrunk(multiplier):
            return change.reshape(2, 3) @ np.linalg.inv(np.eye(3) + multiplier * W)

        def excess(multiplier):
            return np.trace(shrunk(multiplier) @ W @ shrunk(multiplier).T) - beta**2

        return shrunk(scipy.optimize.brentq(excess, 0, 1e6) if excess(0) > 0 else 0).ravel()

    change = ahead = best = np.zeros(6)
    least, misses, t = np.inf, 0, 1.0
    for _ in range(steps):
        if misses == patience or cost(change) >= cost_bound:
            break
        slope = np.array([cost(ahead + h) - cost(ahead - h) for h in 1e-5 * np.eye(6)]) / 2e-5
        last, change = change, nearest(ahead - step * slope)
        last_t, t = t, (1 + np.sqrt(1 + 4 * t**2)) / 2
        ahead = change + momentum * (last_t - 1) / t * (change - last)
        misses += 1
        if cost(change) < least - tolerance:
            best, least, misses = change, cost(change), 0
    return FIT + best.reshape(2, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        (0.01, False, 1e-5, 1, np.inf),  # it ends on the ellipsoid's edge
        (1e-5, True, 1e-3, 5, np.inf),  # momentum carries it on to the last step
        (1e-7, True, 1e-3, 5, np.inf),  # it loses patience
        (0.01, True, 1e-3, 5, 1.0),  # it never starts
    ],
)
def test_ofu_takes_fixed_steps_as_a_loop_does(settings):
    names = "step", "momentum", "tolerance", "patience", "cost_bound"
    search = dict(zip(names, settings, strict=True))
    found = update(controllers.ofu(K0, beta_fixed=0.5, iterations=25, search=search)).model
    np.testing.assert_allclose(found, fixed_steps_by_scipy(0.5, 25, *settings), atol=1e-8)


@pytest.mark.slow
def test_thompson_draws_until_a_model_is_cheap_enough():
    bound = np.trace(0.9 * Q + 0.1 * solve(FIT)[0])  # no model costs less than tr Q

    def cost(**options):
        return np.trace(solve(update(controllers.thompson(K0, beta_fixed=2.0, **options)).model)[0])

    assert cost(cost_bound=bound, draws=10_000) < bound < cost(cost_bound=bound)


SCALAR = jaxlqr.Plant(0.9, 1, 1, 1)
SEARCHING = controllers.ofu(-0.4, warmup=20, beta_fixed=0.5, iterations=5, search={"step": 0.05})
DRAWING = controllers.thompson(-0.4, warmup=20, beta_fixed=1.0, cost_bound=1.2, draws=100)
OPENING = controllers.certainty_equivalent(-0.4, warmup=20, explore_until=50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "parameters"),
    [(SEARCHING, ["search.step", "beta_fixed", "plant.A"]), (OPENING, ["warmup_exploration"])],
)
def test_fixed_steps_and_the_opening_phase_have_gradients(learner, parameters):
    table = jaxlqr.sensitivity(
        SCALAR, learner, 100, 8, parameters=parameters, difference=1e-6
    ).table
    np.testing.assert_allclose(table.gradient, table.difference, rtol=1e-5)
    assert table.gradient.all()


@pytest.mark.slow
@pytest.mark.parametrize("learner", [SEARCHING, DRAWING, OPENING], ids=["ofu", "thompson", "ce"])
def test_a_saved_loop_plays_what_a_run_plays(learner, tmp_path):
    path = jaxlqr.trajectory(SCALAR, learner, 100)
    online = jaxlqr.Online(learner, Q=1, R=1, sigma=1)
    inputs = [online.step(x) for x in path.x.values[:10]]
    online.save(tmp_path / "loop.npz")
    online = jaxlqr.Online.load(tmp_path / "loop.npz")
    inputs += [online.step(x) for x in path.x.values[10:100]]
    np.testing.assert_allclose(inputs, path.u.values, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("timing", [{}, {"schedule": schedules.every(1), "trigger": "det"}])
def test_greedy_with_an_opening_phase_is_stabl_with_no_optimism(timing):
    options = {"warmup": 20, "warmup_exploration": 2.0} | timing
    named = {
        "greedy": controllers.greedy(-0.4, **options),
        "stabl": controllers.ofu(-0.4, exploration=2.0, radius=0.0, search={}, **options),
    }
    sweep = {"controller.explore_until": [0, 50]}
    regret = jaxlqr.simulate(SCALAR, named, 200, 8, sweep=sweep, risk=False).regret
    np.testing.assert_allclose(regret[0], regret[1], rtol=1e-7)
    assert (regret[0, 1, :, -1] > regret[0, 0, :, -1] + 50).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["explore_then_commit", "hint_a"])
def test_the_opening_phase_ends_whenever_a_rule_updates(kind):
    learner = getattr(controllers, kind)(-0.4, warmup=20, explore_until=50)
    path = jaxlqr.trajectory(SCALAR, learner, 100)
    noise = np.abs(path.u.values[:, 0] - path.K.values[:, 0, 0] * path.x.values[:100, 0])
    assert np.flatnonzero(noise > 1e-12).tolist() == list(range(49))
