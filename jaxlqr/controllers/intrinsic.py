"""IR-LQR (Bartos et al. 2026): optimism as a reward for visiting what is uncertain."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxlqr.controllers.base import View
from jaxlqr.controllers.confidence import OpeningPhase
from jaxlqr.controllers.learner import Choice
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.checks import Real
from jaxlqr.core.node import NONNEGATIVE, real
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.linalg.riccati import riccati
from jaxlqr.linalg.spectral import cap_eigenvalues

_MOST_TAKEN = 0.95


class IrLqr(OpeningPhase):
    """Play the fitted model's Riccati gain for the joint cost matrix C − g W⁻¹, C = diag(Q, R).

    g = `bonus` σ √‖W‖_F tr(C)/(n+m). In no direction is more than 95% of C taken off, which keeps
    the matrix positive definite wherever C is. `Learner` has the other arguments.
    """

    _: KW_ONLY
    bonus: Real = real(NONNEGATIVE, default=10.0)

    def choose(self, fit: Fit, view: View) -> Choice:
        n, d = fit.model.shape
        cost = block_diag(view.known.Q, view.known.R)
        size = jnp.sum((fit.root @ fit.root.T) ** 2) ** 0.25
        g = self.bonus * view.known.sigma * size * jnp.trace(cost) / d
        # With C = L Lᵀ, the reward relative to the cost is g L⁻¹W⁻¹L⁻ᵀ. A state that costs
        # nothing earns nothing.
        root, inverse, _ = covariance_root(cost)
        relative = inverse @ fit.whitener.T
        joint = cost - root @ cap_eigenvalues(g * relative @ relative.T, _MOST_TAKEN) @ root.T
        A, B = fit.model[:, :n], fit.model[:, n:]
        solution = riccati(A, B, joint[:n, :n], joint[n:, n:], joint[:n, n:])
        return Choice(solution.K, fit.model, solution.ok)
