"""`ridge`, against least squares on the augmented system."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from common import quickly

from jaxlqr import InputError, ridge

pytestmark = pytest.mark.usefixtures("x64")


def augmented(Z, Y, penalty):
    d = Z.shape[1]
    Z = np.vstack([Z, np.sqrt(penalty) * np.eye(d)])
    sizes = np.linalg.norm(Z, axis=0)  # lstsq would take a column in small units for zero
    return np.linalg.lstsq(Z / sizes, np.pad(Y, ((0, d), (0, 0))))[0].T / sizes


lstsq = np.vectorize(augmented, signature="(s,d),(s,k),()->(k,d)")


def data(*batch, samples=12, d=3, k=2):
    generator = np.random.default_rng(0)
    return (generator.normal(size=(*batch, samples, n)) for n in (d, k))


def with_condition(Z, condition):
    U, _, Vt = np.linalg.svd(Z, full_matrices=False)
    return U * np.asarray(condition)[..., None, None] ** -np.linspace(0, 1, Z.shape[-1]) @ Vt


def errors(found, expected):
    return np.abs(found - expected).max((-2, -1)) / np.abs(expected).max((-2, -1))


@pytest.mark.parametrize("d", [3, 9])  # entry by entry, and by matrices
def test_leading_axes_broadcast(d):
    Z, Y = data(4, 5, d=d)
    problem = with_condition(Z[:, :1], [[1], [10], [1e2], [1e4]]), Y[0], np.c_[[0, 1e-9]][..., None]
    coefficients, ok = ridge(*problem)
    assert coefficients.shape == (2, 4, 5, 2, d) and ok.all()
    assert errors(coefficients, lstsq(*problem)).max() < 1e-10


def test_units_and_conditioning_cost_no_digits():
    Z, Y = data(101)
    units = np.array([1e-9, 1, 1e12])
    Z = with_condition(Z, np.geomspace(1, 1e5, 101)) * units
    for penalty in 0.0, 1e-18, 1.0:
        coefficients, ok = ridge(Z, Y, penalty)
        assert ok.all() and errors(coefficients * units, lstsq(Z, Y, penalty) * units).max() < 1e-10


def test_ok_is_never_wrong_up_to_singularity():
    Z, Y = data(101)
    Z = with_condition(Z, np.geomspace(1e3, 1e18, 101))
    Y[::2] = Z[::2] @ Y[::2, :3] + 1e-9 * Y[::2]  # a small answer, which is the harder to keep
    coefficients, ok = map(np.asarray, ridge(Z, Y, 0.0))
    assert ok[:20].all() and not ok[50:].any() and np.isnan(coefficients[~ok]).all()
    with mpmath.workdps(60):
        for k in np.flatnonzero(ok):
            z, y = mpmath.matrix(Z[k]), mpmath.matrix(Y[k])
            exact = np.array((y.T * z * (z.T * z) ** -1).tolist(), float)
            assert errors(coefficients[k], exact) < 1e-8


def test_sums_that_overflow_or_underflow_are_right_or_not_ok():
    Z, Y = data(101)
    of_Z = np.geomspace(1e-200, 1e200, 101)[:, None, None]
    for of_Y in 1e-170, 1.0, 1e150:
        coefficients, ok = map(np.asarray, ridge(Z * of_Z, Y * of_Y, 0.0))
        found = coefficients[ok] * of_Z[ok] / of_Y
        assert ok[25:75].all() and errors(found, lstsq(Z, Y, 0)[ok]).max() < 1e-10


def test_float32_over_many_samples():
    Z, Y = (np.float32(3 + X) for X in data(samples=200_000))
    coefficients, ok = ridge(Z, Y, 1)
    assert ok and coefficients.dtype == np.float32
    assert errors(coefficients, lstsq(np.float64(Z), np.float64(Y), 1)) < 1e-5


def test_whole_numbers_beyond_32_bits_do_not_wrap_around():
    with jax.enable_x64(False):
        assert ridge(np.array([10**12]), [2 * 10**12], 0).coefficients == pytest.approx(2)


def test_short_and_empty_data():
    np.testing.assert_allclose(ridge([1, 2], [2, 4], 5).coefficients, [1], strict=False)
    Z, Y = data(2, samples=2)
    found = ridge(Z, Y[0, :, 0], [0, 1e-6])  # fewer samples than unknowns
    assert found.ok.tolist() == [False, True] and found.coefficients.shape == (2, 3)
    np.testing.assert_allclose(found.coefficients[1], lstsq(Z[1], Y[0], 1e-6)[0], rtol=1e-10)
    found = ridge(np.zeros((0, 1)), np.zeros((0, 1)), [0, 1])
    assert found.ok.tolist() == [False, True] and found.coefficients[1] == 0
    assert ridge(np.zeros((0, 5, 1)), np.zeros(5), 1).coefficients.shape == (0, 1)


@pytest.mark.parametrize(
    ("message", "shapes", "penalty"),
    [
        ("a row for each sample", [(5, 2), (4, 1)], 1),
        (r"Y\[..., None\]", [(3, 5, 2), (3, 5)], 1),
        ("at least one column", [(5, 0), (5, 1)], 1),
        (r"do not broadcast.*penalty \(2,\)", [(3, 5, 2), (5, 1)], [1, 2]),
        ("at least 0, but it is -1", [(5, 2), (5, 1)], [1, -1]),
        ("must be real", [(5, 2), (5, 1)], 1j),
        ("penalty must be a rectangle of real numbers", [(5, 2), (5, 1)], None),
        ("penalty must be a rectangle of real numbers", [(5, 2), (5, 1)], [1, [2, 3]]),
    ],
)
def test_wrong_arguments_are_named(message, shapes, penalty):
    with pytest.raises(InputError, match=message):
        ridge(*map(np.ones, shapes), penalty)


def plain(Z, Y, penalty):
    return jnp.linalg.solve(Z.T @ Z + penalty * jnp.eye(Z.shape[1]), Z.T @ Y).T


def test_failed_members_leave_the_others_and_their_gradients_alone():
    Z, Y = data(7)
    Z[1, :, 2] = 0.3 * Z[1, :, 0] - 0.7 * Z[1, :, 1]
    Z[2, :, 1] = 0
    Z[3, 0, 0], Z[4, 0, 0] = np.nan, np.inf
    penalty = np.array([0.5, 0, 0, 1, 1, -1e-3, np.nan])

    def loss(*problem):
        found = ridge(*problem)
        return jnp.sum(found.coefficients**2), found.ok

    (dZ, dY, dpenalty), ok = quickly(jax.grad(loss, (0, 1, 2), has_aux=True))(Z, Y[0], penalty)
    assert ok.tolist() == [True] + 6 * [False] and not dZ[1:].any() and not dpenalty[1:].any()
    expected = quickly(jax.grad(lambda *p: jnp.sum(plain(*p) ** 2), (0, 1, 2)))(Z[0], Y[0], 0.5)
    for found, wanted in zip((dZ[0], dY, dpenalty[0]), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_second_derivatives_are_those_of_the_normal_equations():
    def hessian(fit):
        return quickly(jax.hessian(lambda *p: jnp.sum(fit(*p) ** 3), (0, 1, 2)))(*data(), 0.5)

    found, expected = hessian(lambda *p: ridge(*p).coefficients), hessian(plain)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)
