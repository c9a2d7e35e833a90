"""Practical values of Algorithm 1's bounds k and x_b, from what a controller knows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import select
from jaxlqr._compile.chunks import program
from jaxlqr._kernels.lanes import traced_once
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Sums, lift
from jaxlqr.linalg.factor import covariance_root, invert
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.spectral import eigh
from jaxlqr.plants.units import is_regular

# ‖K‖² ≤ J(K) / (λmin(Σw) λmin(R)) for any stabilizing K. A gain twice that size is not near K*.
_GAIN_MARGIN = 2.0
# A Gaussian state stays within 200 times its mean square for 10¹⁵ steps. The rest is room for a
# closed loop that is looser than the warm-up's.
STATE_MARGIN = 1000.0


_Bounds = tuple[Array, Array]


def _least_eigenvalue(X: Array) -> Array:
    """Take it from the inverse, where it is the largest, and so accurate in any units."""
    inverse = covariance_root(X).inverse
    return 1 / eigh(inverse.T @ inverse).values[-1]


def _bounds(known: Known, moments: Array) -> _Bounds:
    """Return the bounds, given E zzᵀ under a stabilizing gain."""
    Q, R, covariance = known
    n = len(Q)
    cost = jnp.maximum(jnp.sum(known.joint * moments), jnp.sum(Q * covariance))
    gain = jnp.sqrt(cost / (_least_eigenvalue(covariance) * _least_eigenvalue(R)))
    if known.S is not None:  # the cost then bounds K + R⁻¹Sᵀ
        gain += jnp.linalg.norm(invert(R) @ known.S.T)
    gain = jnp.where(is_regular(covariance), gain, jnp.inf)  # a quiet direction may have any gain
    states = jnp.maximum(jnp.trace(moments[:n, :n]), jnp.trace(covariance))
    affordable = jnp.where(jnp.trace(Q) > 0, cost * n / jnp.trace(Q), 0)
    return _GAIN_MARGIN * gain, STATE_MARGIN * jnp.maximum(states, affordable)


@program
@traced_once
def derive_bounds(
    known: Known, sums: Sums, prediction: tuple[Array, Array] | None, wanted: Array, last: _Bounds
) -> _Bounds:
    """Return k and x_b where they are wanted. The warm-up's cost stands in for the paper's ν.

    With no data, a model and its gain may give a `prediction` of that cost.
    """
    known, sums, prediction = lax.stop_gradient((known, sums, prediction))
    moments = sums.zz / jnp.maximum(sums.steps, 1)
    if prediction is not None:
        model, K = prediction
        to_z = lift(K)[:, : len(model)]
        predicted = to_z @ series(model @ to_z, known.covariance, careful=False).X @ to_z.T
        moments = jnp.where(sums.steps > 0, moments, predicted)
    gain_bound, state_bound = _bounds(known, moments)
    if sums.means is not None:  # the guard sees the error from the target, which has a mean
        error = sums.means.y[: len(known.Q)] - sums.means.target
        state_bound += STATE_MARGIN * jnp.sum(error**2)
    return select(wanted, (gain_bound, state_bound), last)
