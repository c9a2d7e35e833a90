"""The slope of expected regret where decisions flip, against closed forms and fresh seeds."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KINDS, problem
from own_rule import DeadZone
from scipy.stats import norm

import jaxlqr
from jaxlqr import InputError, ResultWarning, controllers, hints, plants, schedules
from jaxlqr.gradients.decisions import decisions_of

pytestmark = pytest.mark.usefixtures("x64")
SLOW = pytest.mark.slow
SCALAR = jaxlqr.Plant(0.9, 1, 1, 1)
PLANT, K0 = problem("wang_janson")
CART = jaxlqr.Plant.from_continuous(
    [[0, 1], [0, -0.2]], [[0], [0.5]], Q=[10, 1], R=0.1, dt=0.1, sigma=0.01
)
SAFE = controllers.certainty_equivalent([[-1.0, -1.0]], start="safe")
T = 200


class Toss(controllers.Controller):
    """Plays `other` and not K0 if a normal draw exceeds level + log R. No flag tells of it."""

    level: float = 0.5
    other: float = -0.2

    def update_times(self, horizon):
        return np.array([1])

    def update(self, policy, state, view):
        is_high = jax.random.normal(view.key) > self.level + jnp.log(view.known.R)
        return controllers.Policy(jnp.where(is_high, self.other, 1.01 * self.K0)), state


class Bent(Toss):
    """Its comparison makes only a kink."""

    def update(self, policy, state, view):
        draw = jax.random.normal(view.key) - self.level
        return controllers.Policy(1.01 * self.K0 + jnp.where(draw > 0, draw, 0) / 20), state


def tossed(R=1.0, K0=-0.5, level=0.5, sigma=1.0):
    """Return `Toss`'s expected regret on SCALAR, from the variance of each gain's state."""
    P = (0.81 * R + 1 - R + np.sqrt((0.81 * R + 1 - R) ** 2 + 4 * R)) / 2

    def regret(k):
        variances = (1 - (0.9 + k) ** (2 * np.arange(T))) / (1 - (0.9 + k) ** 2)
        return sigma**2 * ((1 + R * k**2) * variances.sum() - T * P)

    high = norm.sf(level + np.log(R))
    return high * regret(-0.2) + (1 - high) * regret(1.01 * K0)


def slope_of_toss(name, **at):
    value = ({"R": 1.0, "K0": -0.5, "level": 0.5, "sigma": 1.0} | at)[name]
    return (tossed(**at | {name: value + 1e-6}) - tossed(**at | {name: value - 1e-6})) / 2e-6


def by_name(table):
    return table.rename(lambda name: name.split(".")[1].split("[")[0])


def test_a_decision_within_a_rule_has_the_slope_of_its_closed_form():
    names = ["R", "K0", "level", "sigma"]
    found = jaxlqr.sensitivity(SCALAR, Toss(-0.5), T, 2**15, parameters=names)
    table = by_name(found.table).loc[names]
    wanted = np.array([*map(slope_of_toss, names)])
    assert (abs(table.gradient - wanted) < 3 * table["stderr"]).all()
    assert table["stderr"]["R"] < abs(wanted[0]) / 8 and table.pathwise["level"] == 0
    assert abs(table.pathwise["R"] - wanted[0]) > 8 * table["stderr"]["R"]
    np.testing.assert_allclose(table.gradient, table.pathwise + table.jumps)
    assert found.jumps["plant.R"].item() == table.jumps["R"] and not found.seeds_needed


@SLOW
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Decisions flip too rarely")
@pytest.mark.parametrize(("level", "seeds"), [(0.5, 256), (2.0, 128)])
def test_intervals_cover_at_their_rate(level, seeds):
    wanted, repeats = slope_of_toss("R", level=level), 100
    rows = [
        jaxlqr.sensitivity(SCALAR, Toss(-0.5, level), T, seeds, seed, parameters="R").table.iloc[0]
        for seed in range(repeats)
    ]
    covered = np.mean([abs(row.gradient - wanted) < 1.96 * row["stderr"] for row in rows])
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / repeats)


@SLOW
def test_flips_too_rare_to_measure_are_told_and_widen_the_error():
    with pytest.warns(ResultWarning, match="too rarely for 256 seeds.* would take"):
        found = jaxlqr.sensitivity(SCALAR, Toss(-0.5, 2.8), T, 256, parameters="level")
    row = found.table.iloc[0]
    assert abs(row.gradient - slope_of_toss("level", level=2.8)) < 2 * row["stderr"]
    assert found.seeds_needed > 1 / norm.sf(2.8)


@SLOW
@pytest.mark.filterwarnings("ignore:Decisions flip too rarely")
@pytest.mark.parametrize("level", [1.5, 2.0])
def test_a_costly_branch_counts_though_a_typical_seeds_step_flips_none(level):
    """Most seeds have almost no regret, and so ask for a short step."""
    for seed in range(8):
        found = jaxlqr.sensitivity(SCALAR, Toss(-0.5, level), T, 256, seed, parameters="R")
        row = found.table.iloc[0]
        assert abs(row.gradient - slope_of_toss("R", level=level)) < 3 * row["stderr"]


class Steep(Toss):
    """Its decision has no comparison."""

    def update(self, policy, state, view):
        high = (1 + jnp.tanh(1e7 * (jax.random.normal(view.key) - self.level))) / 2
        return controllers.Policy(high * self.other + (1 - high) * 1.01 * self.K0), state


@SLOW
@pytest.mark.parametrize("kind", [Toss, Steep])
def test_a_level_near_zero_has_its_slope_however_the_decision_is_written(kind):
    row = jaxlqr.sensitivity(SCALAR, kind(-0.5, 1e-7), T, 2048, parameters="level").table.iloc[0]
    wanted = slope_of_toss("level", level=0.0)
    assert abs(row.gradient - wanted) < 3 * row["stderr"] < abs(wanted) / 2


class Band(Toss):
    """Plays `other` only within a band around level = 1, which is far narrower than a step."""

    def update(self, policy, state, view):
        is_inside = jnp.abs((self.level - 1) / 0.01 + jax.random.normal(view.key)) < 1
        return controllers.Policy(jnp.where(is_inside, self.other, 1.01 * self.K0)), state


@SLOW
def test_a_narrow_peak_is_not_stepped_over():
    row = jaxlqr.sensitivity(SCALAR, Band(-0.5, 1.01), T, 2048, parameters="level").table.iloc[0]
    wanted = (tossed(level=-9) - tossed(level=9)) * (norm.pdf(2) - norm.pdf(0)) / 0.01
    assert abs(row.gradient - wanted) < 3 * row["stderr"] < abs(wanted) / 2


@SLOW
def test_a_kink_is_no_jump():
    found = jaxlqr.sensitivity(SCALAR, Bent(-0.5), T, 64, parameters="level", difference=1e-7)
    row = found.table.iloc[0]
    assert row.jumps == row.jumps_stderr == 0
    assert row.gradient == pytest.approx(row.difference, rel=1e-5)


@SLOW
def test_an_optax_loop_gets_the_whole_slope():
    def regret(level, jumps=True):
        return jaxlqr.expected_regret(SCALAR, Toss(-0.5, level), T, 4096, jumps=jumps)

    error = jaxlqr.sensitivity(SCALAR, Toss(-0.5), T, 4096, parameters="level").table["stderr"]
    value, slope = jax.value_and_grad(regret)(0.5)
    assert abs(slope - slope_of_toss("level")) < 3 * error.item() < abs(slope) / 3
    assert value == pytest.approx(regret(0.5))
    (move, _) = optax.sgd(0.1).update(slope, optax.sgd(0.1).init(0.5))
    assert tossed(level=0.5 + move) < tossed(level=0.5)
    for transformed in jax.jit(jax.grad(regret)), jax.grad(jax.jit(regret)):
        with pytest.raises(InputError, match="cannot be under jit"):
            transformed(0.5)


@pytest.mark.parametrize(
    ("learner", "named"),
    [
        (controllers.hint_b(-0.4), None),
        (controllers.hint_b(-0.4, start="safe"), "a safe start"),
        (controllers.hint_b(-0.4, trigger="det", doubt=0.25), "det trigger, the test of its hint"),
        (controllers.hint_b(-0.4, state_bound=30.0), "state_bound"),
        (controllers.hint_a(-0.4), "the end of its warm-up"),
        (Toss(-0.5), "its own rule"),
    ],
    ids=["none", "safe", "det", "bound", "hint_a", "rule"],
)
@SLOW
@pytest.mark.exhaustive(but=["none", "rule"])
def test_a_traced_gradient_warns_of_decisions_and_a_value_does_not(learner, named):
    def regret(R, **options):
        return jaxlqr.expected_regret(SCALAR.replace(R=R), learner, 300, 4, **options)

    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.eval_shape(regret, 1.0)
        jax.eval_shape(jax.grad(lambda R: regret(R, jumps=False)), 1.0)
        assert not caught
        jax.eval_shape(jax.grad(regret), 1.0)
    assert len(caught) == bool(named)
    assert all(named in str(w.message) and "jumps=True" in str(w.message) for w in caught)


@SLOW
def test_a_bare_gradient_warns_only_where_seeds_differ():
    def slope(bound):
        learner = controllers.hint_b(K0, warmup=60, state_bound=bound)
        return jax.grad(jaxlqr.expected_regret)(PLANT, learner, 1001, 35)

    with warnings.catch_warnings(action="error"):
        slope(1e6)
    with pytest.warns(ResultWarning, match="lacks the jumps"):
        slope(25.0)


class Smooth(controllers.Learner):
    def choose(self, fit, view):
        A, B = jnp.split(fit.model, [len(fit.model)], axis=1)
        found = jaxlqr.dare(A, B, view.known.Q, view.known.R)
        size = jnp.where(view.epoch > 3, 0, jnp.linalg.norm(jnp.linalg.solve(found.P, B)))
        return controllers.Choice(self.played(found), fit.model, found.ok, size)

    def played(self, found):
        return jnp.clip(found.K, -3, 3)


def rule(played):
    return type("Rule", (Smooth,), {"played": played})(K0)


@pytest.mark.parametrize(
    ("world", "controller", "hidden"),
    [
        (PLANT, Smooth(K0), False),
        (PLANT, KINDS["hint_entries"](K0), False),
        (plants.saturating(PLANT, 1.0), controllers.hint_b(K0, hint=lambda q: q.move(0.5)), False),
        (PLANT, rule(lambda self, found: jnp.round(found.K, 1)), True),
        (PLANT, rule(lambda self, found: jnp.where(found.ok, found.K, self.K0)), True),
        (PLANT, rule(lambda self, found: found.K * (found.P[0, 0] < 3)), True),
        (PLANT, rule(lambda self, found: found.P[jnp.argmax(found.K), None]), True),
        (PLANT, controllers.hint_b(K0, hint=lambda q: jnp.sign(q.estimate)), True),
        (PLANT, rule(lambda self, found: found.K * (found.K.min() == found.K)), True),
        (PLANT, rule(lambda self, found: jnp.nan_to_num(jnp.sqrt(found.K))), True),
        (PLANT, controllers.thompson(K0), True),
        (DeadZone(PLANT), controllers.fixed(K0), True),
    ],
)
def test_code_that_can_jump_is_told_from_code_that_cannot(world, controller, hidden):
    assert decisions_of(world, controller).hidden == hidden


def difference(plant, learner, path, values, horizon, seeds, method="step"):
    runs = jaxlqr.simulate(
        plant, learner, horizon, seeds, 99, [horizon], method, sweep={path: values}
    )
    slopes = np.diff(runs.pseudo_regret.values[..., 0], axis=0)[0] / (values[1] - values[0])
    return slopes.mean(), slopes.std() / seeds**0.5


@SLOW
def test_a_safe_start_has_the_right_sign_and_every_switch_is_counted():
    found = jaxlqr.sensitivity(CART, SAFE, 3000, 2048, parameters="R", difference=0.1)
    row = found.table.iloc[0]
    wanted, error = difference(CART, SAFE, "plant.R", [0.09, 0.11], 3000, 4096)
    assert abs(row.gradient - wanted) < 3 * np.hypot(row["stderr"], error)
    assert row.pathwise < -3 * row.pathwise_stderr and row.gradient > 3 * row["stderr"]
    runs = jaxlqr.simulate(CART, SAFE, 3000, 2048, times=[3000], sweep={"plant.R": [0.09, 0.11]})
    assert 0 < np.mean(np.diff(runs.leaving_time, axis=0) != 0) <= row.switched < 0.1


CASES = {
    "abort": (controllers.hint_b(K0, warmup=60, state_bound=40.0), "controller.state_bound", 40.0),
    "gain": (controllers.hint_b(K0, warmup=60, gain_bound=0.55), "controller.gain_bound", 0.55),
    "hint_a": (controllers.hint_a(K0, warmup=60, mu=0.15), "controller.mu", 0.15),
    "doubt": (
        controllers.hint_b(K0, warmup=60, hint=hints.biased(0.15), doubt=0.25),
        "controller.hint.bias",
        0.15,
    ),
    "det": (
        controllers.greedy(K0, warmup=60, trigger="det", schedule=schedules.geometric(1.5)),
        "controller.warmup_exploration",
        1.0,
    ),
}


@SLOW
@pytest.mark.exhaustive(but=["step-abort"])
@pytest.mark.filterwarnings("ignore:The risk of aborts")
@pytest.mark.parametrize("kind", CASES)
@pytest.mark.parametrize("method", ["step", "leap"])
def test_each_kind_of_decision_against_a_difference_on_fresh_seeds(kind, method):
    learner, path, value = CASES[kind]
    horizon = 3000 if method == "step" or kind == "abort" else 10**5
    found = jaxlqr.sensitivity(PLANT, learner, horizon, 2048, 0, method, parameters=path)
    row = found.table.iloc[0]
    ends = [0.98 * value, 1.02 * value]
    wanted, error = difference(PLANT, learner, path, ends, horizon, 16384, method)
    assert abs(row.gradient - wanted) < 3 * np.hypot(row["stderr"], error)
    assert abs(row.jumps) > 4 * row.jumps_stderr or (kind == "det" and row.jumps)


@SLOW
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The risk of aborts")
def test_loops_that_grow_until_the_guard_trips_leave_the_sum_sharp():
    learner = controllers.certainty_equivalent([[-1.0, -1.0]], warmup=400)
    row = jaxlqr.sensitivity(CART, learner, 1500, 2048, parameters="R").table.iloc[0]
    wanted, error = difference(CART, learner, "plant.R", [0.09, 0.11], 1500, 16384)
    assert abs(row.gradient - wanted) < 3 * np.hypot(row["stderr"], error)
    assert row["stderr"] < row.pathwise_stderr / 3


@SLOW
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The risk of aborts")
@pytest.mark.parametrize("bound", [70.0, 90.0], ids=["found", "stalled"])
def test_aborts_that_no_seed_shows_widen_the_error(bound):
    learner = controllers.hint_b(K0, warmup=60, state_bound=bound)
    with pytest.warns(ResultWarning, match="too rarely for 32 seeds"):
        found = jaxlqr.sensitivity(PLANT, learner, 3000, 32, parameters=["sigma", "state_bound"])
    assert found.status["ok"] == 1 and found.seeds_needed > 1000
    assert found.table.jumps_stderr["plant.sigma"] > 0
    ends = [bound - 4, bound + 4]
    wanted, _ = difference(PLANT, learner, "controller.state_bound", ends, 3000, 2**16)
    row = found.table.loc["controller.state_bound"]
    assert 0 < abs(row.gradient - wanted) < 2 * row["stderr"] < np.inf


@SLOW
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The risk of aborts")
def test_a_first_gain_that_is_rarely_unstable_widens_the_error():
    plant, K0 = problem("uav")
    learner = controllers.certainty_equivalent(K0, warmup=90)
    with pytest.warns(ResultWarning, match="too rarely for 32 seeds"):
        found = jaxlqr.sensitivity(plant, learner, 20_000, 32, parameters="warmup_exploration")
    path, row = "controller.warmup_exploration", found.table.iloc[0]
    wanted, error = difference(plant, learner, path, [0.9, 1.1], 20_000, 2**15, "leap")
    assert 4 * row.pathwise_stderr < abs(row.gradient - wanted) < 2 * np.hypot(row["stderr"], error)


@SLOW
@pytest.mark.exhaustive
def test_entries_of_a_singular_noise_have_no_tight_error():
    plant = PLANT.replace(noise_cov=[1.0, 0.0])
    learner = controllers.hint_b(K0, warmup=60, state_bound=20.0)
    with pytest.warns(ResultWarning) as caught:
        error = jaxlqr.sensitivity(plant, learner, 1001, 512).stderr
    assert any("noise_cov is singular" in str(w.message) for w in caught)
    assert np.isfinite(error["plant.noise_cov"]).tolist() == [[True, False], [False, False]]
    assert 0 < error["controller.state_bound"] < np.inf


@SLOW
@pytest.mark.filterwarnings("ignore:Decisions flip too rarely")
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
@pytest.mark.exhaustive(but=["default"])
def test_tuning_follows_a_slope_that_is_all_jumps(optimizer):
    tuned = jaxlqr.tune(SCALAR, Toss(-0.5), "level", T, 256, steps=8, optimizer=optimizer)
    assert tossed(level=tuned.controller.level) < 0.9 * tossed()
    assert tuned.change.mean < -4 * tuned.change.stderr
