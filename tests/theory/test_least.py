"""The least regret without a hint, against scipy, closed forms and a plain search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from common import quickly

import jaxlqr
from jaxlqr import Plant, plants, theory

A = np.array([[1.2, 0.5, 0], [-0.3, 0.9, 0.4], [0.1, 0, 0.7]])
B = np.array([[0.3, 0], [1, 0.2], [-0.4, 2]])
NOISE = np.array([[1, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 0.5]])
S = np.array([[0.1, 0], [0.2, -0.1], [0, 0.3]])
UNSTABLE = Plant(A, B, [1, 2, 3], [[0.5, 0.1], [0.1, 2]], noise_cov=NOISE, S=S)
SOME = np.array([[1, 0, 0, 0, 0], [0, 0, 0, 0, 1], [1, 0, 0, 1, 0]], bool)
BASIS = np.cos(np.arange(11 * 15.0) ** 2).reshape(11, 3, 5)
KINDS = {"nothing": {}, "entries": {"entries": SOME}, "basis": {"basis": BASIS}}


def solved(plant, change=0.0):
    """Return K*, Λ and Σ by scipy, for a plant whose (A B) is changed."""
    A, B = np.hsplit(np.hstack([plant.A, plant.B]) + change, [plant.n])
    S = np.zeros_like(B) if plant.S is None else plant.S
    P = scipy.linalg.solve_discrete_are(A, B, plant.Q, plant.R, s=S)
    curvature = plant.R + B.T @ P @ B
    K = -np.linalg.solve(curvature, B.T @ P @ A + S.T)
    return K, curvature, scipy.linalg.solve_discrete_lyapunov(A + B @ K, plant.covariance)


def by_search(plant, basis):
    """Minimise exploration plus the Cramér–Rao cost, with the gain's slopes by differences."""
    K, curvature, states = solved(plant)
    seen = (basis @ np.vstack([np.eye(plant.n), K])).reshape(len(basis), -1)
    blind = np.tensordot(scipy.linalg.null_space(seen.T).T, basis, 1)
    slopes = np.array([solved(plant, 1e-5 * d)[0] - solved(plant, -1e-5 * d)[0] for d in blind])
    harm = np.einsum("kab,ac,lcd,db->kl", slopes, curvature, slopes, states) / 4e-10
    deltas, weight = blind[:, :, plant.n :], np.linalg.inv(plant.covariance)

    def regret(root):
        E = root.reshape(plant.m, -1) @ root.reshape(plant.m, -1).T + 1e-10 * np.eye(plant.m)
        information = np.einsum("kab,ac,lcd,db->kl", deltas, weight, deltas, E)
        return np.sum(curvature * E) + np.trace(np.linalg.solve(information, harm))

    return scipy.optimize.minimize(regret, np.eye(plant.m).ravel(), tol=1e-9).fun


def free(known):
    return np.eye(known.size)[~known.ravel()].reshape(-1, *known.shape)


def in_units(plant, x, u):
    x, u = np.array(x), np.array(u)
    matrices = plant.A * x[:, None] / x, plant.B * x[:, None] / u
    weights = plant.Q / np.outer(x, x), plant.R / np.outer(u, u)
    noise = plant.covariance * np.outer(x, x)
    return Plant(*matrices, *weights, noise_cov=noise, S=plant.S / np.outer(x, u))


def test_a_scalar_plant_has_its_closed_form():
    P = (0.81 + np.sqrt(0.81**2 + 4)) / 2
    F = 0.9 / (1 + P)
    c = theory.least_regret(Plant(0.9, 1, 1, 1, sigma=3))
    assert isinstance(c, float)
    assert c == pytest.approx(2 * 9 * P * F / np.sqrt(1 - F**2), rel=1e-12)


@pytest.mark.parametrize(
    "plant", [UNSTABLE, plants.load("boeing747"), plants.load("not_controllable")]
)
def test_the_formula_is_the_least_cost_of_any_exploration(plant):
    everything = free(np.zeros((plant.n, plant.n + plant.m), bool))
    assert theory.least_regret(plant) == pytest.approx(by_search(plant, everything), rel=1e-5)


def test_with_partial_knowledge_it_is_the_least_cost_of_what_is_left():
    whole = theory.least_regret(UNSTABLE)
    assert theory.least_regret(UNSTABLE, entries=0 * SOME) == pytest.approx(whole, rel=1e-6)
    masks = np.array([np.roll(SOME, k, 1) for k in range(5)])
    for basis in [*map(free, masks), BASIS]:
        left = theory.least_regret(UNSTABLE, basis=basis)
        assert 0 < left < whole
        assert left == pytest.approx(by_search(UNSTABLE, basis), rel=1e-5)


def test_an_input_that_is_known_is_not_explored():
    known = np.arange(5) == np.full((3, 1), 4)
    left = theory.least_regret(UNSTABLE, entries=known)
    assert left == pytest.approx(by_search(UNSTABLE, free(known)), rel=1e-5)


def test_it_is_zero_just_where_log_T_is_possible():
    rng = np.random.default_rng(0)
    masks = [rng.permuted(np.tile(np.arange(5) < 2, (3, 1)), axis=1) for _ in range(4)]
    masks += [rng.permutation(np.arange(15) < 6).reshape(3, 5) for _ in range(8)]
    zero = [theory.least_regret(UNSTABLE, entries=mask) == 0 for mask in masks]
    assert zero == [theory.sharp_constant(UNSTABLE, entries=mask).logarithmic for mask in masks]
    assert 4 <= sum(zero) < len(masks)
    assert theory.least_regret(UNSTABLE, entries=SOME | True) == 0


def test_one_blind_direction_is_enough_for_root_T():
    K, *_ = solved(UNSTABLE)
    for shift in range(12):  # rounding leaves some of these a little information, and others less
        basis = (B + shift) @ np.hstack([-K, np.eye(2)])
        assert theory.least_regret(UNSTABLE, basis=basis) > 0
        assert not theory.sharp_constant(UNSTABLE, basis=basis).logarithmic


@pytest.mark.parametrize("kind", ["nothing", "entries"])
def test_units_do_not_matter(kind):
    moved = in_units(UNSTABLE, [1e-5, 1, 1e4], [1e6, 1e-3])
    found = [theory.least_regret(plant, **KINDS[kind]) for plant in (UNSTABLE, moved)]
    assert found[1] == pytest.approx(found[0], rel=1e-6)


@pytest.mark.parametrize("quiet", [[0, 0, 1.0], [1, -1, 0.5]])
@pytest.mark.parametrize("kind", ["nothing", "entries"])
def test_a_singular_noise_is_the_limit_of_regular_ones(kind, quiet):
    root = scipy.linalg.null_space([quiet])
    noises = root @ root.T, root @ root.T + 1e-8 * np.eye(3)
    found = [theory.least_regret(UNSTABLE.replace(noise_cov=X), **KINDS[kind]) for X in noises]
    assert found[0] == pytest.approx(found[1], rel=1e-3, abs=1e-2)


@pytest.mark.parametrize(
    "plant", [Plant(0.0, 1, 1, 1), Plant(0.5, 1, 0, 1), Plant(0.3, 0.7, 2, 1, S=0.3 / 0.7)]
)
def test_where_kappa_is_zero_no_exploration_is_needed(plant):
    with pytest.warns(jaxlqr.ResultWarning, match="No exploration is needed"):
        assert theory.least_regret(plant) == 0


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (plants.saturating(Plant(0.9, 1, 1, 1), 1.0), "least_regret needs .* saturating"),
        (plants.load("nonlinear_tanks"), "least_regret needs .* nonlinear"),
        (plants.switching([UNSTABLE] * 2, [9]), "least_regret needs .* switching"),
        (Plant(2.0, 0, 1, 1), "not stabilizable"),
    ],
)
def test_a_plant_with_no_such_line_is_refused(plant, words):
    with pytest.raises(jaxlqr.InputError, match=words):
        theory.least_regret(plant)


def nudged(steps, kind):
    """Change each number of the plant and of the basis by a share of itself."""
    leaves, tree = jax.tree.flatten((UNSTABLE, BASIS))
    shares = (
        step * np.cos(np.indices(np.shape(a)).sum(0)) for a, step in zip(leaves, steps, strict=True)
    )
    plant, basis = tree.unflatten([a * (1 + s) for a, s in zip(leaves, shares, strict=True)])
    return theory.least_regret(plant, **({"basis": basis} if kind == "basis" else KINDS[kind]))


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nothing", "basis"])
def test_gradients_are_central_differences(kind):
    steps = 1e-4 * np.eye(len(jax.tree.leaves((UNSTABLE, BASIS))))
    c, slopes = quickly(jax.value_and_grad(lambda steps: nudged(steps, kind)))(0 * steps[0])
    assert c == pytest.approx(nudged(0 * steps[0], kind), rel=1e-9)
    central = [(nudged(step, kind) - nudged(-step, kind)) / 2e-4 for step in steps]
    np.testing.assert_allclose(slopes, central, rtol=1e-4, atol=1e-6 * c)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_in_a_batch_a_bad_plant_gives_nan_and_touches_no_other():
    constant = jax.value_and_grad(lambda ab: theory.least_regret(Plant(ab[0], ab[1], 1, 1)))
    c, slopes = quickly(jax.vmap(constant))(jnp.array([[0.9, 1], [2, 0], [0, 1]]))
    np.testing.assert_allclose(c, [theory.least_regret(Plant(0.9, 1, 1, 1)), np.nan, 0])
    assert slopes[0, 0] > 0
    assert not slopes[1:].any()


@pytest.mark.usefixtures("x64")
def test_a_second_derivative_of_what_is_left_is_refused():
    def constant(a):
        return theory.least_regret(Plant(a, 1, 1, 1), entries=[[False, False]])

    with pytest.raises(jaxlqr.InputError, match="only a first derivative"):
        jax.eval_shape(jax.hessian(constant), 0.9)
