"""Model predictive control on a fitted model.

    at each update: fit a model, and find its Riccati gain K and cost P
    at each step:
        minimise the model's cost of the next N steps, with xᵀPx at their end, over inputs in limits
        play the first of those inputs, and explore

That cost is Σ ‖uⱼ − K xⱼ − kⱼ‖²_Λ and a constant, where kⱼ is the feedforward. So the best inputs
are the projection of the unlimited ones onto the limits. Its metric comes from the stable loop
A + BK, and so stays well scaled on an unstable plant. ADMM finds it, from the last multipliers.
"""

import dataclasses
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import static
from jaxlqr._base.types import Given, Matrix, UserTree, Vector, given
from jaxlqr._base.user_code import overrides
from jaxlqr._kernels.lanes import continuous
from jaxlqr.controllers.contract.controller import Policy, Traits, View, as_arrays
from jaxlqr.controllers.contract.feedforward import Feedforward
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.stepwise import Acting, InForce, Seen, Stepwise
from jaxlqr.controllers.learning.exploring import Exploring
from jaxlqr.linalg.factor import cholesky, invert
from jaxlqr.linalg.lyapunov import series
from jaxlqr.plants.saturating import checked_limits, clipped, limits_of
from jaxlqr.plants.units import Units, given_units
from jaxlqr.plants.world import Limits

_LONGEST = 200  # steps of a plan. Its matrices grow as the square of that.
_RELAXATION = 1.6  # of ADMM


class Mpc(Exploring):
    """Plan the fitted model's next inputs within their limits, at every step, and play the first.

    It learns as `certainty_equivalent` does, and plays that gain while no limit is near. It plans
    for the fitted load, and for the target of the steps ahead. It cannot leap.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        horizon: N, the steps that it plans, up to 200; 10.
        iterations: Of ADMM at each step; 20.
        limit: The limit on |u|, as in `plants.saturating`. With None for this and the next two, the
            default, it is told those of the plant.
        low: The least input; None.
        high: The largest input; None.

    Example:
        >>> careful = controllers.mpc(-0.4, low=-0.5, high=1.0)
        >>> run = jaxlqr.trajectory(jaxlqr.Plant(0.9, 1, 1, 1), careful, 400)
        >>> run.u.min().item(), run.u.max().item()
        (-0.5, 1.0)
    """

    _: KW_ONLY
    horizon: int = static(default=10)
    iterations: int = static(default=20)
    limit: Given[Vector | None] = given(None)
    low: Given[Vector | None] = given(None)
    high: Given[Vector | None] = given(None)
    # Its own units, where they are not the given ones. The limits stay in the given ones.
    frame: Units | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if overrides(self, "act"):
            raise InputError(
                "mpc is a Learner, so a subclass's `act` would never be called. "
                "Write `choose` to change its model and gain, or subclass Stepwise."
            )
        self._set(
            horizon=checks.whole("horizon", self.horizon, high=_LONGEST),
            iterations=checks.count("iterations", self.iterations),
            **checked_limits(self, self._sizes[1]),
        )

    def converted(self, units: Units) -> Self:
        moved = super().converted(units)  # a copy
        moved._set(frame=units)
        return moved

    def run_traits(self) -> Traits:
        return super().run_traits()._replace(acts_each_step=True)

    def run_law(self) -> Stepwise:
        return _Planner(self.K0, limits_of(self), self.frame, self.iterations, preview=self.horizon)


class _Forecast(NamedTuple):
    """What the signals add. `engines/forcing.py` has the recursion for k and its letters."""

    A: Matrix
    load: Vector
    P: Array
    to_input: Array  # −Λ⁻¹Bᵀ
    lasting: Array  # the costate p of a δ that stays


class _Projection(NamedTuple):
    """For the N inputs in one vector, in the user's units."""

    spread: Array  # the metric's inverse, with each column over its diagonal entry
    smoothing: Array  # ADMM's step
    multipliers: Array  # over ADMM's penalties


class _Plan(NamedTuple):
    is_ready: Array
    gain: Matrix
    F: Array
    B: Matrix
    forecast: _Forecast | None = None  # None with no signals
    projection: _Projection | None = None  # None with no limits


def _projection(plan: _Plan, half: Array, outward: Matrix, steps: int) -> _Projection:
    """The metric's inverse is G Λ⁻¹ Gᵀ, for the G that takes changes of k to those of u."""
    _, later = lax.scan(lambda X, _: (X @ plan.F, X @ plan.B), plan.gain, length=steps - 1)
    responses = outward @ jnp.concatenate([jnp.eye(len(half), dtype=half.dtype)[None], later])
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    blocks = jnp.where((lags >= 0)[..., None, None], responses[np.maximum(lags, 0)] @ half.T, 0)
    root = blocks.swapaxes(1, 2).reshape(steps * len(half), -1)
    scale = jnp.linalg.norm(root, axis=1, keepdims=True)
    correlation = (root / scale) @ (root / scale).T
    eye = jnp.eye(len(root), dtype=root.dtype)
    rest = cholesky(eye + correlation).inverse
    spread, smoothing = (scale * X / scale.T for X in (correlation, eye - rest.T @ rest))
    return _Projection(spread, smoothing, 0 * scale[:, 0])


def _unlimited(plan: _Plan, seen: Seen, steps: int) -> Array:
    """Return the first few best inputs with no limits. Past the horizon the target stays."""
    m, n = plan.gain.shape
    ahead = jnp.zeros((steps, m), seen.y.dtype), jnp.zeros((steps, n), seen.y.dtype)
    if forecast := plan.forecast:
        targets = jnp.concatenate([seen.target[None], seen.upcoming, seen.upcoming[-1:]])
        pushes = forecast.load + targets[:-1] @ forecast.A.T - targets[1:]

        def back(costate: Array, pulled: Array) -> tuple[Array, Array]:
            g = pulled + costate
            return g @ plan.F, g

        last = forecast.lasting @ pushes[-1]
        _, g = lax.scan(back, last, pushes[:-1] @ forecast.P, reverse=True)
        ahead = g[:steps] @ forecast.to_input.T, pushes[:steps]

    def onward(error: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        k, push = given
        moved = plan.F @ error
        return moved + plan.B @ k + push if plan.forecast else moved, plan.gain @ error + k

    return lax.scan(onward, seen.y - seen.target, ahead)[1]


def _projected(
    projection: _Projection, free: Array, limits: Limits, iterations: int
) -> tuple[Array, Array]:
    """Return the first of the best inputs within the limits, and the next step's multipliers."""
    m = free.shape[1]
    box = Limits(*(jnp.broadcast_to(bound, free.shape).ravel() for bound in limits))
    free = free.ravel()

    def iterate(point: Array, _: None) -> tuple[Array, None]:
        inside = clipped(point, box)
        smooth = free + projection.smoothing @ (2 * inside - point - free)
        return point + _RELAXATION * (smooth - inside), None

    first = free + projection.multipliers - projection.spread @ projection.multipliers
    point, _ = lax.scan(iterate, first, length=iterations)
    inside = clipped(point, box)
    return inside[:m], jnp.pad((point - inside)[m:], (0, m))


class _Planner(Stepwise):
    """The law above the learner's policy. Its `preview` is the horizon."""

    limits: Limits | None
    frame: Units | None
    iterations: int = static(default=1)

    _adjusts_policy: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """The learner has been checked."""

    @property
    def run_learns(self) -> bool:
        return True

    @property
    def _input_units(self) -> Units:
        m = len(self.K0)
        if self.frame is None:
            return given_units(m, self.K0)
        return Units(*(matrix[-m:, -m:] for matrix in self.frame))

    def _plan(self, known: Known, policy: Policy, feedforward: Feedforward | None) -> _Plan:
        K = policy.gain
        A, B = jnp.split(policy.model, [len(known.Q)], axis=1)
        P, is_stable, *_ = series((A + B @ K).T, known.under(K), careful=False)
        F, P = (jnp.where(is_stable, X, 0) for X in (A + B @ K, P))
        half = cholesky(known.R + B.T @ P @ B).inverse  # Λ⁻¹ = halfᵀ half
        plan = _Plan(is_stable & ~jnp.asarray(policy.warming), K, F, B)
        if feedforward is not None:
            lasting = F.T @ invert(jnp.eye(len(F), dtype=F.dtype) - F.T) @ P
            forecast = _Forecast(A, feedforward.load, P, -half.T @ half @ B.T, lasting)
            plan = plan._replace(forecast=forecast)
        if (self.limits or known.limits) is None:
            return plan
        projection = _projection(plan, half, self._input_units.outward, self.preview)
        return plan._replace(projection=projection)

    def run_start(self, known: Known, feedforward: Feedforward | None) -> Acting:
        shapes = jax.eval_shape(
            lambda: self._plan(known, as_arrays(Policy(self.K0), known), feedforward)
        )
        plan = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        zero = jnp.zeros(len(self.K0), known.Q.dtype)
        return Acting(plan, zero, zero[0])

    def run_learn(
        self, state: UserTree, view: View, policy: Policy, feedforward: Feedforward | None
    ) -> UserTree:
        return self._plan(view.known, policy, feedforward)

    @continuous
    def run_act(self, state: _Plan, seen: Seen, policy: InForce) -> tuple[Array, _Plan]:
        plays = state.is_ready & ~policy.is_fallback
        limits = self.limits or seen.known.limits
        if state.projection is None or limits is None:
            return jnp.where(plays, _unlimited(state, seen, 1)[0] + policy.probe, policy.u), state
        outward, inward = self._input_units
        free = _unlimited(state, seen, self.preview) @ outward.T
        planned, multipliers = _projected(state.projection, free, limits, self.iterations)
        u = clipped(jnp.where(plays, planned + outward @ policy.probe, outward @ policy.u), limits)
        onward = state.projection._replace(multipliers=jnp.where(plays, multipliers, 0))
        return jnp.asarray(inward @ u), state._replace(projection=onward)

    def run_judged(self, state: UserTree, policy: Policy) -> tuple[Matrix, Matrix]:
        return policy.gain, policy.model
