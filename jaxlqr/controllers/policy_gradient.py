"""Policy gradient from costs alone, after Cassel and Koren (2021).

Source: "Online Policy Gradient for Model Free Learning of Linear Quadratic Regulators with √T
Regret".

    for each round, with holds of L steps and the radius r ∝ L^−¼:
        for N directions U, drawn from the unit sphere:
            hold K + rU, and then K − rU, and note the mean cost c± of each hold
        g = mn/N Σ U (c₊ − c₋)/2r
        K ← K − step·g/J, where J is the round's mean cost, but no further than a reach
        the reach grows while the steps agree and shrinks while they do not, from r to the first r

The paper has ever more holds of one length, and reads the last cost of each. Here the holds grow
longer instead, so they can be leapt. The pairs of signs and the bound on a step are ours too.
And where the paper takes r from constants of the plant, a hold that costs far too much halves it.
"""

import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import schedules
from jaxlqr._base import checks
from jaxlqr._base.node import NONNEGATIVE, POSITIVE, THRESHOLD, real, select, static
from jaxlqr._base.types import Real
from jaxlqr._kernels.generator import normal
from jaxlqr.controllers.contract.controller import Controller, Fallback, Policy, Traits, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.parts import guard
from jaxlqr.linalg.factor import safe_sqrt

_RASH = 4.0  # times the usual cost: a hold that costs more halves the radius
_RECOVERY = 1.25  # the factor by which each round gives some of that back


class _State(NamedTuple):
    centre: Array  # K
    direction: Array  # ±U, of the hold that is being played
    slope: Array  # Σ ±U c, over this round
    level: Array  # Σ c
    since: Array  # the hold's first step
    usual: Array  # a hold's mean cost, of late
    share: Array  # of r, that is used
    heading: Array  # of the last step
    reach: Array  # the longest next one
    state_bound: Array


class PolicyGradient(Controller):
    """Hold perturbed gains, and step against the slope of their costs. It fits no model.

    It works in natural units, and feeds no load or target forward. If a perturbed gain trips the
    guard, K0 is played for the rest of that hold.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x. It is played for the first hold.
        radius: The first r, as a share of ‖K0‖; 0.1. If K0 is zero, it is r itself.
        step: The step's size, before it is cut to its reach; 1.
        hold: The steps of each hold in the first round; 100. They should outlast K0's transient.
        growth: The factor by which the holds grow from round to round; 1.1.
        directions: N. None, the default, is the number of the gain's entries.
        state_bound: The guard trips if ‖x‖² exceeds it. None, the default, derives it from the
            first hold, and `inf` turns it off.

    Example:
        >>> learner = controllers.policy_gradient(-0.2)
        >>> runs = jaxlqr.simulate(jaxlqr.Plant(0.9, 1, 1, 1), learner, 1e9, 16, method="leap")
        >>> runs.suboptimality.median("seed").values[[0, -1]].round(2).tolist()  # first and last
        [0.56, 0.0]
    """

    _: KW_ONLY
    radius: Real = real(POSITIVE, default=0.1)
    step: Real = real(NONNEGATIVE, default=1.0)
    hold: int = static(default=100, timing=True)
    growth: float = static(default=1.1)
    directions: int | None = static(default=None)
    state_bound: Real | None = real(THRESHOLD, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            hold=checks.whole("hold", self.hold),
            growth=schedules.ratio_above_one("growth", self.growth),
        )
        if self.directions is not None:
            self._set(directions=checks.count("directions", self.directions))

    @property
    def _holds(self) -> int:
        """Those of a round."""
        return 2 * (self.directions or math.prod(self.K0.shape[-2:]))

    def update_times(self, horizon: int) -> np.ndarray:
        if self.hold >= horizon:
            return np.zeros(0, np.int64)
        reach = 1 + (self.growth - 1) * horizon / (self.hold * self._holds)
        rounds = math.ceil(math.log(reach, self.growth)) + 1
        schedules.check_count(rounds * self._holds, horizon)
        lengths = np.minimum(np.round(self.hold * self.growth ** np.arange(rounds)), horizon)
        times = 1 + self.hold + np.cumsum(np.r_[0, np.repeat(lengths, self._holds)])
        return times[times <= horizon].astype(np.int64)

    def init(self, known: Known) -> tuple[Policy, _State]:
        K0 = jnp.asarray(self.K0)
        zero = jnp.zeros((), K0.dtype)
        state = _State(
            centre=K0,
            direction=0 * K0,
            slope=0 * K0,
            level=zero,
            since=zero + 1,
            usual=zero,
            share=zero + 1,
            heading=0 * K0,
            reach=zero,
            state_bound=zero + jnp.inf,
        )
        return Policy(K0), state

    def _radius(self, round_number: Array) -> Array:
        size = safe_sqrt(jnp.sum(self.K0**2))
        return self.radius * jnp.where(size > 0, size, 1) * self.growth ** (-round_number / 4)

    def _after_hold(self, state: _State, view: View) -> _State:
        assert view.cost is not None
        cost = view.cost / (view.time - state.since)
        is_first = view.epoch == 1  # which held K0
        is_rash = ~is_first & (cost > _RASH * state.usual)
        usual = state.usual + (jnp.minimum(cost, _RASH * state.usual) - state.usual) / self._holds
        return state._replace(
            slope=state.slope + cost * state.direction,
            level=state.level + cost * ~is_first,
            since=view.time,
            usual=jnp.where(is_first | (state.usual == 0), cost, usual),
            share=jnp.where(is_rash, state.share / 2, state.share),
        )

    def _after_round(self, state: _State, round_number: Array) -> _State:
        radius = state.share * self._radius(round_number)
        level = jnp.where(state.level > 0, state.level, 1)
        move = -self.step * state.slope.size * state.slope / (radius * level)
        length = safe_sqrt(jnp.sum(move**2))
        heading = move / jnp.where(length > 0, length, 1)
        reach = state.reach * 2 ** jnp.sum(heading * state.heading)
        reach = jnp.clip(reach, radius, state.share * self._radius(jnp.minimum(round_number, 0)))
        return state._replace(
            centre=state.centre + move * reach / jnp.maximum(length, reach),
            slope=0 * move,
            level=0 * level,
            share=jnp.minimum(_RECOVERY * state.share, 1),
            heading=heading,
            reach=reach,
        )

    def update(self, policy: Policy, state: _State, view: View) -> tuple[Policy, _State]:
        round_number, place = jnp.divmod(view.epoch - 1, self._holds)  # of the coming hold
        state = self._after_hold(state, view)
        moved = self._after_round(state, round_number - 1)
        state = select(place == 0, moved, state)
        draw = normal(view.key, state.slope.shape, state.slope.dtype)
        direction = jnp.where(place % 2 == 0, draw / jnp.linalg.norm(draw), -state.direction)
        last = state.state_bound, state.state_bound
        derived = guard.derive_bounds(view.known, view.sums, None, view.epoch == 1, last)[1]
        bound = derived if self.state_bound is None else jnp.asarray(self.state_bound)
        gain = state.centre + state.share * self._radius(round_number) * direction
        return Policy(gain, state_bound=bound), state._replace(
            direction=direction, state_bound=bound
        )

    def fallback(self, known: Known) -> Fallback:
        return Fallback(self.K0, 0.0, True)

    def run_traits(self) -> Traits:
        traits = super().run_traits()._replace(natural_units=True, recovers=True)
        return traits._replace(decisions=("halving its radius",), hides_decisions=True)
