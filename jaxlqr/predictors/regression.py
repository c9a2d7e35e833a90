"""The regression of y on a bank's states, to which a predictor is fitted."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxlqr._kernels.lanes import namespace
from jaxlqr.linalg.factor import cholesky, diagonal_of
from jaxlqr.linalg.spectral import eigh
from jaxlqr.predictors.bank import Bank, expansion
from jaxlqr.predictors.predictor import Normal, Predictor, Scales, basis_of, normal_form

# Without exploration some filters of u follow from the others. In those directions this share of a
# regressor's variance outweighs rounding, and holds the last model.
_RIDGE = 4e-12
# An output's innovation counts as at least this share of its variance. If it were weighed more, the
# errors of the bank and of rounding would outweigh its noise.
SHARPEST = 1e-5
_LEAST = 0.01  # of a step's worth, which does so while there are fewer steps than regressors


class Regression(NamedTuple):
    """In the units `scales`, the coefficients T fit worse than the best by ‖T root − target‖².

    That is a χ²: twice the logarithm of the ratio of their likelihoods.
    """

    bank: Bank
    products: Array  # the expansion of the bank's own A, with which filters are multiplied
    scales: Scales
    root: Array
    target: Array
    blur: Array  # the χ² of outputs that are sharper than they are weighed. No test counts so much.
    cautious: Array  # the best T, drawn toward zero where the data are few

    @property
    def has_enough(self) -> Array:
        """Whether there are enough steps for a fit to mean anything."""
        return jnp.asarray(self.bank.steps > 2 * self.bank.state.size)


def coefficients(model: Predictor, bank: Bank) -> tuple[Array, Array]:
    """Return x̂ and ŷ in terms of a bank's states, with a column for each of those."""
    states = (model.G.T @ expansion(model.F, bank)).reshape(len(model.F), -1)
    return states, model.C @ states


def _ridged(gram: Array, share: Array | float) -> Array:
    variances = diagonal_of(gram)
    return jnp.where(variances > 0, share * variances, 1)


def _scales(bank: Bank, p: int) -> tuple[Scales, Array]:
    """Return the units, and the blur."""
    signals, d = bank.state.shape
    size = signals * d
    steps = jnp.maximum(bank.steps, 1)
    ridge = _ridged(bank.gram, _RIDGE + _LEAST / steps)
    left = cholesky(bank.gram + jnp.diag(ridge)).root[size:, size:]
    # With few data the regression explains nearly all, so one step's worth of y itself is added.
    share = SHARPEST + jnp.minimum(size / steps, 1) ** 2 / steps
    own = jnp.diag(_ridged(bank.gram[size:, size:], share))
    innovation = cholesky((left @ left.T + own) / jnp.maximum(steps - size, 1))
    inputs = diagonal_of(bank.gram)[p * d : size].reshape(-1, d).mean(1) / steps
    scales = Scales(innovation.root, innovation.inverse, jnp.sqrt(jnp.where(inputs > 0, inputs, 1)))
    squares = lax.stop_gradient(diagonal_of(left) / diagonal_of(innovation.root)) ** 2
    return scales, jnp.where(squares < steps / 2, squares, 0).sum()


def regress(bank: Bank, last: Predictor) -> tuple[Regression, Normal]:
    """Return the regression of a bank's sums, and the last model in its units."""
    d = len(bank.A)
    size = bank.state.size
    scales, blur = _scales(bank, len(last.C))
    inward = block_diag(jnp.kron(scales.inward, jnp.eye(d, dtype=bank.A.dtype)), scales.inverse)
    sums = inward @ bank.gram @ inward.T
    gram, cross = sums[:size, :size], sums[size:, :size]
    last = last.inward(scales)
    ridge = _ridged(gram, _RIDGE) + _LEAST
    root, inverse, _ = cholesky(gram + jnp.diag(ridge))
    target = (cross + coefficients(last, bank)[1] * ridge) @ inverse.T
    damped = cholesky(gram + jnp.diag(ridge + d)).inverse
    cautious = cross @ damped.T @ damped
    found = Regression(bank, expansion(bank.A, bank), scales, root, target, blur, cautious)
    return found, normal_form(last)


def _leading(X: Array, count: int) -> Array:
    """Return a basis of a symmetric matrix's leading eigenvectors, with that space's derivative."""
    if namespace(X) is np:
        return np.linalg.eigh(X)[1][:, -count:]  # type: ignore[return-value]
    values, vectors = eigh(X)
    rest, top = vectors[:, :-count], vectors[:, -count:]
    gaps = values[-count:] - values[:-count, None]
    gaps += jnp.finfo(X.dtype).eps * values[-1] + jnp.finfo(X.dtype).tiny ** 0.25
    top += rest @ (rest.T @ (X - lax.stop_gradient(X)) @ top / gaps)
    return basis_of(top @ top.T, count)


def truncated(data: Regression, order: int) -> Normal:
    """Cut the regression to this order by balanced truncation, with the data's covariance.

    Its states are those mixtures of the past that tell the most about the outputs to come.
    """
    bank = data.bank
    p, d = len(data.target), len(bank.A)
    einsum = functools.partial(namespace(data).einsum, optimize=True)
    to_come = einsum("ajb,bce->aejc", data.cautious.reshape(p, -1, d), data.products)
    to_come = to_come.reshape(p * d, -1)
    seen = to_come @ data.root
    basis = _leading(seen @ seen.T, order)
    by_output = basis.reshape(p, d, order)
    F = einsum("aei,be,abk->ik", by_output, bank.A, by_output)
    G = (basis.T @ to_come).reshape(order, -1, d) @ bank.B
    return normal_form(Predictor(F, G, einsum("aei,e->ai", by_output, bank.B)))
