"""Practical values of Algorithm 1's bounds k and x_b, from what a controller knows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._kernels.lanes import shared
from jaxlqr.controllers.common.known import Known
from jaxlqr.controllers.common.sums import lift
from jaxlqr.linalg.factor import covariance_root, invert, is_definite
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.spectral import eigh
from jaxlqr.plants.units import is_regular

# ‖K‖² ≤ J(K) / (λmin(Σw) λmin(R)) for any stabilizing K. A gain twice that size is not near K*.
_GAIN_MARGIN = 2.0
# A Gaussian state stays within 200 times its mean square for 10¹⁵ steps. The rest is room for a
# closed loop that is looser than the warm-up's.
_STATE_MARGIN = 1000.0


def _least_eigenvalue(X: Array) -> Array:
    """Take it from the inverse, where it is the largest, and so accurate in any units."""
    inverse = covariance_root(X).inverse
    return 1 / eigh(inverse.T @ inverse).values[-1]


def _bounds(known: Known, moments: Array) -> tuple[Array, Array]:
    Q, R, covariance = known
    n = len(Q)
    cost = jnp.maximum(jnp.sum(known.joint * moments), jnp.sum(Q * covariance))
    gain = jnp.sqrt(cost / (_least_eigenvalue(covariance) * _least_eigenvalue(R)))
    if known.S is not None:  # the cost then bounds K + R⁻¹Sᵀ
        gain += jnp.linalg.norm(invert(R) @ known.S.T)
    gain = jnp.where(is_regular(covariance), gain, jnp.inf)  # a quiet direction may have any gain
    states = jnp.maximum(jnp.trace(moments[:n, :n]), jnp.trace(covariance))
    affordable = jnp.where(jnp.trace(Q) > 0, cost * n / jnp.trace(Q), 0)
    return _GAIN_MARGIN * gain, _STATE_MARGIN * jnp.maximum(states, affordable)


def _within(K: Array, bound: Array) -> Array:
    return is_definite(jnp.eye(len(K), dtype=K.dtype) - (K / bound) @ (K / bound).T)


_shared_bounds = shared("bounds", _bounds)
_shared_within = shared("within", _within)


def is_within(K: Array, bound: Array) -> Array:
    """Say whether ‖K‖₂ is below a bound."""
    return _shared_within(*lax.stop_gradient((K, bound)))


def derive_bounds(known: Known, moments: Array) -> tuple[Array, Array]:
    """Return k and x_b, given E zzᵀ under a stabilizing gain. Its cost stands in for ν."""
    return _shared_bounds(*lax.stop_gradient((known, moments)))


def predicted_moments(known: Known, model: Array, K: Array) -> Array:
    """Return the stationary E zzᵀ of a model under a gain, for a start with no data."""
    known, model, K = lax.stop_gradient((known, model, K))
    to_z = lift(K)[:, : len(model)]
    return to_z @ series(model @ to_z, known.covariance, careful=False).X @ to_z.T
