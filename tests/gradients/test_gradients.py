"""Derivatives of regret, against central differences on common noise."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import KINDS, LEARNERS, problem, quickly

import jaxlqr
from jaxlqr import ResultWarning, controllers, hints, schedules
from jaxlqr._kernels.tiers import careful
from jaxlqr.loop.run import begin, update
from jaxlqr.loop.setup import make_environment

pytestmark = pytest.mark.usefixtures("x64")
PLANT, K0 = problem("wang_janson")
SLOW = pytest.mark.slow


def check_every_leaf(plant, controller, horizon, method="step"):
    check_slopes(
        lambda pair: jaxlqr.expected_regret(*pair, horizon, seeds=3, method=method),
        plant,
        controller,
    )


def check_slopes(function, plant, controller, step=1e-6):
    compiled, generator = quickly(jax.value_and_grad(function)), np.random.default_rng(0)

    def evaluate(pair):
        return jax.device_get(compiled(pair))

    leaves, tree = jax.tree.flatten((plant, controller))
    leaves = [np.asarray(leaf) for leaf in leaves]
    value, gradient = evaluate(tree.unflatten(leaves))
    for k, (path, slope) in enumerate(jax.tree.leaves_with_path(gradient)):
        along = generator.normal(size=leaves[k].shape)
        up, down = (
            evaluate(tree.unflatten([*leaves[:k], leaves[k] + h * along, *leaves[k + 1 :]]))[0]
            for h in (step, -step)
        )
        assert np.sum(slope * along) == pytest.approx(
            (up - down) / (2 * step), rel=1e-4, abs=1e-8 * abs(value)
        ), jax.tree_util.keystr(path)


@pytest.mark.parametrize("kind", ["hint_b", pytest.param("optimal", marks=SLOW)])
def test_every_leaf_of_a_run(kind):
    # Defaults sit on the special points: σ²I, Q = I, and zero hint noise.
    controller = KINDS[kind](K0, **({"warmup": 60, "ridge": 1.0} if kind in LEARNERS else {}))
    check_every_leaf(PLANT, controller, 1001)


@SLOW
@pytest.mark.parametrize(
    ("kind", "options", "horizon", "method"),
    [
        ("hint_b", {"state_bound": 25.0}, 1001, "step"),
        ("ofu", {}, 300, "step"),
        ("greedy", {"schedule": schedules.every(5)}, 300, "step"),
        ("certainty_equivalent", {"r": 8}, 10**7, "leap"),
    ],
)
@pytest.mark.exhaustive(but=["hint_b-options0-1001-step"])
def test_a_bare_gradient_is_that_under_jit(kind, options, horizon, method):
    """It runs other programs, here in two chunks of which the second is short."""
    pair = PLANT, KINDS[kind](K0, warmup=60, **options)

    def regret(pair):
        return jaxlqr.expected_regret(*pair, horizon, seeds=35, method=method)

    bare, whole = jax.value_and_grad(regret)(pair), quickly(jax.value_and_grad(regret))(pair)
    for found, wanted in zip(jax.tree.leaves(bare), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9 * abs(whole[0]))


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=SLOW)])
def test_a_bare_derivative_in_either_mode_has_the_closed_form(x64):
    """With no noise and x1 = 1, x[t] = fᵗ⁻¹ for f = a + k, and the regret is a geometric sum."""

    def regret(k):
        plant = jaxlqr.Plant(0.9, 1, 1, 1, sigma=1e-10, x1=[1.0])
        return jaxlqr.expected_regret(plant, controllers.fixed(k), 40, seeds=2)

    def formula(k):
        return (1 + k**2) * (1 - (0.9 + k) ** 80) / (1 - (0.9 + k) ** 2)

    with jax.enable_x64(x64):
        wanted = pytest.approx(
            np.array(jax.value_and_grad(formula)(-0.2)), rel=1e-7 if x64 else 1e-4
        )
        assert np.array(jax.value_and_grad(regret)(-0.2)) == wanted
        assert np.array(jax.jvp(regret, (-0.2,), (1.0,))) == wanted


@SLOW
def test_a_segment_whose_states_are_stored_in_stretches():
    check_every_leaf(PLANT, controllers.fixed(K0), 40_000)


@SLOW
@pytest.mark.parametrize("kind", LEARNERS)
def test_every_leaf_of_every_rule(kind):
    """Rules meet the engine only through the sums and the policy, so one update shows it all."""
    generator = np.random.default_rng(1)
    z, noise = generator.normal(size=(3, 60)), generator.normal(size=(2, 60))

    def policy(pair):
        with careful(False):
            env, controller = make_environment(*pair)
            run = begin(env, controller, np.zeros(2, np.uint32))
            moved = z * (1 + env.A.sum() / 10)
            following = jnp.hstack([env.A, env.B]) @ moved + env.root @ noise
            sums = run.agent.sums.plus(60.0, moved @ moved.T, following @ moved.T)
            run = run._replace(t=run.t + 60, agent=run.agent._replace(sums=sums))
            played = update(env, controller, run).agent.policy
        return sum(map(jnp.sum, (jnp.sin(played.gain), played.model**2, played.exploration)))

    check_slopes(policy, PLANT, LEARNERS[kind](0 * K0, ridge=1.0))


@SLOW
def test_every_leaf_through_the_leap():
    """This learner explores in every leapt epoch, so both kinds of noise are differentiated."""
    plant = PLANT.replace(noise_cov=1.0, x1=[1.0, 2.0])
    check_every_leaf(plant, controllers.certainty_equivalent(K0, r=8), 10**7, "leap")


@SLOW
@pytest.mark.parametrize(
    "controller",
    [
        controllers.certainty_equivalent(K0, warmup=60, exploration=0.0),
        controllers.hint_b(K0, warmup=60, hint=hints.geometric(0.0)),
        controllers.hint_b(
            K0, warmup=60, hint=hints.biased(np.zeros((2, 1)), 0.25), state_bound=25.0
        ),
        controllers.greedy(
            K0, warmup=1, prior=(0.9 * PLANT.A, PLANT.B), ridge=50.0, schedule=schedules.every(3)
        ),
    ],
    ids=["no exploration", "exact hint", "aborts", "many updates"],
)
@pytest.mark.exhaustive
def test_special_points_with_a_singular_Q(controller):
    check_every_leaf(PLANT.replace(Q=[1.0, 0.0]), controller, 1001)


@SLOW
@pytest.mark.parametrize(("method", "horizon"), [("step", 500), ("leap", 10**6)])
@pytest.mark.exhaustive
def test_forward_and_reverse_mode_of_a_rollout_agree(method, horizon):
    def curves(A):
        run = jaxlqr.rollout(
            PLANT.replace(A=A), controllers.hint_b(K0), jax.random.key(1), horizon, method=method
        )
        return run.regret[-1] + run.suboptimality.sum() + run.model_error.sum()

    forward, reverse = quickly(lambda A: (jax.jacfwd(curves)(A), jax.grad(curves)(A)))(PLANT.A)
    assert np.abs(forward).min() > 0
    np.testing.assert_allclose(forward, reverse, rtol=1e-8)


class Reckless(controllers.Learner):
    """Plays an unstable gain on the seeds whose first draw exceeds `limit`."""

    limit: float = 0.5

    def choose(self, fit, view):
        choice = super().choose(fit, view)
        return choice._replace(gain=choice.gain + 3 * (jax.random.normal(view.key) > self.limit))


@SLOW
def test_a_diverged_seed_leaves_the_other_gradients_alone():
    def regrets(A, limit):
        controller = Reckless(K0, limit, warmup=100, gain_bound=np.inf, state_bound=np.inf)
        run = jax.vmap(
            lambda key: jaxlqr.rollout(PLANT.replace(A=A), controller, key, 1000, times=[1000])
        )
        return run(jax.random.split(jax.random.key(0), 8)).pseudo_regret[:, 0]

    evaluate = quickly(lambda limit: (regrets(PLANT.A, limit), jax.jacrev(regrets)(PLANT.A, limit)))
    (values, slopes), (_, calm) = evaluate(0.5), evaluate(9.0)
    sound = np.isfinite(values)
    assert 0 < sound.sum() < 8 and (slopes[~sound] == 0).all()
    np.testing.assert_allclose(slopes[sound], calm[sound], rtol=1e-12)


@SLOW
def test_sensitivity_reports_errors_elasticities_and_differences():
    controller = controllers.hint_b(K0, warmup=60)
    found = jaxlqr.sensitivity(PLANT, controller, 1000, 64, difference=1e-5)
    table = found.table
    assert found.branching == 0 and (table.switched == 0).all() and not table.jumps.any()
    np.testing.assert_allclose(table.gradient, table.difference, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(table["stderr"], table.difference_stderr, rtol=1e-4, atol=1e-6)
    # Regret is homogeneous: of degree two in σ, with λ derived, and of degree one in (Q, R).
    assert table.elasticity["plant.sigma"] == pytest.approx(2)
    assert table.elasticity_stderr["plant.sigma"] < 1e-12
    assert table.elasticity.filter(regex=r"plant\.[QR]").sum() == pytest.approx(1)
    assert table.elasticity.abs().is_monotonic_decreasing and "controller.ridge" in table.index
    assert len([axes for axes in found.plot().axes if axes.get_title()]) == 5


@SLOW
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
@pytest.mark.exhaustive
def test_tuning_finds_the_optimum_of_a_grid(optimizer):
    rival, grid = (
        controllers.certainty_equivalent(K0, warmup=30, exploration=3.0),
        np.geomspace(0.1, 3, 25),
    )
    found = jaxlqr.tune(
        PLANT,
        rival,
        "exploration",
        20_000,
        256,
        optimizer=optimizer,
        steps=30 if optimizer is None else 5,
    )
    sweep = {"controller.exploration": [*grid, found.controller.exploration]}
    regrets = jaxlqr.simulate(
        PLANT, rival, 20_000, 1024, seed=1, times=[20_000], sweep=sweep
    ).pseudo_regret.values[..., 0]
    best = regrets[:-1].mean(1).argmin()
    gap = regrets[-1] - regrets[best]
    assert 0 < best < 24 and gap.mean() < 4 * gap.std() / 32
    assert found.change.mean < -4 * found.change.stderr


@SLOW
@pytest.mark.exhaustive
def test_the_worst_bias_lies_on_its_bound():
    controller = controllers.hint_b(K0, hint=hints.biased(jnp.full((2, 1), 0.01)))
    found = jaxlqr.tune(
        PLANT, controller, "bias", 20_000, 32, maximize=True, max_norm=0.1, steps=25
    )
    bias = found.controller.hint.bias
    assert np.linalg.norm(bias) == pytest.approx(0.1)
    # No nearby direction is worse.
    turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] @ bias for a in (-0.1, 0, 0.1)]
    sweep = {"controller.hint.bias": turns}
    runs = jaxlqr.simulate(PLANT, controller, 20_000, 32, times=[20_000], sweep=sweep)
    assert runs.pseudo_regret.values.mean((1, 2)).argmax() == 1
    assert found.change.mean > 4 * found.change.stderr
    with pytest.warns(ResultWarning, match="not at an optimum"):
        hasty = {"maximize": True, "max_norm": 0.1, "optimizer": optax.sgd(1e-6), "steps": 1}
        across = controller.replace(hint=hints.biased([[0, -1], [1, 0]] @ bias))
        jaxlqr.tune(PLANT, across, "bias", 20_000, 32, **hasty)


@SLOW
def test_every_leaf_in_natural_units_through_recoveries():
    plant = PLANT.replace(noise_cov=[[1.0, 0.3], [0.3, 0.5]], x1=[1.0, 2.0])
    options = {"units": "natural", "recover": True, "state_bound": 15.0}
    check_every_leaf(
        plant, controllers.hint_b(K0, warmup=60, hint=hints.biased(0.01), **options), 1001
    )


@SLOW
@pytest.mark.filterwarnings("ignore:The plant's units", "ignore:Decisions flip too rarely")
@pytest.mark.exhaustive
def test_tuning_crosses_a_plateau_of_aborts(shared):
    plant = jaxlqr.Plant(
        **{k: v for k, v in shared("physical_plants")["building"].items() if k != "about"}
    )
    controller = controllers.hint_b(jaxlqr.plants.timid_gain(plant))
    with pytest.warns(ResultWarning, match="risk of aborts is"):
        jaxlqr.sensitivity(
            plant, controller, 1e5, 128, method="leap", parameters="warmup_exploration"
        )
    found = jaxlqr.tune(plant, controller, "warmup_exploration", 1e5, 128, method="leap", steps=10)
    sweep = {
        "controller.warmup_exploration": [
            *np.geomspace(100, 3000, 7),
            found.controller.warmup_exploration,
        ]
    }
    runs = jaxlqr.simulate(plant, controller, 1e5, 1024, 1, [1e5], "leap", sweep=sweep)
    means = runs.pseudo_regret.values.mean((1, 2))
    assert found.before.mean > 100 and means[-1] < 1.2 * means[:-1].min()
