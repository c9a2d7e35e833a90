"""MED-LQ (Radji and Maillard 2025): lean toward the models that are hardest to tell apart.

at each update:
    draw candidates E, each a change of one entry of Θ̂
    keep those whose own gain is clearly worse on Θ̂ than Θ̂'s gain
    for each, find the model on the way to Θ̂ + E at which the two gains tie
    weigh E by exp(−the evidence against that model)
    play the Riccati gain of Θ̂ + Σ w E
"""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base import checks, limits
from jaxlqr._base.node import NONNEGATIVE, THRESHOLD, real, select, static
from jaxlqr._base.types import Real
from jaxlqr._kernels.generator import uniform
from jaxlqr.controllers.contract.controller import View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.structure import precision
from jaxlqr.controllers.contract.sums import Fit, lift
from jaxlqr.controllers.optimism.confidence import OpeningPhase
from jaxlqr.controllers.parts.part import Belief
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.riccati import riccati_of_model

_BISECTIONS = 14  # which narrow the bracket to under 1e-4 of its width


class _Line(NamedTuple):
    """The models Θ̂ + t E, and two gains to compare on them."""

    model: Array
    change: Array
    known: Known
    gains: Array  # that of Θ̂, and that of Θ̂ + E


class _Point(NamedTuple):
    t: Array
    lead: Array  # J(K̂) − J(K′), or ±1 where one of them is unstable
    both_stable: Array


class _Bracket(NamedTuple):
    low: _Point
    high: _Point
    origin: _Point  # at t = 0


def _compare(line: _Line, t: Array) -> _Point:
    model = line.model + t * line.change

    def cost(K: Array) -> tuple[Array, Array]:
        F = model @ lift(K)[:, : len(model)]
        value = series(F.T, line.known.under(K), careful=False)
        return jnp.trace(value.X), value.ok

    (own, other), stable = jax.vmap(cost)(line.gains)
    lead = jnp.where(stable.all(), own - other, jnp.where(stable[0], -1, 1))
    return _Point(t, lead, stable.all())


def _tie(line: _Line) -> tuple[Array, _Point]:
    """Return the t at which the two gains tie, and how they compare on the fit itself."""
    fixed = lax.stop_gradient(line)

    def bisect(i: Array, last: _Bracket) -> _Bracket:
        point = _compare(fixed, jnp.where(i == 0, 0, (last.low.t + last.high.t) / 2))
        is_before = (point.lead < 0) | (i == 0)
        low, high = select(is_before, (point, last.high), (last.low, point))
        return _Bracket(low, high, select(i == 0, point, last.origin))

    one = jnp.ones((), line.model.dtype)
    end = _Point(one, one, jnp.array(False))
    low, high, origin = lax.fori_loop(0, _BISECTIONS + 1, bisect, _Bracket(end, end, end))
    # A last secant step polishes the root, and carries its derivative.
    below, above = jax.vmap(_compare, (None, 0))(line, jnp.stack([low.t, high.t])).lead
    is_bracketed = low.both_stable & high.both_stable & (above > below)
    rise = jnp.where(is_bracketed, above - below, 1)
    return low.t - is_bracketed * (high.t - low.t) * below / rise, origin


class Med(OpeningPhase):
    """Play the Riccati gain of a model that leans toward those which the data can least rule out.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        candidates: The random changes tried at each update; 128.
        size: The most by which one entry changes; 1.
        gap: A candidate counts if its gain is worse by `gap`·(tr Q + tr R)/(n+m); 0.1.
        anchored: Whether no change is a candidate too; True. Without that, regret turns linear.
        changes: "AB", the default, or "A".

    Example:
        >>> controllers.med([[-0.4]], candidates=32).anchored
        True
    """

    _: KW_ONLY
    candidates: int = static(default=128)
    size: Real = real(NONNEGATIVE, default=1.0)
    gap: Real = real(THRESHOLD, default=0.1)
    anchored: bool = static(default=True)
    changes: str = static(default="AB")

    _words: ClassVar = OpeningPhase._words | {"changes": ("AB", "A")}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(candidates=checks.count("candidates", self.candidates))
        self._set(anchored=checks.flag("anchored", self.anchored))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        least = 32 * self.candidates * (n + m) ** 2  # bytes, of one seed's models and their solves
        limits.check_fits(least, f"{self.candidates:,} candidates", "Lower `candidates`.")

    def _believe(self, fit: Fit, view: View) -> Belief:
        n, d = fit.model.shape
        known = view.known
        _, K, ok, _ = riccati_of_model(fit.model, known.joint)
        F = jnp.where(ok, fit.model @ lift(K)[:, :n], 0)
        states = series(F, known.covariance, careful=False).X
        weight = precision(known.covariance)
        width = n if self.changes == "A" else d
        gap = self.gap * (jnp.trace(known.Q) + jnp.trace(known.R)) / d

        def candidate(draws: Array) -> tuple[Array, Array, Array]:
            row, column = jnp.divmod((draws[0] * n * width).astype(int), width)
            E = jnp.outer(jnp.arange(n) == row, jnp.arange(d) == column) * self.size * draws[1]
            other = riccati_of_model(fit.model + E, known.joint, retry=False)
            t, origin = _tie(_Line(fit.model, E, known, jnp.stack([K, other.K])))
            middle = fit.model + t * E
            tied = riccati_of_model(middle, known.joint, retry=False)
            D = F - middle @ lift(tied.K)[:, :n]
            doubt = jnp.sum(((fit.model + E) @ fit.whitener.T) ** 2) + jnp.finfo(F.dtype).tiny
            counts = other.ok & tied.ok & origin.both_stable & (origin.lead < -gap)
            return E, jnp.sum((weight @ D) * (D @ states)) / 2 / doubt, counts

        E, scores, kept = jax.vmap(candidate)(uniform(view.key, (self.candidates, 2), F.dtype))
        kept = jnp.append(kept, self.anchored | ~kept.any())
        weights = jax.nn.softmax(jnp.where(kept, -jnp.append(scores, 0), -jnp.inf))
        return Belief(fit.model + jnp.tensordot(weights[:-1], E, 1), ok)
