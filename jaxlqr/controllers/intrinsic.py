"""IR-LQR (Bartos et al. 2026): optimism as a reward for visiting what is uncertain."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxlqr.controllers.base import Known, View
from jaxlqr.controllers.confidence import OpeningPhase
from jaxlqr.controllers.learner import Choice
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.checks import Real
from jaxlqr.core.node import NONNEGATIVE, real
from jaxlqr.linalg.doubling import DareSolution
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.linalg.riccati import riccati
from jaxlqr.linalg.spectral import cap_eigenvalues, eigh, largest_eigenvalue

MOST_TAKEN = 0.95


class Rebate(NamedTuple):
    """The joint cost C − g W⁻¹, with at most 95% of C = L Lᵀ taken off in any direction.

    A state that costs nothing earns nothing.
    """

    cost: Array
    root: Array
    relative: Array  # L⁻¹W⁻¹L⁻ᵀ

    @classmethod
    def of(cls, fit: Fit, known: Known) -> Self:
        """Return the rebate of a fit."""
        root, inverse, _ = covariance_root(cost := block_diag(known.Q, known.R))
        relative = inverse @ fit.whitener.T
        return cls(cost, root, relative @ relative.T)

    def joint(self, g: Array) -> Array:
        """Return the cost for a given g."""
        return self.cost - self.root @ cap_eigenvalues(g * self.relative, MOST_TAKEN) @ self.root.T


def solve_joint(model: Array, joint: Array, **options: Any) -> DareSolution:
    """Solve a model's Riccati equation for the cost zᵀ joint z."""
    n = len(model)
    return riccati(
        model[:, :n], model[:, n:], joint[:n, :n], joint[n:, n:], joint[:n, n:], **options
    )


def data_size(fit: Fit) -> Array:
    """Return √‖W‖_F."""
    return jnp.sum((fit.root @ fit.root.T) ** 2) ** 0.25


class IrLqr(OpeningPhase):
    """Play the fitted model's Riccati gain for the joint cost matrix C − g W⁻¹, C = diag(Q, R).

    g = `bonus` σ √‖W‖_F tr(C)/(n+m). In no direction is more than 95% of C taken off, which keeps
    the matrix positive definite wherever C is. With `g1` or `g2`, the rule is its authors':
    g = g1 + g2 √‖W‖₂, and the last gain is kept if ‖g W⁻¹‖₂ reaches 95% of C's least eigenvalue.
    """

    _: KW_ONLY
    bonus: Real = real(NONNEGATIVE, default=10.0)
    g1: Real | None = real(NONNEGATIVE, default=None, added=True)
    g2: Real | None = real(NONNEGATIVE, default=None, added=True)

    def choose(self, fit: Fit, view: View) -> Choice:
        rebate, allowed = Rebate.of(fit, view.known), jnp.array(True)
        if self.g1 is None and self.g2 is None:
            mean_cost = jnp.trace(rebate.cost) / len(rebate.cost)
            joint = rebate.joint(self.bonus * view.known.sigma * data_size(fit) * mean_cost)
        else:
            g1, g2 = (0 if g is None else g for g in (self.g1, self.g2))
            taken = (
                (g1 + g2 * jnp.sqrt(largest_eigenvalue(fit.root @ fit.root.T)))
                * fit.whitener.T
                @ fit.whitener
            )
            allowed = largest_eigenvalue(taken) < MOST_TAKEN * eigh(rebate.cost)[0][0]
            joint = rebate.cost - allowed * taken
        solution = solve_joint(fit.model, joint)
        return Choice(solution.K, fit.model, solution.ok & allowed)
