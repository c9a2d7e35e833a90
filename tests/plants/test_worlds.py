"""Plants that saturate, bend or change, and a cross term, against a NumPy loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import xarray as xr
from common import GAIN_LEARNERS, assert_mean_near, lqr, mostly_slow

import jaxlqr
from jaxlqr import InputError, Plant, ResultWarning, controllers, plants, schedules, simulate
from jaxlqr._base import node
from jaxlqr.plants.optimum import checked_optimum
from jaxlqr.plants.world import Wrapper

FIRST = Plant([[0.9, 0.2], [0, 0.7]], [[0.1], [1.0]], [1, 2], 0.5)
SECOND = FIRST.replace(A=[[0.6, -0.3], [0.1, 0.9]], B=[[0.3], [0.8]], R=1.0)
CROSSED = FIRST.replace(S=[[0.3], [-0.5]])
K0, HORIZON, BOUND = np.array([[-0.1, -0.2]]), 700, 28.0
LEARNER = controllers.known_b(K0, warmup=30, state_bound=BOUND, gain_bound=np.inf, recover=True)


def soft(x, u):
    return FIRST.A @ (4 * jnp.tanh(x / 4)) + FIRST.B @ u


def soft_in_numpy(x, u):
    return FIRST.A @ (4 * np.tanh(x / 4)) + FIRST.B @ u


def drifted(t):
    return FIRST.replace(A=FIRST.A * (1 - t / 5000))


PIECES = {t: drifted(t) for t in range(1, HORIZON + 1, 50)}
# Each world, and what holds in it at step t: the plant, the limit and the step.
WORLDS = {
    "saturating": (plants.saturating(FIRST, 0.8), lambda t: (FIRST, 0.8, None)),
    "nonlinear": (plants.nonlinear(soft, FIRST), lambda t: (FIRST, np.inf, soft_in_numpy)),
    "both": (
        plants.saturating(plants.nonlinear(soft, FIRST), 0.8),
        lambda t: (FIRST, 0.8, soft_in_numpy),
    ),
    "switching": (
        plants.switching([FIRST, SECOND], [301]),
        lambda t: (FIRST if t < 301 else SECOND, np.inf, None),
    ),
    "varying": (
        plants.varying(drifted, every=50),
        lambda t: (PIECES[t - (t - 1) % 50], np.inf, None),
    ),
    "limited switching": (
        plants.saturating(plants.switching([CROSSED, SECOND], [120]), 1.5),
        lambda t: (CROSSED if t < 120 else SECOND, 1.5, None),
    ),
}


def in_numpy(at, index, **options):
    draws = reference.Noise(FIRST, HORIZON, index)
    return reference.run_in_a_world(at, K0, draws, HORIZON, warmup=30, x_b=BOUND, **options)


def run(world, controller=LEARNER, **options):
    return simulate(world, controller, HORIZON, 4, times=[77, 300, 301, HORIZON], **options)


@pytest.mark.parametrize("method", mostly_slow(["step", "scan"], "step"))
@pytest.mark.parametrize("name", mostly_slow(WORLDS, "both", "switching"))
@pytest.mark.exhaustive(
    but=["saturating-step", "nonlinear-step", "both-scan", "varying-step", "limited switching-step"]
)
def test_a_learner_has_the_regret_of_a_numpy_loop(name, method):
    world, at = WORLDS[name]
    runs, loops = run(world, method=method), [in_numpy(at, index) for index in range(4)]
    np.testing.assert_allclose(
        runs.regret[:, -1], [o["cost"] - o["reference"] for o in loops], 1e-9
    )
    assert runs.trips.values.tolist() == [loop["trips"] for loop in loops] and runs.trips.any()
    if world.limits_input:
        np.testing.assert_allclose(runs.at_limit * HORIZON, [loop["limited"] for loop in loops])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_trajectory_and_a_rollout_agree_with_it(x64):
    world, at = WORLDS["limited switching"]
    found, loop = jaxlqr.trajectory(world, LEARNER, HORIZON), in_numpy(at, 0)
    for name in "xu":
        np.testing.assert_allclose(found[name], loop[name], atol=1e-9)
    key = jax.random.fold_in(jax.random.key(0), 0)
    traced = jaxlqr.rollout(world, LEARNER, key, HORIZON, times=[HORIZON])
    np.testing.assert_allclose(traced.regret, loop["cost"] - loop["reference"], 1e-9)


def test_memory_fades_each_epoch_whatever_the_checkpoints():
    world, at = WORLDS["switching"]
    learner = LEARNER.replace(memory=200)
    updates = learner.update_times(HORIZON).tolist()
    assert updates[:3] == [30, 80, 130]
    loops = [in_numpy(at, index, memory=200, updates=updates) for index in range(4)]
    expected = [loop["cost"] - loop["reference"] for loop in loops]
    np.testing.assert_allclose(run(world, learner).regret[:, -1], expected, 1e-9)
    with pytest.warns(ResultWarning, match="further back than memory"):
        learner.replace(schedule=schedules.geometric()).run_updates(HORIZON)


def test_a_cross_term_gives_scipys_optimum_and_the_loops_regret():
    P, K = lqr(CROSSED.A, CROSSED.B, CROSSED.Q, CROSSED.R, CROSSED.S)
    runs, loop = run(CROSSED), in_numpy(lambda t: (CROSSED, np.inf, None), 0)
    assert runs.optimal_cost == pytest.approx(np.trace(P), rel=1e-10)
    assert runs.regret[0, -1] == pytest.approx(loop["cost"] - HORIZON * np.trace(P), rel=1e-9)
    online = jaxlqr.Online(LEARNER, CROSSED.Q, CROSSED.R, S=CROSSED.S)
    with pytest.warns(ResultWarning):
        inputs = [online.step(x, CROSSED.B) for x in loop["x"]]
    np.testing.assert_allclose(inputs, loop["u"], atol=1e-9)
    optimum = checked_optimum(CROSSED)
    np.testing.assert_allclose(optimum.K, K, rtol=1e-10)
    with pytest.raises(InputError, match="S makes the cost indefinite"):
        FIRST.replace(S=[[3.0], [0.0]])
    np.testing.assert_array_equal(FIRST.replace(S=0).S, np.zeros((2, 1)), strict=True)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_with_a_cross_term_every_learner_finds_the_optimal_gain():
    plant = Plant(FIRST.A, [[1.0], [0.5]], [1, 2], 0.5, S=CROSSED.S)
    named = {k: kind(K0, warmup=10**6, units="natural") for k, kind in GAIN_LEARNERS.items()}
    named["med"] = named["med"].replace(size=1e-3)
    runs = simulate(plant, named, 10**8, 4, times=[10**8], method="leap")
    blind = lqr(plant.A, plant.B, plant.Q, plant.R)[1]
    without = simulate(plant, controllers.fixed(blind), 1, 1).suboptimality.item()
    assert (runs.suboptimality.max(["seed", "time"]) < without / 30).all()


@pytest.mark.slow
def test_with_a_cross_term_late_growth_is_the_sharp_constant():
    ends = 200 * 4 ** np.arange(10, 16) - 1
    runs = simulate(CROSSED, controllers.hint_b(K0), ends[-1], 256, times=ends, method="leap")
    added = runs.pseudo_regret.diff("time").mean("time")
    assert_mean_near(added, jaxlqr.theory.sharp_constant(CROSSED).per_epoch)


@pytest.mark.slow
@pytest.mark.parametrize("units", ["given", "natural"])
@pytest.mark.exhaustive
def test_an_idle_limit_a_linear_step_and_no_switch_change_nothing(units):
    plant, learner = FIRST.replace(noise_cov=[2, 0.5]), LEARNER.replace(units=units)
    expected = jaxlqr.trajectory(plant, learner, 300)
    linear = plants.nonlinear(lambda x, u: plant.A @ x + plant.B @ u, plant)
    for world in plants.saturating(plant, np.inf), linear, plants.switching([plant, SECOND], [999]):
        xr.testing.assert_allclose(jaxlqr.trajectory(world, learner, 300), expected, atol=1e-9)


@pytest.mark.slow
def test_pseudo_regret_has_the_mean_of_regret_and_a_switch_can_be_leapt():
    for name in "both", "switching":
        runs = simulate(WORLDS[name][0], LEARNER, HORIZON, 2048, times=[HORIZON])
        assert_mean_near((runs.regret - runs.pseudo_regret).values, 0)
    world, learner = plants.switching([FIRST, SECOND], [20_001]), controllers.known_b(K0)
    step, leap = (
        simulate(world, learner, 10**5, 256, times=[10**5], method=m) for m in ("step", "leap")
    )
    assert leap.leapt.min() > 0.8
    assert_mean_near((step.pseudo_regret - leap.pseudo_regret).values, 0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradients_for_a_limit_and_for_a_parameter_agree_with_differences():
    def plant(limit=0.8, reach=4.0):
        bent = plants.nonlinear(
            lambda x, u: FIRST.A @ (reach * jnp.tanh(x / reach)) + FIRST.B @ u, FIRST
        )
        return plants.saturating(bent, limit)

    learner = controllers.hint_b(K0, warmup=30)
    found = jaxlqr.sensitivity(plant, learner, 150, 8, difference=1e-6).table
    assert len(found) == 2 and found.gradient.abs().min() > 0.1
    np.testing.assert_allclose(found.gradient, found.difference, rtol=1e-4)


def test_a_wrapped_plants_parameters_keep_their_keys():
    world = plants.saturating(plants.nonlinear(soft, plants.load("wang_janson")), 2.0)
    assert {"limit", "sigma", "A"} <= set(node.paths(world))
    assert node.assign(world, "sigma", 0.3).linear.sigma == 0.3

    twice = plants.saturating(plants.saturating(FIRST, 1.0), 2.0)
    assert [node.lookup(twice, path).value for path in ("limit", "plant.limit")] == [2.0, 1.0]
    assert {"limit", "plant.limit"} <= set(node.paths(twice))


@pytest.mark.slow
def test_a_traced_run_of_a_nonlinear_plant_has_the_regret_of_simulate(x64):
    world = plants.saturating(plants.nonlinear(soft, FIRST), 0.8)
    simulated = simulate(world, LEARNER, HORIZON, 4, times=[HORIZON]).pseudo_regret.mean()
    np.testing.assert_allclose(jaxlqr.expected_regret(world, LEARNER, HORIZON, 4), simulated, 1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_bare_gradient_reaches_into_a_plant_that_switches(x64):
    def regret(scale):
        world = plants.switching([FIRST, FIRST.replace(B=scale * FIRST.B)], [100])
        return jaxlqr.expected_regret(world, controllers.hint_b(K0, warmup=30), 200, 4)

    difference = (regret(0.9 + 1e-6) - regret(0.9 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(regret)(0.9), difference, rtol=1e-5)


def test_a_lost_reference_is_reported_and_is_no_gain(tmp_path):
    world = plants.saturating(FIRST.replace(A=[[1.2, 0.2], [0, 0.7]]), 1.0)
    runs = run(
        world, controllers.fixed(plants.timid_gain(world)), sweep={"plant.limit": [0.1, 1e3]}
    )
    tight, loose = runs.isel({"plant.limit": 0}), runs.isel({"plant.limit": 1})
    assert (
        tight.reference_lost.all()
        and (tight.status == "failed").all()
        and tight.regret.isnull().all()
    )
    assert not loose.reference_lost.any() and np.isfinite(loose.regret).all()
    with pytest.warns(ResultWarning, match="reference controller itself diverged"):
        jaxlqr.summarize(runs)
    jaxlqr.save(runs, tmp_path / "runs.nc")
    xr.testing.assert_identical(jaxlqr.load(tmp_path), runs)


def test_a_picture_shows_regret_below_zero_and_the_switches():
    runs = run(WORLDS["switching"][0], {"a": LEARNER, "b": LEARNER})
    runs["pseudo_regret"] = runs.pseudo_regret * xr.DataArray([1, -1e-2], dims="controller")
    axes = jaxlqr.plot(runs).axes[0]
    assert axes.get_ylim()[0] < runs.pseudo_regret[1, :, -1].mean() < 0
    assert [line.get_xdata()[0] for line in axes.lines if line.get_gid() == "switch"] == [301]
    assert jaxlqr.compare(runs).controller.tolist() == ["b"]


@pytest.mark.slow
def test_a_nan_fails_its_own_seed_alone():
    learner = controllers.fixed(0 * K0)
    peaks = simulate(FIRST, learner, HORIZON, 4, times=[HORIZON]).peak_state.values
    edge = np.median(peaks)
    world = plants.nonlinear(
        lambda x, u: jnp.where(x @ x > edge**2, jnp.nan, FIRST.next_state(x, u)), FIRST
    )
    assert (
        run(world, learner).status.values.tolist()
        == np.where(peaks > edge, "failed", "ok").tolist()
    )


@pytest.mark.slow
def test_a_new_world_is_one_class():
    class DeadZone(Wrapper):
        width: float = 0.3

        def applied(self, u):
            return self.plant.applied(jnp.where(jnp.abs(u) < self.width, 0, u))

    step, scan = (run(DeadZone(FIRST), method=method) for method in ("step", "scan"))
    xr.testing.assert_allclose(step, scan, rtol=1e-9)
    assert 0 < step.at_limit.min() < 1


@pytest.mark.slow
def test_a_world_lowers_for_cuda_with_no_call_to_the_host():
    def regret(limit):
        world = plants.saturating(plants.nonlinear(soft, FIRST), limit)
        return jaxlqr.expected_regret(world, LEARNER, 1000, seeds=8)

    text = jax.export.export(jax.jit(jax.value_and_grad(regret)), platforms=["cuda"])(
        0.8
    ).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


LIMITED = WORLDS["saturating"][0]
REFUSED = {
    "The leap needs a linear plant": lambda: run(LIMITED, method="leap"),
    "theory needs a linear plant": lambda: jaxlqr.theory.sharp_constant(LIMITED),
    "rare aborts needs a linear plant": lambda: jaxlqr.abort_risk(LIMITED, LEARNER, 100),
    "no cross term": lambda: jaxlqr.audit(CROSSED),
    r"returns the shape \(1,\)": lambda: run(plants.nonlinear(lambda x, u: u, FIRST)),
    "cannot be traced": lambda: run(plants.nonlinear(lambda x, u: x if x[0] > 0 else -x, FIRST)),
    "one member is Saturating": lambda: plants.Plants((FIRST, LIMITED)),
    "one plant, but got 2": lambda: plants.saturating(plants.Plants((FIRST, SECOND)), 1),
    "differ in the law": lambda: jaxlqr.simulate(
        plants.Plants((FIRST, FIRST.replace(noise="laplace"))), LEARNER, 10, 2
    ),
    "paper's theory needs a linear": lambda: jaxlqr.theory.constants(LIMITED, LEARNER.K0, 100),
    "complex numbers": lambda: run(plants.nonlinear(lambda x, u: 1j * x, FIRST)),
    "params must hold real": lambda: plants.nonlinear(soft, FIRST, params={"mass": "heavy"}),
    "limit must be above 0": lambda: plants.saturating(FIRST, -1),
    "increasing times": lambda: plants.switching([FIRST, SECOND], [5, 9]),
    "must keep its size": lambda: run(plants.switching([FIRST, LIMITED], [9])),
    "det W stops growing": lambda: LEARNER.replace(memory=100, trigger="det"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        REFUSED[message]()


@pytest.mark.slow
def test_only_some_of_many_plants_need_have_a_cross_term():
    many = plants.Plants((FIRST, CROSSED))
    together = jaxlqr.simulate(many, LEARNER, 500, 2)
    for seed, plant in enumerate(many):
        alone = jaxlqr.simulate(plant, LEARNER, 500, 2)
        np.testing.assert_allclose(together.regret[seed], alone.regret[seed], rtol=1e-9, atol=1e-9)


def test_a_slope_that_is_not_the_plants_earns_a_warning():
    with pytest.warns(ResultWarning, match="far from the plant's B"):
        plants.nonlinear(lambda x, u: soft(x, 2 * u), FIRST).check()


def test_a_study_states_limits_switches_and_a_drift(tmp_path):
    def read(text):
        (tmp_path / "s.toml").write_text(f"[plant]\nA = 0.9\nB = 1\nQ = 1\nR = 1\n{text}")
        return jaxlqr.read_study(tmp_path / "s.toml")

    study = read("limit = 2\n[[plant.switch]]\nat = 50\nB = 0.5\n[sweep]\nplant.limit = [1, 2]")
    assert study.plant.limit == 2 and study.sweep == {"plant.limit": [1, 2]}
    assert [study.plant.at(t).linear.B.item() for t in (49, 50)] == [1, 0.5]
    drift = read("[plant.drift]\nuntil = 1001\nevery = 250\nA = 0.5").plant
    poles = [drift.at(t).A.item() for t in (250, 251, 1001, 10**6)]
    assert poles == pytest.approx([0.9, 0.8, 0.5, 0.5]) and drift.changes(10**9)[-1] == 1001


def test_the_catalogues_mechanisms_and_sized_plants_follow_their_physics():
    pole = np.log(np.linalg.eigvals(plants.nonlinear_cart_pole().linear.A).real.max()) / 0.05
    assert pole == pytest.approx((9.81 / (0.5 * (4 / 3 - 0.1 / 1.1))) ** 0.5, rel=1e-4)
    assert plants.load("nonlinear_tanks").linear.A[0, 0] == pytest.approx(np.exp(-0.1), rel=1e-6)
    np.testing.assert_allclose(plants.heated_rod(20, loss=0).A.sum(0), 1)  # heat is conserved
    slowest = np.abs(np.angle(np.linalg.eigvals(plants.mass_chain(9, damping=0).A))).min()
    assert slowest / 0.1 == pytest.approx(2 * np.sin(np.pi / 20))
    assert np.isclose(np.linalg.eigvals(plants.load("vehicle_string_5").A), 1).sum() == 4
