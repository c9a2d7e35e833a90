"""OSLO (Cohen, Koren and Mansour 2019), through the dual of its semidefinite program."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.controllers.base import View
from jaxlqr.controllers.confidence import OpeningPhase
from jaxlqr.controllers.intrinsic import MOST_TAKEN, Rebate, data_size, solve_joint
from jaxlqr.controllers.learner import Choice
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.checks import Real
from jaxlqr.core.node import NONNEGATIVE, real
from jaxlqr.linalg.spectral import eigh

_STEPS = 10


class Oslo(OpeningPhase):
    """Play K = Σ_ux Σ_xx⁻¹, for the Σ ⪰ 0 of least tr(CΣ) with Σ_xx ⪰ Θ̂ΣΘ̂ᵀ + Σw − μ tr(W⁻¹Σ) N.

    Here N = Σw/σ², and μ = `mu` + `bonus` σ √‖W‖_F. The dual is the Riccati equation of the joint
    cost C − μ s W⁻¹, at the root s = tr(P(s) N). As in `irlqr`, at most 95% of C is taken off, so
    that a root exists.
    """

    _: KW_ONLY
    mu: Real = real(NONNEGATIVE, default=0.0)
    bonus: Real = real(NONNEGATIVE, default=0.1)

    def choose(self, fit: Fit, view: View) -> Choice:
        rebate, sigma = Rebate.of(fit, view.known), view.known.sigma
        mu, N = self.mu + self.bonus * sigma * data_size(fit), view.known.covariance / sigma**2
        model, (cost, root, relative), fixed_mu, fixed_N = lax.stop_gradient(
            (fit.model, rebate, mu, N)
        )
        values, vectors = eigh(relative)
        axes = root @ vectors

        def narrow(_: Array, search: Any) -> Any:
            """A secant step on tr(P(s) N) − s, which falls with a slope of −1 or steeper."""
            s, last, before, slope, low, high = search
            joint = cost - (axes * jnp.minimum(fixed_mu * s * values, MOST_TAKEN)) @ axes.T
            excess = jnp.sum(solve_joint(model, joint, retry=False).P * fixed_N) - s
            apart = jnp.abs(s - last) > jnp.finfo(s.dtype).eps ** 0.5 * s
            slope = jnp.where(
                apart, jnp.minimum((excess - before) / jnp.where(apart, s - last, 1), -1), slope
            )
            low, high = jnp.where(excess > 0, s, low), jnp.where(excess > 0, high, s)
            ahead = s - excess / slope
            ahead = jnp.where((ahead >= low) & (ahead <= high), ahead, (low + high) / 2)
            return ahead, s, excess, slope, low, high

        zero = jnp.zeros_like(fixed_mu)
        s, _, _, slope, *_ = lax.fori_loop(
            0, _STEPS, narrow, (zero, zero, zero, zero - 1, zero, zero + jnp.inf)
        )

        def polish(_: Array, last: Any) -> Any:
            """The same step again carries the root's implicit derivative."""
            P, K, ok, _ = solve_joint(fit.model, rebate.joint(mu * last[0]))
            return last[0] - (jnp.sum(P * N) - last[0]) / slope, K, ok

        _, K, ok = lax.fori_loop(
            0, 2, polish, (s, jnp.zeros_like(view.sums.gain), jnp.array(False))
        )
        return Choice(K, fit.model, ok)
