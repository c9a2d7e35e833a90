"""Explore just enough for the least regret that is possible without a hint.

Regress u on x over a run of T steps, and let E be the Gram matrix of what is left. Exploring has
then cost tr(ΛE), and the error of the fitted gain costs κ tr((ΛE)⁻¹) a step. Their sum is least
for the budget E = √(κT) Λ⁻¹, where it is 2m √(κT). docs/algorithms.md has the derivation.

at each update:
    K, Λ and κ = those of the ridge fit
    E = the Schur complement of W, which is what the data hold already
    play u = K x + noise, whose covariance spreads the positive part of √(κT) Λ⁻¹ − E over an epoch
"""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import POSITIVE, real, static
from jaxlqr._base.types import Real
from jaxlqr._kernels.lanes import continuous
from jaxlqr.controllers.contract.controller import PAPERS_EPOCH_RATIO, Choice, Traits, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit, lift
from jaxlqr.controllers.learning.learner import Learner
from jaxlqr.controllers.parts.part import Part
from jaxlqr.controllers.parts.safe_start import BriskStart, SafeStart
from jaxlqr.linalg.factor import cholesky, safe_sqrt
from jaxlqr.linalg.riccati import riccati_of_model
from jaxlqr.linalg.spectral import positive_root
from jaxlqr.plants.optimum import hardness

_EPOCH = 0.25  # its length, as a share of the time so far. Longer ones play a staler gain.
# The first fits misjudge κ, so a budget is spent over at least T^⅔ steps. Such a delay is too
# short to add to the constant of √T.
_PACE = 2 / 3


class Budgeted(Learner):
    """Explore just enough to reach `theory.least_regret`. It has nothing to tune.

    It starts safely, in natural units, and counts what the start and `data` have explored. Its
    epochs grow by a quarter, so its `r` is √1.25. Without a `warmup` its safe start is a brisk one,
    which may leave K0 from step n + 4m on.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        horizon: The last step, if that is known. It then explores early, and pays about a sixth
            less by that step. Its curve then flattens, so `summarize` gives it no growth
            exponent. Past it, and with None, it explores for the near future only.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> runs = jaxlqr.simulate(plant, controllers.budgeted(-0.4, 1e9), 1e9, method="leap")
        >>> round(jaxlqr.summarize(runs)["over_least"].item())
        1
    """

    horizon: Real | None = real(POSITIVE, default=None)
    _: KW_ONLY
    start: str = static(default="safe", yields=True)
    warmup: int = static(default=None)  # it names the start too, so it is more than timing
    units: str = static(default="natural")
    r: float = static(default=(1 + _EPOCH) ** 0.5, timing=True)

    _by_matrix: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon is not None and self._option_value("memory") is not None:
            raise InputError(
                "With memory, what budgeted explores is forgotten, so it cannot plan for a "
                "horizon. Leave one of the two out."
            )

    def init_carry(self, known: Known) -> Array:
        """Return the time of the last update, which is 0 before the first."""
        return jnp.zeros((), known.Q.dtype)

    def choose(self, fit: Fit, view: View, carry: Real = 0.0) -> tuple[Choice, Array]:  # type: ignore[override]
        known = view.known
        n = len(known.Q)
        P, K, ok, _ = riccati_of_model(fit.model, known.joint)
        B = fit.model[:, n:]
        curvature = cholesky(known.R + B.T @ P @ B)  # Λ = C Cᵀ
        kappa = hardness(fit.model @ lift(K)[:, :n], P, known.covariance)
        T, epoch = self._outlook(view, carry)

        # These are in the coordinates Cᵀu, where the budget is a multiple of I.
        budget = safe_sqrt(kappa * T) * jnp.eye(len(K), dtype=K.dtype)
        held = curvature.root.T @ fit.root[n:, n:]  # a root of E
        lacking = positive_root(budget - held @ held.T)
        doubling = _steps_to_afford(jnp.sum(lacking**2), jnp.sum(P * known.covariance))
        noise = curvature.inverse.T @ lacking / jnp.sqrt(jnp.maximum(epoch, doubling))
        return Choice(K, fit.model, ok, noise * (ok & fit.ok)), view.time

    @continuous
    def _outlook(self, view: View, last: Real) -> tuple[Array, Array]:
        """Return the T to plan for, and the steps over which to spread the exploration."""
        growth = view.time / jnp.where(last > 0, last, view.time / PAPERS_EPOCH_RATIO)
        age = jnp.minimum(view.time, view.sums.steps + 1)  # which `memory` bounds
        epoch = jnp.maximum((growth - 1) * view.time, _EPOCH * age)  # it grows as the last did
        T = age + 2 * epoch
        if self.horizon is not None:
            T = jnp.where(view.time <= self.horizon, self.horizon + 1 - view.time, T)
        return T, jnp.maximum(epoch, T**_PACE)

    def run_traits(self) -> Traits:
        return super().run_traits()._replace(knows_horizon=self.horizon is not None)

    def run_updates(self, horizon: int, *, searched: bool = False) -> np.ndarray:
        times = super().run_updates(horizon, searched=searched)
        own = times[times >= self._rule_timing.first].astype(float)
        growth = own[-1] / own[-2] if len(own) > 1 else PAPERS_EPOCH_RATIO
        if len(own) and not searched and horizon > PAPERS_EPOCH_RATIO * growth * own[-1]:
            warn(
                f"The schedule has no update after step {own[-1]:,.0f}, so budgeted keeps the "
                "noise of that update for good, and overspends. Let the updates go on to the end."
            )
        return times

    @property
    def _safe_start(self) -> Part:
        kind = BriskStart if self.warmup is None else SafeStart
        return kind(*self._sizes, scales_noise=False)

    @property
    def _first_update(self) -> int:
        return self.warmup or (1 if self.start == "safe" else Learner.warmup)


@continuous
def _steps_to_afford(price: Array, running_cost: Array) -> Array:
    """Return the steps over which a price at most doubles the running cost."""
    return price / jnp.where(running_cost > 0, running_cost, 1)
