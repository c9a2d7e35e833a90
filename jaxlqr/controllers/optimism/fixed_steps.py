"""The search for a cheap model that published code runs: gradient steps of one fixed length.

    Θ ← the point of the ellipsoid ‖(Θ − Θ̂) W^½‖_F ≤ β that is nearest to Θ − step ∇tr P(Θ)

Short steps hardly leave the fit, so this is far less optimistic than searching the ellipsoid.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import NONNEGATIVE, THRESHOLD, Node, fields, real, select, static
from jaxlqr._base.types import Real
from jaxlqr._kernels.lanes import if_any
from jaxlqr.controllers.contract.controller import Choice
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.optimism.descent import model_cost
from jaxlqr.linalg.factor import safe_sqrt
from jaxlqr.linalg.spectral import eigh

_NEWTON_STEPS = 16  # on the projection's multiplier, to which they rise from zero


class _Walk(NamedTuple):
    change: Array  # Θ − Θ̂
    ahead: Array  # the change at which the next gradient is taken
    pace: Array  # Beck and Teboulle's t
    best: Choice
    least: Array  # the cost of the best
    misses: Array  # steps since the best
    busy: Array


def projection(fit: Fit, beta: Array) -> Callable[[Array], Array]:
    """Return the function that takes Δ to the nearest matrix with ‖Δ W^½‖_F ≤ β.

    That is Δ (I + λW)⁻¹. Newton's method finds λ from the reciprocal of the norm, which is almost
    linear in it (Moré and Sorensen 1983).
    """
    W = fit.root @ fit.root.T
    values, axes = eigh(W)
    values = jnp.maximum(values, 0)
    # The axes have no derivative. This is zero, and carries that of W along them.
    dW = axes.T @ (W - lax.stop_gradient(W)) @ axes
    radius = jnp.where(beta > 0, beta, 1)

    def shrunk(turned: Array, multiplier: Array) -> Array:
        damping = 1 + multiplier * values
        return (turned - multiplier * (turned / damping) @ dW) / damping

    def newton(turned: Array, multiplier: Array) -> Array:
        point = shrunk(turned, multiplier)
        square = jnp.sum(point * (point * values + point @ dW))
        fall = jnp.sum((point * values) ** 2 / (1 + multiplier * values))
        rise = (safe_sqrt(square) / radius - 1) * square / jnp.where(fall > 0, fall, 1)
        return jnp.maximum(multiplier + rise, 0)

    def project(change: Array) -> Array:
        turned = change @ axes
        zero = jnp.zeros((), change.dtype)
        root = lax.fori_loop(0, _NEWTON_STEPS, lambda _, last: newton(turned, last), zero)
        # The same step again carries the root's implicit derivative.
        multiplier = newton(turned, lax.stop_gradient(root))
        return (beta > 0) * shrunk(turned, multiplier) @ axes.T

    return project


class FixedSteps(Node):
    """The settings of the search. `ofu` documents them."""

    step: Real = real(NONNEGATIVE, default=0.01)
    momentum: bool = static(default=False)
    tolerance: Real = real(THRESHOLD, default=0.0)
    patience: int = static(default=1)
    cost_bound: Real | None = real(THRESHOLD, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            momentum=checks.flag("momentum", self.momentum),
            patience=checks.count("patience", self.patience),
        )

    def run(self, fit: Fit, known: Known, beta: Array, steps: int) -> Choice:
        """Return the choice for the last model that was clearly cheaper than those before it."""
        project = projection(fit, beta)
        variance = known.sigma**2
        bound = jnp.inf if self.cost_bound is None else self.cost_bound

        def advance(last: _Walk) -> _Walk:
            slope = model_cost(fit.model + last.ahead, known).slope / variance
            change = project(last.ahead - self.step * slope)
            value, _, choice = model_cost(fit.model + change, known)
            cost = lax.stop_gradient(value / variance)
            pace = (1 + jnp.sqrt(1 + 4 * last.pace**2)) / 2
            ahead = change + self.momentum * (last.pace - 1) / pace * (change - last.change)
            gains = cost < last.least - self.tolerance
            best, least = select(gains, (choice, cost), (last.best, last.least))
            misses = jnp.where(gains, 0, last.misses + 1)
            busy = (misses < self.patience) & (cost < bound)
            return _Walk(change, ahead, pace, best, least, misses, busy)

        def unless_done(_: Array, last: _Walk) -> _Walk:
            return if_any(last.busy, lambda: select(last.busy, advance(last), last), last)

        value, _, choice = model_cost(fit.model, known)
        zero = jnp.zeros_like(fit.model)
        one = jnp.ones_like(value)
        busy = value / variance < bound
        # As in the published code, the first step is kept whatever it gains.
        start = _Walk(zero, zero, one, choice, one * jnp.inf, jnp.array(0), busy)
        return lax.fori_loop(0, steps, unless_done, start).best


def as_search(settings: Any) -> FixedSteps:
    """Return the search that a dict states."""
    if isinstance(settings, FixedSteps):
        return settings
    if not isinstance(settings, Mapping):
        raise InputError(
            f'search must be a dict, such as {{"step": 0.01}}, or None, but it is {settings!r:.60}.'
        )
    given = {k: v for k, v in settings.items() if k != "class"}  # which a saved loop notes
    for name in given.keys() - fields(FixedSteps).keys():
        raise unknown("setting of search", name, fields(FixedSteps))
    return FixedSteps(**given)
