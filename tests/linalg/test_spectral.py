"""Functions of a symmetric matrix, where its eigenvalues meet."""

import jax
import numpy as np
import pytest
import scipy.linalg
from common import quickly

from jaxlqr.linalg.spectral import positive_root


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("values", [[3, 1, -2], [2, 2, -1], [4, -1, -1], [-1, -2, -3]])
def test_the_root_of_the_positive_part_and_its_derivative(values):
    def root(X):
        return scipy.linalg.funm(X, lambda v: np.sqrt(np.maximum(v.real, 0)), disp=False)[0]

    turn, change = np.random.default_rng(0).normal(size=(2, 3, 3))
    turn, change = np.linalg.qr(turn).Q, change + change.T
    X = turn * values @ turn.T
    found, slope = quickly(lambda X, change: jax.jvp(positive_root, (X,), (change,)))(X, change)
    np.testing.assert_allclose(found, turn * np.sqrt(np.maximum(values, 0)) @ turn.T, atol=1e-13)
    central = (root(X + 1e-4 * change) - root(X - 1e-4 * change)) / 2e-4
    np.testing.assert_allclose(slope, central, atol=1e-6)
