"""IR-LQR (Bartos et al. 2026): optimism as a reward for visiting what is uncertain.

at each update:
    play the fitted model's Riccati gain for the cost zᵀ(C − g W⁻¹)z, where C is the true one
"""

from dataclasses import KW_ONLY

import jax.numpy as jnp

from jaxlqr._base.node import NONNEGATIVE, real
from jaxlqr._base.types import Real
from jaxlqr.controllers.contract.controller import Choice, View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.optimism.confidence import OpeningPhase
from jaxlqr.controllers.optimism.rebate import MOST_TAKEN, Rebate, data_size
from jaxlqr.linalg.riccati import riccati_of_model
from jaxlqr.linalg.spectral import eigh, largest_eigenvalue


class IrLqr(OpeningPhase):
    """Play the fitted model's Riccati gain for a cost that rewards visiting what is uncertain.

    In no direction is more than 95% of the cost taken off. With `g1` or `g2` the rule is its
    authors': the last gain is kept if ‖g W⁻¹‖₂ reaches 95% of the cost's least eigenvalue.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        bonus: g = `bonus` σ √‖W‖_F tr(C)/(n+m); 10.
        g1: With `g2`, gives g = g1 + g2 √‖W‖₂ in its place; None.
        g2: See `g1`; None.

    Example:
        >>> controllers.irlqr([[-0.4]], g1=1.0, g2=0.1).g2
        0.1
    """

    _: KW_ONLY
    bonus: Real = real(NONNEGATIVE, default=10.0)
    g1: Real | None = real(NONNEGATIVE, default=None, added=True)
    g2: Real | None = real(NONNEGATIVE, default=None, added=True)

    def choose(self, fit: Fit, view: View) -> Choice:
        rebate = Rebate.of(fit, view.known)
        allowed = jnp.array(True)
        if self.g1 is None and self.g2 is None:
            mean_cost = jnp.trace(rebate.cost) / len(rebate.cost)
            joint = rebate.joint(self.bonus * view.known.sigma * data_size(fit) * mean_cost)
        else:
            g1, g2 = (0 if g is None else g for g in (self.g1, self.g2))
            g = g1 + g2 * jnp.sqrt(largest_eigenvalue(fit.root @ fit.root.T))
            taken = g * fit.whitener.T @ fit.whitener
            allowed = largest_eigenvalue(taken) < MOST_TAKEN * eigh(rebate.cost).values[0]
            joint = rebate.cost - allowed * taken
        solution = riccati_of_model(fit.model, joint)
        return Choice(solution.K, fit.model, solution.ok & allowed)
