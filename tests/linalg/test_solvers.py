"""The Riccati, Lyapunov and ridge solvers, against scipy, closed forms and public benchmarks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from common import lqr, quickly
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlqr import InputError, Plant, dare, lyapunov, plants
from jaxlqr.linalg.elimination import invert_in_panels
from jaxlqr.linalg.ridge import solve_ridge
from jaxlqr.plants.optimum import checked_optimum

pytestmark = pytest.mark.usefixtures("x64")
SEEDED = settings(max_examples=60, derandomize=True, deadline=None, database=None)
I2, ONE = np.eye(2), np.eye(1)


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def random_problem(seed):
    generator = np.random.default_rng(seed)
    A, B, C, D = (generator.normal(size=shape) for shape in ((3, 3), (3, 2), (3, 3), (2, 2)))
    return A, B, C @ C.T, D @ D.T + 0.1 * I2


def test_a_batch_matches_scipy_and_a_failure_stays_alone():
    generator = np.random.default_rng(0)
    A, B = generator.normal(size=(2, 150, 3, 3)), generator.normal(size=(150, 3, 2))
    A[1, 7], A[0, 3], B[3] = np.nan, 2 * np.eye(3), 0
    A[1, 3] = 0.5 * np.eye(3)
    found = dare(A, B, np.eye(3), I2, 0.1 * B)
    assert np.argwhere(~np.asarray(found.ok)).tolist() == [[0, 3], [1, 7]]
    assert np.isnan(found.P[0, 3]).all()
    for index in [(0, 0), (0, 4), (1, 3), (1, 149)]:
        P, K = lqr(A[index], B[index[1]], np.eye(3), I2, 0.1 * B[index[1]])
        np.testing.assert_allclose(found.P[index], P, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(found.K[index], K, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("case", [pytest.param(k, marks=pytest.mark.slow) for k in range(24)])
@pytest.mark.exhaustive(but=["0", "1", "5", "15", "19", "20", "21"])
def test_darex_is_within_ten_times_the_best_other_solver(shared, case):
    case = shared("darex")[case]
    found = dare(*(np.array(case[name]) for name in "ABQRS" if name in case))
    best = min(case[f"err_{name}"] for name in ("scipy", "slycot", "quantecon"))
    assert found.ok
    assert np.linalg.norm(found.P - np.array(case["P"])) <= max(1e-12, 10 * best) * np.linalg.norm(
        case["P"]
    )


@pytest.mark.parametrize("case", range(7))
@pytest.mark.slow
def test_riccati_inputs_that_broke_other_solvers(shared, case):
    case = shared("solver_cases")[case]
    matrices = [np.array(case["input"][name]) for name in "ABQR"]
    found = dare(*matrices)
    assert found.ok == ("P" in case["expected"])
    if found.ok:
        np.testing.assert_allclose(found.P, case["expected"]["P"], rtol=1e-10, atol=1e-13)
        np.testing.assert_allclose(checked_optimum(Plant(*matrices)).P, found.P, rtol=1e-12)
    else:
        with pytest.raises(InputError):
            checked_optimum(Plant(*matrices))


def test_lyapunov_and_ridge_inputs_that_broke_other_solvers(shared):
    unstable, convention, singular = shared("solver_cases")[7:10]
    assert not lyapunov(np.array(unstable["input"]["A"]), I2).ok
    np.testing.assert_allclose(
        lyapunov(np.array(convention["input"]["A"]), I2).X,
        convention["expected"]["X = A X A' + Q"],
        rtol=1e-14,
    )
    X, y = (np.array(singular["input"][name]) for name in "Xy")
    fit = solve_ridge(X.T @ X, y.T @ X, singular["input"]["ridge"] * I2, np.zeros((1, 2)))
    assert fit.factors.ok
    np.testing.assert_allclose(
        fit.coefficients.T,
        singular["expected"]["coef"],
        rtol=np.linalg.cond(fit.factors.root) ** 2 * 2.2e-16,
    )


def test_a_singular_ridge_problem_is_flagged_without_nan():
    fit = solve_ridge(jnp.ones((2, 2)), jnp.ones((1, 2)), 0 * I2, jnp.zeros((1, 2)))
    assert not fit.factors.ok
    assert np.isfinite(fit.coefficients).all()


@pytest.mark.parametrize("mode", [1.0, -1.0, 1.0001, 1.5])
@pytest.mark.parametrize("hidden_from", ["B", "Q"])
def test_a_hidden_mode_is_judged_in_any_coordinates(mode, hidden_from):
    for angle in np.linspace(0, 3, 25):
        T, partial = rotation(angle), np.diag([0.0, 1.0])
        B, Q = (T[:, 1:], I2) if hidden_from == "B" else (T @ np.ones((2, 1)), T @ partial @ T.T)
        found = dare(T @ np.diag([mode, 0.5]) @ T.T, B, Q, ONE)
        # A mode that costs nothing can still be stabilized at least cost, unless it is marginal.
        assert found.ok == (hidden_from == "Q" and abs(mode) > 1), angle


@pytest.mark.parametrize("mode", [1.0, -1.0, 0.999, 1.001])
def test_a_free_mode_is_refused_on_the_circle_only_however_rounding_falls(mode):
    generator = np.random.default_rng(0)
    A, B = generator.normal(size=(1000, 3, 3)) / 2, generator.normal(size=(1000, 3, 2))
    A[:, :, 0] = [mode, 0, 0]
    found = dare(A, B, np.diag([0.0, 1, 1]), I2)
    assert (found.ok == (abs(mode) != 1)).all()


def test_lyapunov_matches_scipy_and_refuses_the_unit_circle():
    F = np.stack([0.999 * rotation(1.0), [[0.5, 1e6], [0, 0.9]], rotation(1.0), [[1, 1], [0, 1.0]]])
    W = np.array([[2.0, 0.5], [0.5, 1.0]])
    found = lyapunov(F, W)
    assert found.ok.tolist() == [True, True, False, False]
    for k in (0, 1):
        np.testing.assert_allclose(
            found.X[k],
            scipy.linalg.solve_discrete_lyapunov(F[k], W),
            atol=1e-12 * found.X[k].max().item(),
        )


@pytest.mark.parametrize("n", [17, 32, 41])
def test_a_large_matrix_is_inverted_whatever_rows_hold_its_pivots(n):
    generator = np.random.default_rng(n)
    X = generator.normal(size=(n, n)) * (1 - np.eye(n))
    X[: n // 2, : n // 2] = 0
    np.testing.assert_allclose(quickly(invert_in_panels)(X), np.linalg.inv(X), atol=1e-9)


def test_a_large_batch_matches_scipy_in_any_units_and_a_failure_stays_alone():
    chain = plants.mass_chain(10, damping=0.01)
    T = np.logspace(-4, 4, chain.n)
    A = np.stack([chain.A, T[:, None] * chain.A / T, 2 * chain.A])
    B = np.stack([chain.B, T[:, None] * chain.B, 0 * chain.B])
    Q = np.stack([chain.Q, chain.Q / np.outer(T, T), chain.Q])
    found = dare(A, B, Q, chain.R)
    P = scipy.linalg.solve_discrete_are(chain.A, chain.B, chain.Q, chain.R)
    assert found.ok.tolist() == [True, True, False]
    for solution in found.P[0], found.P[1] * np.outer(T, T):
        np.testing.assert_allclose(solution, P, atol=1e-10 * P.max())


def test_float32_arguments_are_solved_in_float32():
    problem = random_problem(0)
    found = dare(*(matrix.astype(np.float32) for matrix in problem))
    assert found.ok and found.P.dtype == np.float32
    np.testing.assert_allclose(found.P, lqr(*problem)[0], rtol=1e-4)


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match=r"B has shape \(3, 1\)"):
        dare(I2, np.ones((3, 1)), I2, ONE)
    with pytest.raises(InputError, match=r"Q has shape \(3,\)"):
        dare(I2, [0, 1], [1, 2, 3], 1)
    with pytest.raises(InputError, match=r"W has shape \(1,\)"):
        lyapunov(I2, [1])


@pytest.mark.parametrize(
    "short",
    [
        ([[1, 0.1], [0, 1]], [0, 0.1], [1, 2], 3, [0.1, 0.2]),
        ([[1, 0.1], [0, 1]], [0, 0.1], 2, [3], 0),
        (0.9, [1, 2], 1, [3, 4], [0.1, 0.2]),
    ],
)
def test_the_short_forms_are_those_of_a_plant(short):
    plant = Plant(*short[:4], S=short[4])
    P = scipy.linalg.solve_discrete_are(plant.A, plant.B, plant.Q, plant.R, s=plant.S)
    np.testing.assert_allclose(
        quickly(lambda *traced: dare(*traced, short[4]))(*short[:4]).P, P, rtol=1e-10
    )
    X = scipy.linalg.solve_discrete_lyapunov(plant.A / 2, plant.Q)
    np.testing.assert_allclose(lyapunov(plant.A / 2, short[2]).X, X, rtol=1e-12)


@SEEDED
@given(st.integers(0, 2**32), st.floats(-6, 1), st.floats(-8, 8), st.booleans())
def test_ok_implies_a_small_residual_and_a_stable_loop(seed, reach, weight, sparse):
    A, B, Q, R = random_problem(seed)
    A, B, Q = np.triu(A) if sparse else A, B * 10**reach, Q * 10**weight
    P, K, ok, residual = map(np.asarray, dare(A, B, Q, R))
    if ok:
        F = A + B @ K
        assert np.abs(F.T @ P @ F + Q + K.T @ R @ K - P).max() <= 1e-7 * np.abs(P).max()
        assert residual < 1e-7
        assert np.abs(np.linalg.eigvals(F)).max() < 1
    else:
        assert 2 * reach + weight < -6  # only where control is all but unaffordable


@SEEDED
@given(st.integers(0, 2**32))
def test_a_change_of_coordinates_transforms_P(seed):
    A, B, Q, R = random_problem(seed)
    T = scipy.linalg.expm(0.5 * np.random.default_rng(seed + 1).normal(size=(3, 3)))
    moved = dare(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), T.T @ Q @ T, R).P
    expected = T.T @ dare(A, B, Q, R).P @ T
    np.testing.assert_allclose(moved, expected, atol=1e-9 * np.abs(expected).max())


@SEEDED
@given(
    st.integers(0, 2**32),
    st.lists(st.floats(-8, 8), min_size=6, max_size=6),
    st.sampled_from(["sound", "unreachable", "hidden", "indefinite", "undetectable"]),
)
def test_units_change_neither_P_nor_whether_a_plant_is_accepted(seed, exponents, kind):
    A, B, Q, R = random_problem(seed)
    if kind in ("unreachable", "hidden"):
        A[2], B[2] = [0, 0, 1.2], 0
    if kind == "hidden":
        T = np.linalg.qr(Q)[0]
        A, B = T @ A @ T.T, T @ B
    if kind == "indefinite":
        Q[0, 1] = Q[1, 0] = 1.1 * np.sqrt(abs(Q[0, 0] * Q[1, 1]))
    if kind == "undetectable":
        A[:, 2], Q[2], Q[:, 2] = [0, 0, 1.3], 0, 0
    x, u, cost = np.split(10.0 ** np.array(exponents), [3, 5])
    scaled = (
        A * x / x[:, None],
        B * u / x[:, None],
        cost * Q * np.outer(x, x),
        cost * R * np.outer(u, u),
    )
    if kind in ("sound", "undetectable"):
        P = lqr(A, B, Q, R)[0]
        np.testing.assert_allclose(
            checked_optimum(Plant(*scaled)).P / (cost * np.outer(x, x)),
            P,
            atol=1e-8 * np.abs(P).max(),
        )
    else:
        with pytest.raises(
            InputError, match="semidefinite" if kind == "indefinite" else "stabiliz"
        ):
            checked_optimum(Plant(*scaled))


@pytest.mark.slow
def test_scalar_derivatives_match_the_closed_form_to_second_order():
    # With B = Q = R = 1, P = (a² + √(a⁴ + 4)) / 2.
    def solved(a):
        return dare(a, 1.0, 1.0, 1.0).P[0, 0]

    first, second = 2 + 8 / 20**0.5, 1 + 12 / 20**0.5 - 128 / 20**1.5
    assert jax.jvp(solved, (2.0,), (1.0,))[1] == pytest.approx(first, rel=1e-12)
    assert jax.grad(solved)(2.0) == pytest.approx(first, rel=1e-12)
    assert quickly(jax.hessian(solved))(2.0) == pytest.approx(second, rel=1e-12)
    assert quickly(jax.grad(jax.grad(solved)))(2.0) == pytest.approx(second, rel=1e-12)


@pytest.mark.slow
def test_a_failed_member_leaves_the_other_gradients_alone():
    def loss(a):
        found = dare(a, np.array([[[1.0]], [[0.0]], [[np.nan]]]), 1.0, 1.0)
        return jnp.where(found.ok, found.P[:, 0, 0], 0).sum()

    value, slope = quickly(jax.value_and_grad(loss))(2.0)
    assert (value, slope) == pytest.approx((2 + 5**0.5, 2 + 8 / 20**0.5), rel=1e-12)


@pytest.mark.parametrize("solver", ["dare", "lyapunov"])
def test_matrix_derivatives_match_differences_of_scipy(solver):
    generator = np.random.default_rng(1)
    A, B, Q, R = random_problem(3)
    point = (A, B, Q + np.eye(3), R, 0.1 * B) if solver == "dare" else (0.2 * A, Q)
    along = [generator.normal(size=m.shape) for m in point]
    along = [d + d.T if np.array_equal(m, m.T) else d for m, d in zip(point, along, strict=True)]

    def at(solve, s):
        return solve(*(m + s * d for m, d in zip(point, along, strict=True)))

    def ours(s):
        return jnp.vstack(at(dare, s)[:2]) if solver == "dare" else at(lyapunov, s).X

    def theirs(s):
        return (
            np.vstack(at(lqr, s))
            if solver == "dare"
            else at(scipy.linalg.solve_discrete_lyapunov, s)
        )

    h = 1e-3
    values = np.array([theirs(k * h) for k in (-2, -1, 0, 1, 2)])
    first, second = (
        np.tensordot(w, values, 1) / 12
        for w in (np.array([1, -8, 0, 8, -1]) / h, np.array([-1, 16, -30, 16, -1]) / h**2)
    )
    for derivative, expected in (
        (jax.jacfwd(ours), first),
        (jax.jacrev(ours), first),
        (jax.hessian(ours), second),
    ):
        found = quickly(jax.vmap(derivative))(jnp.zeros(2))[1]
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_a_weight_that_is_not_finite_fails_its_own_member():
    Q, R = np.array([[1, np.nan, np.inf, 1], [1, 1, 1, np.nan]])[..., None, None]
    found = dare(1.0, 1.0, Q, R)
    assert found.ok.tolist() == [True, False, False, False]
    np.testing.assert_allclose(found.P.ravel(), [(1 + 5**0.5) / 2, *3 * [np.nan]], rtol=1e-6)
