"""OSLO (Cohen, Koren and Mansour 2019), through the dual of its semidefinite program.

    at each update:
        Σ = argmin tr(CΣ) over Σ ⪰ 0 with Σ_xx ⪰ Θ̂ΣΘ̂ᵀ + Σw − μ tr(W⁻¹Σ) N, for N = Σw/σ²
        play K = Σ_ux Σ_xx⁻¹

The dual is the Riccati equation of the cost C − μ s W⁻¹, at the root s = tr(P(s) N). As in `irlqr`,
at most 95% of C is taken off, so that a root exists.
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import NONNEGATIVE, real
from jaxlqr._base.types import Matrix, Real
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.optimism.confidence import OpeningPhase
from jaxlqr.controllers.optimism.rebate import MOST_TAKEN, Rebate, data_size
from jaxlqr.linalg.riccati import riccati_of_model
from jaxlqr.linalg.spectral import eigh

_SECANT_STEPS = 10  # each of which solves a Riccati equation


class _Secant(NamedTuple):
    s: Array  # the next point
    last: Array
    last_excess: Array
    slope: Array
    low: Array  # the root lies between this and `high`
    high: Array


class _Polished(NamedTuple):
    s: Array
    gain: Array
    ok: Array


def _find_root(model: Array, rebate: Rebate, mu: Real, N: Matrix) -> _Secant:
    """Take secant steps on tr(P(s) N) − s, which falls with a slope of −1 or steeper."""
    values, vectors = eigh(rebate.relative)
    axes = rebate.root @ vectors

    def narrow(_: Array, search: _Secant) -> _Secant:
        s = search.s
        joint = rebate.cost - (axes * jnp.minimum(mu * s * values, MOST_TAKEN)) @ axes.T
        excess = jnp.sum(riccati_of_model(model, joint, retry=False).P * N) - s
        is_apart = jnp.abs(s - search.last) > jnp.finfo(s.dtype).eps ** 0.5 * s
        secant = (excess - search.last_excess) / jnp.where(is_apart, s - search.last, 1)
        slope = jnp.where(is_apart, jnp.minimum(secant, -1), search.slope)
        low = jnp.where(excess > 0, s, search.low)
        high = jnp.where(excess > 0, search.high, s)
        ahead = s - excess / slope
        ahead = jnp.where((ahead >= low) & (ahead <= high), ahead, (low + high) / 2)
        return _Secant(ahead, s, excess, slope, low, high)

    zero = jnp.zeros_like(mu)
    first = _Secant(zero, zero, zero, slope=zero - 1, low=zero, high=zero + jnp.inf)
    return lax.fori_loop(0, _SECANT_STEPS, narrow, first)


class Oslo(OpeningPhase):
    """Play the gain of an optimistic semidefinite relaxation of the fitted problem.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        mu: The constant part of the relaxation μ = `mu` + `bonus` σ √‖W‖_F; 0.
        bonus: The part that grows with the data; 0.1.

    Example:
        >>> controllers.oslo([[-0.4]], bonus=0.2).mu
        0.0
    """

    _: KW_ONLY
    mu: Real = real(NONNEGATIVE, default=0.0)
    bonus: Real = real(NONNEGATIVE, default=0.1)

    def choose(self, fit: Fit, view: View) -> Choice:
        rebate = Rebate.of(fit, view.known)
        sigma = view.known.sigma
        mu = self.mu + self.bonus * sigma * data_size(fit)
        N = view.known.covariance / sigma**2
        search = _find_root(*lax.stop_gradient((fit.model, rebate, mu, N)))

        def polish(_: Array, last: _Polished) -> _Polished:
            """The same step again carries the root's implicit derivative."""
            P, K, ok, _ = riccati_of_model(fit.model, rebate.joint(mu * last.s))
            return _Polished(last.s - (jnp.sum(P * N) - last.s) / search.slope, K, ok)

        first = _Polished(search.s, jnp.zeros_like(view.sums.gain), jnp.array(False))
        polished = lax.fori_loop(0, 2, polish, first)
        return Choice(polished.gain, fit.model, polished.ok)
