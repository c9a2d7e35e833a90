"""A law that acts at every step gets all that other controllers get."""

from typing import Literal, Optional

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import lqr, mostly_slow, problem
from laws import K0, PLANT, Restless, best_law, play, restless_in_numpy, stated
from reference import Noise

import jaxlqr
from jaxlqr import InputError, controllers, hints, plants
from jaxlqr.plants.world import Wrapper

T = 150
WORN = PLANT.replace(B=0.7 * PLANT.B, Q=2 * PLANT.Q)
RECORDING = np.random.default_rng(0).normal(size=(37, 2))


class Rounding(Wrapper):
    def measurement(self, x):
        return x + 0.1 * jnp.sin(x)


def wave(t):
    return np.array([2 * np.sin(t / 4), 1.0 * (t > 60)])


def bent(xp):
    return lambda x, u: PLANT.A @ x + PLANT.B @ u + 0.1 * (xp.sin(x) - x)


def valve(u):
    return np.clip(u, -1, [2, 0.5])


def limited(world):
    return plants.saturating(world, low=-1, high=[2, 0.5])


def recorded(t):
    return RECORDING[(t - 1) % 37]


WORLDS = {
    "plain": (PLANT, stated()),
    "valve": (limited(PLANT), stated(applied=valve)),
    "nonlinear": (plants.nonlinear(bent(jnp), PLANT), stated(step=bent(np))),
    "sensor": (Rounding(PLANT), stated(measured=lambda x: x + 0.1 * np.sin(x))),
    "switching": (
        plants.switching([PLANT, WORN], [70]),
        stated(plant_at=lambda t: PLANT if t < 70 else WORN),
    ),
    "varying": (
        plants.varying(lambda t: PLANT if t < 70 else WORN, every=25),
        stated(plant_at=lambda t: PLANT if t < 76 else WORN),
    ),
    "constants": (
        plants.tracking(plants.disturbed(PLANT, [0.5, -1]), [3, 1]),
        stated(load=lambda t: np.array([0.5, -1]), target=lambda t: np.array([3.0, 1])),
    ),
    "everything": (
        limited(
            plants.nonlinear(
                bent(jnp), plants.tracking(plants.disturbed(PLANT, RECORDING, repeat=True), wave)
            )
        ),
        stated(load=recorded, target=wave, applied=valve, step=bent(np)),
    ),
}


@pytest.mark.parametrize("name", mostly_slow(WORLDS, "plain", "everything"))
def test_a_law_with_state_is_a_numpy_loop(name):
    world, written = WORLDS[name]
    runs = jaxlqr.simulate(world, Restless(K0), T, 3, times=[1, 33, 70, T])
    for index in range(3):
        draws = Noise(PLANT, T, index)
        own = play(written, restless_in_numpy(), draws, T)
        theirs = play(written, best_law(written), draws, T).cost
        if name == "plain":
            P = lqr(PLANT.A, PLANT.B, PLANT.Q, PLANT.R, PLANT.S)[0]
            theirs = np.arange(1, T + 1) * np.trace(P @ PLANT.covariance)
        np.testing.assert_allclose(runs.regret[index], (own.cost - theirs)[runs.time - 1], 1e-9)
    assert np.isnan(runs.suboptimality).all() and (runs.status == "ok").all()


@pytest.mark.slow
def test_every_way_to_run_it_gives_the_same_steps(x64):
    world, written = WORLDS["everything"]
    wanted = play(written, restless_in_numpy(), Noise(PLANT, T, 2), T)
    run = jaxlqr.trajectory(world, Restless(K0), T, index=2)
    np.testing.assert_allclose(
        np.hstack([run.x, run.u]), np.hstack([wanted.x, wanted.u]), 1e-9, 1e-12
    )
    np.testing.assert_allclose(run.target, [wave(t) for t in range(1, T + 1)], atol=1e-15)

    stepped = jaxlqr.simulate(world, Restless(K0), T, 300, times=[T], chunk_size=300).regret[:, 0]
    scanned = jaxlqr.simulate(world, Restless(K0), T, 300, times=[T], method="scan").regret[:, 0]
    np.testing.assert_allclose(stepped, scanned, 1e-9)
    key = jax.random.fold_in(jax.random.key(0), 2)
    np.testing.assert_allclose(
        jaxlqr.rollout(world, Restless(K0), key, T, times=[T]).regret, stepped[2], 1e-9
    )


def test_online_plays_it_and_continues_from_a_file(tmp_path):
    written = WORLDS["everything"][1]
    wanted = play(written, restless_in_numpy(), Noise(PLANT, T, 0), T)
    cost = {"Q": PLANT.Q, "R": PLANT.R, "S": PLANT.S, "noise_cov": PLANT.noise_cov}
    online = jaxlqr.Online(Restless(K0), **cost, target=[wave(t) for t in range(1, T + 4)])
    for t, x in enumerate(wanted.x):
        u = online.step(x, applied=wanted.u[t - 1])
        np.testing.assert_allclose(valve(u), wanted.u[t], 1e-9, 1e-12)
        if t == 50:
            online.save(tmp_path / "loop.npz")
            online = jaxlqr.Online.load(tmp_path / "loop.npz", Restless(K0))
    assert np.isnan(online.gain).all()

    class Other(Restless):
        def act(self, state, seen):
            u, state = super().act(state, seen)
            return 1.01 * u, state

    Other.__qualname__ = Restless.__qualname__
    with pytest.raises(InputError, match="other answers"):
        jaxlqr.Online.load(tmp_path / "loop.npz", Other(K0))


class AlgorithmOne(controllers.Stepwise):
    """It keeps its own sums, and asks for its hints as it acts."""

    hint: hints.Hint = hints.geometric(noise=0.5)

    def start(self, known):
        m, n = self.K0.shape
        return jnp.eye(n + m), jnp.zeros((n, n + m)), jnp.zeros(n), self.K0

    def act(self, state, seen):
        W, cross, last, K = state
        n = len(last)
        z = jnp.concatenate([last, seen.u])
        W, cross = W + jnp.outer(z, z), cross + jnp.outer(seen.y, z)
        is_update = seen.time == 200 * 4 ** jnp.arange(3)

        def update():
            fitted = jnp.linalg.solve(W, cross.T).T[:, n:]
            B = seen.ask(self.hint, "B", fitted, epoch=is_update.argmax() + 1, first_time=200)
            A = jnp.linalg.solve(W[:n, :n], (cross[:, :n] - B @ W[n:, :n]).T).T
            return jaxlqr.dare(A, B, seen.known.Q, seen.known.R).K

        K = jax.lax.cond(is_update.any(), update, lambda: K)
        return K @ seen.y + (seen.time < 200) * seen.noise, (W, cross, seen.y, K)

    def gain_and_model(self, state):
        return state[-1], None


def test_hint_b_written_as_a_law_gives_its_numbers():
    plant, gain = problem()
    named = {
        "law": AlgorithmOne(gain),
        "built in": controllers.hint_b(gain, hint=AlgorithmOne.hint),
    }
    runs = jaxlqr.simulate(plant, named, 4000, 8)
    for name in ("regret", "pseudo_regret", "suboptimality"):
        np.testing.assert_allclose(*runs[name].values, rtol=1e-8)


def test_after_a_trip_of_the_guard_it_plays_K0():
    law = restless_in_numpy()
    trips = []

    def guarded(seen):
        trips.extend([seen.time] * bool(seen.y @ seen.y > 9))
        return K0 @ seen.y if trips else law(seen)

    wanted = play(stated(), guarded, Noise(PLANT, T, 0), T)
    runs = jaxlqr.simulate(PLANT, Restless(K0, state_bound=9.0), T, 8, times=[T])
    assert 1 < trips[0] == runs.abort_time[0] and runs.status[0] == "aborted" and runs.can_abort
    np.testing.assert_allclose(runs.regret[0] + T * runs.optimal_cost, wanted.cost[-1], 1e-9)


class Frail(controllers.Stepwise):
    level: float = 3.0

    def act(self, state, seen):
        return self.K0 @ seen.y + 0.1 * jnp.sqrt(self.level - seen.noise[0]), state


@pytest.mark.parametrize("world", [PLANT, pytest.param(limited(PLANT), marks=pytest.mark.slow)])
def test_a_nan_fails_its_seed_alone(world):
    runs = jaxlqr.simulate(world, Frail(K0, 2.5), T, 8, times=[T])
    draws = [Noise(PLANT, T, index).eta[1 : T + 1, 0] for index in range(8)]
    fails = np.max(draws, axis=1) > 2.5
    assert 0 < fails.sum() < 8
    np.testing.assert_array_equal(runs.status, np.where(fails, "failed", "ok"))
    np.testing.assert_array_equal(np.isnan(runs.regret[:, 0]), fails)


@pytest.mark.slow
def test_a_gradient_through_its_state_is_a_difference(x64):
    def regret(rate, size, a):
        plant = PLANT.replace(A=PLANT.A * a)
        world = plants.tracking(limited(plant), lambda t: size * jnp.sin(t / jnp.array([4, 7])))
        return jaxlqr.expected_regret(world, Restless(K0, rate), T, 4, jumps=False)

    point = np.array([0.05, 2.0, 1.0])
    slopes = jax.jit(jax.grad(regret, (0, 1, 2)))(*point)
    value = jax.jit(regret)
    differences = [(value(*point + h) - value(*point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(slopes, differences, 1e-5)


@pytest.mark.slow
def test_sensitivity_sweeps_and_folders_serve_it(tmp_path):
    rates = [0.05 - 1e-5, 0.05 + 1e-5]
    options = {"times": [T], "sweep": {"controller.rate": rates}}
    jaxlqr.simulate(PLANT, Restless(K0), T, 8, out=tmp_path, **options)
    runs = jaxlqr.simulate(PLANT, Restless(K0), T, 32, out=tmp_path, **options)
    low, high = runs.pseudo_regret.mean("seed").values[:, 0]
    found = jaxlqr.sensitivity(PLANT, Restless(K0), T, 32, parameters="rate")
    assert found.table.gradient.item() == pytest.approx((high - low) / 2e-5, rel=1e-4)


class Buffered(controllers.Stepwise):
    """Its size is an int, its state has a key, and it has a method named as a hook is."""

    length: Optional[int] = 3  # noqa: UP045
    manner: Literal["soft", "hard"] = "soft"
    weights: np.ndarray = np.ones(2)
    squash: object = jnp.tanh

    def start(self, known):
        return jnp.zeros((self.length, len(known.Q))), jax.random.key(5), 0

    def update(self, rows, y, count):
        return rows.at[count % self.length].set(y)

    def act(self, state, seen):
        rows, key, count = state
        rows = self.update(rows, seen.y, count)
        key, mine = jax.random.split(key)
        noise = jax.random.normal(mine) + jax.random.uniform(seen.key)
        return self.K0 @ (seen.y + 0.1 * self.weights * self.squash(rows).mean(0)) + noise, (
            rows,
            key,
            count + 1,
        )


@pytest.mark.slow
def test_sizes_keys_and_functions_may_be_its_own():
    sweep = {"controller.length": [1, 4]}
    stepped, scanned = (
        jaxlqr.simulate(PLANT, Buffered(K0), T, 8, times=[T], method=method, sweep=sweep).regret
        for method in ("step", "scan")
    )
    np.testing.assert_allclose(stepped, scanned, 1e-9)
    assert not np.allclose(*stepped)


def law_that(act):
    class Faulty(controllers.Stepwise):
        def start(self, known):
            return {"past": jnp.zeros(2), "count": 0}

    Faulty.act = lambda self, state, seen: act(state, seen)
    return Faulty(K0)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda s, seen: (seen.y, s | {"past": jnp.zeros(3)}), r"state\['past'\] has shape \(3,\)"),
        (lambda s, seen: (seen.y, s | {"count": 0.5}), r"state\['count'\] is a float"),
        (lambda s, seen: (seen.y, s | {"past": "none"}), r"state\['past'\] is 'none'"),
        (lambda s, seen: (seen.y, {"past": seen.y}), "structure"),
        (
            lambda s, seen: (seen.y[:, None], s),
            r"input u .* shape \(2, 1\), but must have .*\(2,\)",
        ),
        (lambda s, seen: (seen.y[0], s), r"input u .* shape \(\)"),
        (lambda s, seen: (seen.y / seen.time**9, s), r"up to 3.8e\+19 .*astype\(float\)"),
        (lambda s, seen: (seen.ask(None, "B", seen.y), s), "needs a hint"),
        (lambda s, seen: seen.y, r"must return \(u, next state\)"),
        (lambda s, seen: (seen.y if seen.time > 1 else -seen.y, s), "cannot be traced"),
    ],
)
def test_a_faulty_answer_is_refused_with_the_field_at_fault(act, words):
    with pytest.raises(InputError, match=words):
        jaxlqr.simulate(PLANT, law_that(act), T, 2)


@pytest.mark.parametrize("law", [Restless(K0), controllers.mpc(K0), controllers.lspi(K0)])
def test_the_leap_and_the_risk_refuse_it_before_compiling(law, compilations):
    before = len(compilations)
    for call in (
        lambda: jaxlqr.simulate(PLANT, law, 1e9, method="leap"),
        lambda: jaxlqr.expected_regret(PLANT, law, 1e6, method="leap"),
        lambda: jaxlqr.simulate(PLANT, law, 1e3, risk=True),
        lambda: jaxlqr.abort_risk(PLANT, law, 1e9),
    ):
        with pytest.raises(InputError, match=f"{type(law).__name__} acts at every step"):
            call()
    assert len(compilations) == before


def test_a_square_of_the_step_is_refused_only_where_it_would_overflow():
    law = law_that(lambda s, seen: (K0 @ seen.y + seen.noise / (seen.time * seen.time), s))
    with pytest.raises(InputError, match="int32 would wrap"):
        jaxlqr.simulate(PLANT, law, 70_000, 2, precision="float32")
    with pytest.raises(InputError, match="int32 would wrap"):
        jaxlqr.rollout(PLANT, law, jax.random.key(0), 70_000)
    assert (jaxlqr.simulate(PLANT, law, 70_000, 2).status == "ok").all()


def test_a_state_that_begins_in_float32_gets_the_runs_precision():
    class Counting(controllers.Stepwise):
        def start(self, known):
            return np.zeros(2, np.float32)

        def act(self, total, seen):
            return total, total + 0.1

    assert jaxlqr.Online(Counting(K0), 1, 1)._first.acting.state.dtype == np.float64


def test_a_method_that_would_never_be_called_is_refused():
    class Idle(Restless):
        def learn(self, state, view):
            return state

    class Planning(controllers.mpc):
        act = Restless.act

    for kind in (Idle, Planning):
        with pytest.raises(InputError, match="never be called"):
            kind(K0)


class Accounting(controllers.Controller):
    def update_times(self, horizon):
        return np.array([11, 41])

    def update(self, policy, state, view):
        return controllers.Policy(self.K0, model=view.cost), state


def test_an_ordinary_controller_sees_the_cost_since_its_last_update():
    wanted = play(stated(), lambda seen: K0 @ seen.y, Noise(PLANT, 50, 0), 50)
    costs = wanted.cost[9], wanted.cost[39] - wanted.cost[9]
    np.testing.assert_allclose(
        jaxlqr.trajectory(PLANT, Accounting(K0), 50).A[[10, 40], 0, 0], costs
    )
    online = jaxlqr.Online(Accounting(K0), PLANT.Q, PLANT.R, S=PLANT.S)
    for x in wanted.x:
        online.step(x)
    assert online.model[0][0, 0] == pytest.approx(costs[1])
