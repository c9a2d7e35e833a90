"""self_tuning, mpc, gpc, lspi and policy_gradient, each against something independent."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from common import assert_mean_near, lqr, problem
from laws import K0, PLANT, play, stated
from reference import Noise, ridge_fit

import jaxlqr
from jaxlqr import controllers, plants
from jaxlqr.execution import chunk
from jaxlqr.execution.cell import Settings
from jaxlqr.simulation.job import make_job

SLOW = pytest.mark.slow
JOINT = np.block([[PLANT.Q, PLANT.S], [PLANT.S.T, PLANT.R]])
# Its noise is I, and tr(Q)/n = R, so that its own units are the natural ones.
NATURAL = jaxlqr.Plant(PLANT.A, PLANT.B, np.diag([0.5, 1.5]), 1)


def test_without_forgetting_self_tuning_has_the_ridge_fit_and_finds_the_offset():
    world = plants.tracking(plants.disturbed(NATURAL, [0.5, -1]), [3, 1])
    run = jaxlqr.trajectory(world, controllers.self_tuning(K0, ridge=2.0), 3000)
    x, u = run.x.values, run.u.values
    for t in (5, 250, 2999):
        fit = ridge_fit(np.c_[x[:t], u[:t], np.ones(t)], x[1 : t + 1], 2.0)
        np.testing.assert_allclose(np.c_[run.A[t], run.B[t]], fit[:, :4], atol=1e-10)
    # The recursions lag behind a fit that hardly moves any more.
    A, B = fit[:, :2], fit[:, 2:4]
    P, K = lqr(A, B, NATURAL.Q, NATURAL.R)
    g = np.linalg.solve(np.eye(2) - (A + B @ K).T, P @ (fit[:, 4] + (A - np.eye(2)) @ [3, 1]))
    wanted = K @ (x[-1] - [3, 1]) - np.linalg.solve(NATURAL.R + B.T @ P @ B, B.T @ g)
    root = np.linalg.cholesky(NATURAL.R + B.T @ P @ B)
    noise = 3000**-0.25 * np.linalg.solve(root.T, Noise(NATURAL, 3000, 0).eta[3000])
    np.testing.assert_allclose(u[-1] - noise, wanted, atol=0.02)


def test_its_covariance_does_not_wind_up_while_nothing_excites_the_plant():
    """Plain forgetting would multiply the variance along u − Kx by 0.95^−20,000."""
    online = jaxlqr.Online(controllers.self_tuning(-0.4, forgetting=0.95, exploration=1.0), 1, 1)
    generator = np.random.default_rng(0)
    x = applied = 0.0
    sizes = []
    for t in range(20_200):
        online.step(x, applied=applied)
        applied = -0.5 * x + (t < 200) * generator.normal()
        x = 0.9 * x + applied + generator.normal()
        sizes.append(np.sum(online._state.agent.acting.state.fit.root**2))
    assert max(sizes[200:]) < 1
    assert abs(online.model[1].item() - 1) < 1


def best_inputs(A, B, error, pushes, low, high):
    """Solve the problem of mpc with cvxpy. The last push lasts for ever."""
    P, K = lqr(A, B, PLANT.Q, PLANT.R, PLANT.S)
    F = A + B @ K
    costate = F.T @ np.linalg.solve(np.eye(2) - F.T, P @ pushes[-1])
    N = len(pushes) - 1
    e, u = cp.Variable((N + 1, 2)), cp.Variable((N, 2))
    cost = sum(cp.quad_form(cp.hstack([e[j], u[j]]), JOINT) for j in range(N))
    rules = [e[0] == error, e[1:] == e[:-1] @ A.T + u @ B.T + pushes[:-1]]
    rules += [u >= np.tile(low, (N, 1)), u <= np.tile(high, (N, 1))]
    end = cp.quad_form(e[N], P) + 2 * costate @ e[N]
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    cp.Problem(cp.Minimize(cost + end), rules).solve(cp.CLARABEL, **tight)
    return u.value[0]


@pytest.mark.parametrize("units", ["given", pytest.param("natural", marks=SLOW)])
def test_mpc_plays_the_first_input_of_cvxpy(units):
    low, high = np.array([-1.0, -0.6]), np.array([0.7, 1.5])

    def target(t):
        return np.array([3 * np.sin(t / 4), 0.0])

    world = plants.saturating(plants.tracking(PLANT, target), low=low, high=high)
    law = controllers.mpc(K0, horizon=6, iterations=300, warmup=100, exploration=0.0, units=units)
    run = jaxlqr.trajectory(world, law, 140)
    x, u, A, B = run.x.values, run.u.values, run.A.values[-1], run.B.values[-1]
    load = (x[1:100] - x[:99] @ A.T - u[:99] @ B.T).mean(0)
    differences = []
    for t in range(100, 140, 2):
        r = np.array([target(t + j) for j in (*range(7), 6)])
        wanted = best_inputs(A, B, x[t - 1] - r[0], load + r[:-1] @ A.T - r[1:], low, high)
        np.testing.assert_allclose(u[t - 1], wanted, atol=1e-6)
        free = best_inputs(A, B, x[t - 1] - r[0], load + r[:-1] @ A.T - r[1:], low - 99, high + 99)
        differences.append(np.abs(np.clip(free, low, high) - wanted).max())
    assert max(differences) > 0.1  # so it is more than a clipped gain


@pytest.mark.parametrize(
    "world", [PLANT, pytest.param(plants.saturating(plants.disturbed(PLANT, 1.0), 1e3), marks=SLOW)]
)
def test_with_no_limit_in_reach_mpc_is_certainty_equivalence(world):
    named = {
        kind: getattr(controllers, kind)(K0, start="safe")
        for kind in ("mpc", "certainty_equivalent")
    }
    planned, fed_back = jaxlqr.simulate(world, named, 1000, 8).regret
    np.testing.assert_allclose(planned, fed_back, rtol=1e-8)


def test_gpc_nears_the_best_M_in_hindsight_under_a_sine():
    T, H = 20_000, 4
    times = np.arange(1, T + 1)
    load = np.outer(3 * np.sin(times / 3), [1, -0.5])
    run = jaxlqr.trajectory(plants.disturbed(NATURAL, load), controllers.gpc(K0, history=H), T)
    w = load + Noise(NATURAL, T, 0).w[1 : T + 1]
    past = np.stack([np.pad(w, ((j, 0), (0, 0)))[:T] for j in range(1, H + 1)], 1).reshape(T, -1)
    # The state and the input are affine in M. The last column is the constant.
    root = np.sqrt(np.r_[np.diag(NATURAL.Q), 1, 1])[:, None]
    x, rows = np.zeros((2, 4 * H + 1)), []
    for t in range(T):
        u = K0 @ x + np.c_[np.kron(np.eye(2), past[t]), [0, 0]]
        rows.append(root * np.r_[x, u])
        x = NATURAL.A @ x + NATURAL.B @ u
        x[:, -1] += w[t]
    late = np.vstack(rows[T // 2 :])
    best = np.linalg.lstsq(late[:, :-1], -late[:, -1])[1].item()
    paid = np.sum((root.T * np.c_[run.x, run.u][T // 2 :]) ** 2)
    assert abs(paid / best - 1) < 0.03 and np.sum(late[:, -1] ** 2) > 1.5 * best


def lspi_in_numpy(updates):
    rows, played = [], {"K": K0, "noise": 0.4**0.5}
    upper = np.triu_indices(4)
    weights = np.where(upper[0] == upper[1], 1, 2**0.5)

    def svec(X):
        return X[upper] * weights

    def law(seen):
        if seen.time in updates:
            for _ in range(3):
                T = np.r_[np.eye(2), played["K"]]
                f = svec(T @ PLANT.covariance @ T.T)
                phi = np.array([svec(np.outer(z, z)) for z, _, _ in rows])
                onward = np.array([svec(np.outer(T @ x, T @ x)) for _, x, _ in rows])
                q = np.linalg.solve(phi.T @ (phi - onward + f), phi.T @ [c for *_, c in rows])
                G = np.zeros((4, 4))
                G[upper] = q / weights
                values, vectors = np.linalg.eigh(G, "U")
                G = vectors * np.maximum(values, np.linalg.eigvalsh(JOINT)[0]) @ vectors.T
                played["K"] = -np.linalg.solve(G[2:, 2:], G[2:, :2])
            played["noise"] = 0.1 * 0.4**0.5 * (updates.index(seen.time) + 1) ** (-1 / 3)
        if seen.time > 1:
            rows.append((np.r_[played["y"], seen.u], seen.y, seen.cost))
        played["y"] = seen.y
        return played["K"] @ seen.y + played["noise"] * seen.noise

    return law


def test_lspi_is_its_pseudo_code():
    wanted = play(stated(), lspi_in_numpy([500, 510, 530, 560]), Noise(PLANT, 580, 0), 580)
    run = jaxlqr.trajectory(PLANT, controllers.lspi(K0, warmup=500), 580)
    np.testing.assert_allclose(run.u, wanted.u, atol=1e-8)
    assert not np.allclose(run.K[-1], K0, atol=0.1)


@SLOW
def test_policy_gradient_steps_along_the_exact_gradient(x64):
    """Its first move is read off as the mean of the next round's first two gains."""
    step, hold = 1e-4, 10**6
    learner = controllers.policy_gradient(K0, radius=0.01, step=step, hold=hold)
    times = learner.update_times(11 * hold)[8:10]

    def gains(env, run):
        return {"gain": run.agent.policy.gain}

    cell = make_job(NATURAL, learner, None, Settings(times[-1], 0, times, "leap")).cells[0]
    moves = chunk.compute([cell], 0, 2048, 256, probe=gains)[0]["gain"].mean(1) - K0
    A, B, Q, R = NATURAL.A, NATURAL.B, NATURAL.Q, NATURAL.R
    P = scipy.linalg.solve_discrete_lyapunov((A + B @ K0).T, Q + K0.T @ R @ K0)
    states = scipy.linalg.solve_discrete_lyapunov(A + B @ K0, np.eye(2))
    gradient = 2 * ((R + B.T @ P @ B) @ K0 + B.T @ P @ A) @ states
    assert_mean_near(moves, -step * gradient / np.trace(P))


@SLOW
@pytest.mark.exhaustive
def test_policy_gradient_leaps_with_regret_that_grows_as_the_root():
    plant, gain = problem()
    runs = jaxlqr.simulate(
        plant, controllers.policy_gradient(gain), 1e12, 32, times=[1e8, 1e12], method="leap"
    )
    early, late = runs.pseudo_regret.mean("seed").values
    assert (runs.status == "ok").all() and 0.45 < np.log10(late / early) / 4 < 0.55
