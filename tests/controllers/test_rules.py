"""The contract that every controller keeps, and each update rule on fixed sums."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from common import KINDS, LAWS, lqr, mostly_slow, problem, quickly

import jaxlqr
from jaxlqr import controllers, hints
from jaxlqr._kernels.generator import normal
from jaxlqr.controllers import Known, Sums, View
from jaxlqr.controllers.contract.controller import columns
from jaxlqr.engines.hinting import HintSource
from jaxlqr.hints import Query
from jaxlqr.loop import agent as agents
from jaxlqr.loop.setup import fallback_of
from jaxlqr.plants.units import given_units

pytestmark = pytest.mark.usefixtures("x64")
PLANT, K0 = problem("wang_janson")
Q, R, TRUTH = PLANT.Q, PLANT.R, np.hstack([PLANT.A, PLANT.B])
KNOWN = Known(Q, R, np.eye(2))

Z, NOISE = np.split(np.random.default_rng(0).normal(size=(60, 5)), [3], axis=1)
Z[:, 2] += Z[:, :2] @ K0[0]
NEXT = Z @ TRUTH.T + NOISE
W = Z.T @ Z + np.eye(3)
FIT = np.linalg.solve(W, Z.T @ NEXT).T


def sums():
    """Return the sums of the fixed data, held around a gain as they are in a run."""
    return Sums(jnp.array(60.0), jnp.zeros((1, 2)), Z.T @ Z, NEXT.T @ Z).around(jnp.asarray(K0))


def update(controller, key=0):
    @quickly
    def updated(controller):
        def ask(hint, block, estimate):
            return hint(
                Query(TRUTH[:, columns(block, 2)], estimate, 1.0, 61.0, 61.0, jax.random.key(key))
            )

        known = jax.tree.map(jnp.asarray, KNOWN)
        view = View(known, sums(), jnp.array(1.0), jnp.array(61.0), jax.random.key(key), ask)
        return controller.update(*controller.init(known), view)[0]

    return jax.device_get(updated(controller))


def solve(model, *cost):
    return lqr(model[:, :2], model[:, 2:], *(cost or (Q, R)))


def beta(radius):
    return radius * (
        np.sqrt(2 * np.log(np.linalg.det(W)) + 4 * np.log(2 / 0.05)) + np.linalg.norm(FIT)
    )


@pytest.mark.parametrize("kind", mostly_slow(KINDS, "hint_b", "thompson", "fixed"))
def test_the_contract(kind):
    """It runs under jit and vmap, keeps its structure, and meets the truth in hints only."""
    controller, asked = KINDS[kind](K0), []
    real = {"ridge": 1.0} if isinstance(controller, controllers.Learner) else {}

    class Noting(HintSource):
        def answer(self, hint, block, query, outward):
            asked.append(block)
            return jnp.asarray(TRUTH[:, columns(block, 2)])

    @quickly
    @chex.assert_max_traces(n=1)
    def advance(controller, known, keys):
        controller = controller.run_assembled() if kind in LAWS else controller
        fallback, units = fallback_of(controller, known), given_units(3, known.Q)
        context = agents.Context(controller, known, fallback, units, Noting())

        def one(key):
            before = agents.start(controller, known)._replace(sums=sums())
            after, _ = agents.update(context, before, jnp.array(61), key, jnp.array(True))
            chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
            return after.policy

        return jax.vmap(one)(keys)

    chex.clear_trace_counter()
    keys = jax.random.key_data(jax.random.split(jax.random.key(0), 3))
    first = advance(controller.replace(**real), KNOWN, keys)
    other = advance(
        controller.replace(**({"ridge": 30.0} if real else {"K0": 2 * K0})), KNOWN, keys
    )
    assert np.isfinite(first.gain).all() and not first.abort.any()
    assert np.allclose(first.gain, other.gain) == (kind == "optimal")
    assert bool(asked) == (hasattr(controller, "hint") or kind == "optimal")
    assert View._fields == ("known", "sums", "epoch", "time", "key", "ask")
    assert Known._fields == ("Q", "R", "covariance")


@pytest.mark.parametrize("block", ["A", "B"])
def test_the_papers_identity_prop1_and_its_twin(block):
    E = np.array([[0.02, -0.01], [0.03, 0.01]])[:, : 2 if block == "A" else 1]
    build = controllers.hint_a if block == "A" else controllers.hint_b
    model = update(build(K0, hint=hints.biased(E, decay=0.3))).model
    own, other = ([0, 1], [2]) if block == "A" else ([2], [0, 1])
    Y = W[np.ix_(own, own)] - W[np.ix_(own, other)] @ np.linalg.solve(
        W[np.ix_(other, other)], W[np.ix_(other, own)]
    )
    weighted, pushed = W.copy(), np.zeros((2, 3))
    weighted[np.ix_(own, own)] += 0.7 / 0.3 * Y
    pushed[:, own] = E @ Y / 0.3
    np.testing.assert_allclose(
        model, TRUTH + (NOISE.T @ Z - TRUTH + pushed) @ np.linalg.inv(weighted), atol=1e-14
    )


def test_each_hint_is_off_by_what_it_says():
    query = Query(PLANT.A, PLANT.A + 1, 3.0, 3200.0, 200.0, jax.random.key(0))
    errors = {
        hints.exact(): 0,
        hints.none(): 2,
        hints.geometric(0.5): 2 / 8,
        hints.sequence(0.4): 0.4 / 16,
        hints.nearby(0.4): 0.4,
        hints.biased(0.1): 0.2,
        hints.custom(lambda query, size: query.truth + size, 0.3): 0.6,
    }
    for hint, error in errors.items():
        assert np.linalg.norm(hint(query) - PLANT.A) == pytest.approx(error)
    noisy = hints.geometric(0.5, noise=1.0)(query._replace(estimate=PLANT.A))
    assert np.sum((noisy - PLANT.A) ** 2) == pytest.approx(1 / 8 / 3200)


def test_the_fit_survives_a_gram_matrix_that_is_singular_to_rounding():
    K, steps = jnp.asarray(K0) - 0.3, 1e15
    F = PLANT.A + PLANT.B @ K
    late = (
        sums()
        .around(K)
        .plus(steps, jnp.diag(jnp.array([steps, steps, 0])), steps * jnp.pad(F, ((0, 0), (0, 1))))
    )
    # So many steps pin A + BK to the truth, and leave B to the first sixty and the penalty.
    v, residual = Z[:, 2:] - Z[:, :2] @ K.T, NEXT - Z[:, :2] @ F.T
    B = (residual.T @ v + F @ K.T) / (v.T @ v + 1 + K @ K.T)
    np.testing.assert_allclose(late.fit(1.0, jnp.zeros((2, 3))).model[:, 2:], B, atol=1e-12)


def test_certainty_equivalence_with_a_prior_and_any_decay():
    prior = 0.5 * TRUTH
    policy = update(
        controllers.certainty_equivalent(
            K0, prior=(prior[:, :2], prior[:, 2:]), exploration=3, decay=1 / 6
        )
    )
    np.testing.assert_allclose(policy.gain, solve(FIT + prior @ np.linalg.inv(W))[1], rtol=1e-10)
    assert policy.exploration == pytest.approx(3 * 61 ** (-1 / 6))
    assert controllers.explore_then_commit(K0).update_times(10**9).tolist() == [200]


def test_thompson_plays_its_draw_and_tsac_explores():
    policy = update(controllers.thompson(K0, radius=0.2, explore_until=100, exploration=0.5))
    draw = np.asarray(normal(jax.random.key(0), (16, 2, 3), float))[0]
    model = FIT + beta(0.2) * draw @ np.linalg.inv(np.linalg.cholesky(W))
    np.testing.assert_allclose(policy.gain, solve(model)[1], rtol=1e-9)
    assert policy.exploration == 0.5
    assert controllers.thompson(K0, explore_until=500).update_times(1000).tolist() == [
        200,
        500,
        800,
    ]


@pytest.mark.slow
def test_thompson_draws_again_for_a_model_that_cannot_be_stabilized(monkeypatch):
    # The fit of no data is the prior, whose unstable mode the first draw leaves out of reach.
    prior = np.diag([2.0, 0.5]), np.array([[0.0], [1.0]])
    draws = np.zeros((16, 2, 3))
    draws[1:, 0, 2] = np.arange(1, 16)
    monkeypatch.setattr(
        inspect.getmodule(controllers.thompson), "normal", lambda *_: jnp.asarray(draws)
    )
    online = jaxlqr.Online(controllers.thompson(K0, prior=prior, warmup=1), Q, R)
    online.step([0, 0])
    assert online.model[1][0, 0] == pytest.approx(0.05 * (np.sqrt(4 * np.log(40)) + np.sqrt(5.25)))


@pytest.mark.slow
def test_ofu_finds_the_least_cost_in_its_ellipsoid():
    policy, radius = update(controllers.ofu(K0, radius=0.1)), beta(0.1)

    def room(model):
        return radius**2 - np.trace((model.reshape(2, 3) - FIT) @ W @ (model.reshape(2, 3) - FIT).T)

    def cost(model):
        return np.trace(solve(model.reshape(2, 3))[0])

    best = scipy.optimize.minimize(
        cost, FIT.ravel(), constraints={"type": "ineq", "fun": room}, tol=1e-13
    )
    assert room(policy.model) >= -1e-12 and cost(policy.model) < cost(FIT)
    assert cost(policy.model) == pytest.approx(best.fun, rel=1e-7)
    np.testing.assert_allclose(policy.gain, solve(policy.model)[1], rtol=1e-9)


@pytest.mark.slow
def test_laglq_solves_the_constrained_extended_problem():
    policy, doubt = update(controllers.laglq(K0, radius=0.1)), beta(0.1) ** 2 * np.linalg.inv(W)

    def moments(gains):
        lift, push = np.vstack([np.eye(2), gains[:2]]), gains[2:].reshape(2, 2)
        states = scipy.linalg.solve_discrete_lyapunov(FIT @ lift + push, np.eye(2))
        return lift @ states @ lift.T, np.trace(push @ states @ push.T)

    # The primal problem, solved directly: no multiplier and no Riccati equation.
    room = {"type": "ineq", "fun": lambda g: np.sum(doubt * moments(g)[0]) - moments(g)[1]}
    start = np.r_[solve(FIT)[1][0], np.zeros(4)]
    best = scipy.optimize.minimize(
        lambda g: np.trace(moments(g)[0]), start, constraints=room, tol=1e-14, jac="3-point"
    )
    np.testing.assert_allclose(policy.gain[0], best.x[:2], atol=1e-6)
    np.testing.assert_allclose((policy.model - FIT)[:, :2].ravel(), best.x[2:], atol=1e-6)


@pytest.mark.parametrize(("bonus", "capped"), [(0.5, 0), (6.0, 1), (100.0, 3)])
def test_irlqr_takes_a_capped_reward_off_the_cost(bonus, capped):
    values, vectors = np.linalg.eigh(bonus * np.linalg.norm(W) ** 0.5 * np.linalg.inv(W))  # C = I
    joint = np.eye(3) - vectors @ np.diag(np.minimum(values, 0.95)) @ vectors.T
    assert min(np.sum(values > 0.95), capped) == capped and (values.max() > 0.95) == bool(capped)
    expected = solve(FIT, joint[:2, :2], joint[2:, 2:], joint[:2, 2:])[1]
    np.testing.assert_allclose(update(controllers.irlqr(K0, bonus=bonus)).gain, expected, rtol=1e-9)


def test_a_model_with_no_gain_aborts_algorithm_1():
    def useless(query):
        return 0 * query.truth

    plant = jaxlqr.Plant(2.0, 1, 1, 1)
    online = jaxlqr.Online(
        controllers.hint_b(-1.5, hint=useless, warmup=4, gain_bound=np.inf, state_bound=np.inf),
        plant.Q,
        plant.R,
    )
    for x in (1.0, 2.0, 4.0, 8.0):
        u = online.step(x, 0.0)
    assert online.aborted and u == -12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.parametrize("name", ["laplacian", "boeing747", "uav"])
@pytest.mark.parametrize(
    "kind", ["certainty_equivalent", "thompson", "ofu", "laglq", "irlqr", "given_estimate"]
)
@pytest.mark.exhaustive(but=["thompson-laplacian", "ofu-laplacian", "certainty_equivalent-uav"])
def test_with_defaults_median_regret_grows_slower_than_three_quarters(name, kind):
    plant, gain = problem(name)
    runs = jaxlqr.simulate(
        plant, KINDS[kind](gain), 1e12, 256, times=[1e3, 1e6, 1e12], method="leap"
    )
    median = np.median(runs.pseudo_regret, axis=0)
    assert (np.diff(np.log(median)) / np.diff(np.log(runs.time)) < 0.75).all()
