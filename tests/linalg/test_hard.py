"""Companion forms, whose powers swell: `ok` must bound the error."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from jaxlqr import dare, lyapunov
from jaxlqr.linalg.riccati import riccati_on_host

pytestmark = pytest.mark.usefixtures("x64")


def error(found, expected):
    return np.linalg.norm(np.asarray(found, float) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("case", range(11))
def test_the_public_hard_cases(shared, case):
    case = shared("hard_solver_cases")["cases"][case]
    given = {name: np.array(value, case["dtype"]) for name, value in case["input"].items()}
    found = lyapunov(**given) if "F" in given else dare(**given)
    assert found.ok
    for name in set(case["expected"]) & set("XPK"):
        limit = 1e-9 if case["dtype"] == "float64" else 1e-3
        assert error(getattr(found, name), case["expected"][name]) < limit
    if "A" in given:
        assert error(riccati_on_host(**given).P, case["expected"]["P"]) < 1e-9


def exact_series(F, W):
    with mpmath.workdps(80):
        F, X = mpmath.matrix(F), mpmath.matrix(W)
        for _ in range(30):
            X, F = X + F * X * F.T, F * F
        return X


def as_array(X):
    return np.array(X.tolist(), float)


def companions(count, top):
    """Return autoregressions of order four with clustered poles, from easy to very hard."""
    generator = np.random.default_rng(0)
    poles = 1 - 10 ** generator.uniform(-2.3, 0, (count, 1)) * generator.uniform(0.5, 1, (count, 4))
    poles[:, 0] = 1 - top * (1 - poles[:, 0])
    return np.array([scipy.signal.tf2ss([1], np.poly(row))[0] for row in poles])


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.slow
def test_lyapunov_is_right_where_ok_and_ok_wherever_scipy_has_a_digit():
    units = 10.0 ** np.random.default_rng(1).integers(-4, 5, (40, 4, 1))
    F, W = units * companions(40, 1) / units.swapaxes(1, 2), np.diag([1.0, 0, 0, 0])
    for f, X, ok in zip(F, *lyapunov(F, W), strict=True):
        exact = as_array(exact_series(f, W))
        if ok:
            assert error(X, exact) < 1e-7
        else:
            assert error(scipy.linalg.solve_discrete_lyapunov(f, W), exact) > 0.1


@pytest.mark.slow
def test_dare_solves_transfer_functions():
    A, B, Q, R = companions(30, -1), np.eye(4)[:, :1], np.diag([0, 0, 0, 1e-16]), np.eye(1)
    found = jax.device_get(dare(A, B, Q, R))
    assert found.ok.all()
    for a, P, K in zip(A, found.P, found.K, strict=True):
        with mpmath.workdps(80):  # a Newton step in 80 digits, which squares the gain's error
            a, b, k = map(mpmath.matrix, (a, B, K))
            exact = as_array(exact_series((a + b * k).T, mpmath.matrix(Q) + k.T * k))
        assert error(P, exact) < 1e-8
        assert error(K, -(B.T @ exact @ as_array(a)) / (1 + exact[0, 0])) < 1e-8


@pytest.mark.slow
def test_a_hard_problem_has_an_accurate_derivative():
    F, W = scipy.signal.tf2ss([1], np.poly([0.985] * 4))[0], np.diag([1.0, 0, 0, 0])
    slope = jax.grad(lambda w: lyapunov(F, w * W).X[0, 0])(1.0)
    assert slope == pytest.approx(float(exact_series(F, W)[0, 0]), rel=1e-7)
