"""What the rivals that use a confidence ellipsoid share."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import hints
from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import NONNEGATIVE, POSITIVE, Range, real, static
from jaxlqr._base.types import Real, UserTree
from jaxlqr._compile.chunks import program
from jaxlqr.controllers.contract.controller import Policy, View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.learner import Learner
from jaxlqr.controllers.parts.opening import with_end
from jaxlqr.linalg.factor import safe_sqrt


class OpeningPhase(Learner):
    """Its opening phase, in which it adds noise to the input.

    Args:
        explore_until: The step before which it explores; 0, for not at all.
        exploration: That noise's standard deviation, in units of σ; 1.
    """

    _: KW_ONLY
    # It takes the place of every learner's `explore_until`, since this phase has its own size.
    explore_until: int = static(default=0)
    exploration: Real = real(NONNEGATIVE, default=1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(explore_until=checks.whole("explore_until", self.explore_until, low=0))

    def update_times(self, horizon: int) -> np.ndarray:
        return with_end(super().update_times(horizon), self.explore_until, horizon)

    def due(self, state: UserTree, view: View) -> Array:
        return super().due(state, view) | (view.time == float(self.explore_until))

    def update(self, policy: Policy, state: UserTree, view: View) -> tuple[Policy, Any]:
        policy, state = super().update(policy, state, view)
        return self.__opened(policy, view), state

    @program
    def __opened(self, policy: Policy, view: View) -> Policy:
        opening = view.time < float(self.explore_until)
        scale = jnp.where(opening, self.exploration * view.known.sigma, 0)
        return policy._replace(exploration=scale, probing=opening)


class Confident(OpeningPhase):
    """Its confidence ellipsoid: it holds the true Θ = (A B) to lie in ‖(Θ − Θ̂) W^½‖_F ≤ β.

    Args:
        radius: β over the self-normalised bound; 0.05, but 1 for `arbmle`.
        delta: That bound holds with the chance 1 − `delta`; 0.05.
        norm_bound: A bound on ‖Θ − prior‖_F. None, the default, takes the fit's own distance.
        beta_fixed: A constant β, in place of the bound; None.
        oracle: A hint about (A B). β is then the true error, as that hint tells it; None.
    """

    _: KW_ONLY
    radius: Real = real(NONNEGATIVE, default=0.05)
    delta: Real = real(Range(0, 1, strict=True), default=0.05)
    norm_bound: Real | None = real(NONNEGATIVE, default=None)
    ridge: Real | None = real(POSITIVE, default=None)
    beta_fixed: Real | None = real(POSITIVE, default=None, added=True)
    oracle: hints.Hint | None = dataclasses.field(default=None, metadata={"added": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.oracle is not None:
            self._set(oracle=hints.as_hint("oracle", self.oracle))
            if self.beta_fixed is not None:
                raise InputError("Give beta_fixed or oracle, not both: each sets β.")

    def beta(self, fit: Fit, view: View) -> Real:
        """Return β = radius (σ √(n log(det W / det λI) + 2n log(n/δ)) + √λ norm_bound)."""
        if self.oracle is not None:
            error = view.ask(self.oracle, "AB", fit.model) - fit.model
            return safe_sqrt(jnp.sum((error @ fit.root) ** 2))
        if self.beta_fixed is not None:
            return self.beta_fixed
        ridge, prior = self.penalty(view.known)
        n, d = fit.model.shape
        information = fit.log_det - d * jnp.log(ridge) + 2 * jnp.log(n / self.delta)
        norm = self.norm_bound
        if norm is None:
            # With no data the fit is the prior, which is then the only scale there is.
            distance = jnp.where(view.sums.steps > 0, fit.model - prior, prior)
            norm = safe_sqrt(jnp.sum(distance**2))
        return self.radius * (
            view.known.sigma * safe_sqrt(n * information) + jnp.sqrt(ridge) * norm
        )
