"""A cell: all that a worker needs to run seeds of one controller on one plant."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import unknown
from jaxlqr._base.node import Range
from jaxlqr._base.user_code import Scope
from jaxlqr._compile.room import Room
from jaxlqr._kernels.lanes import is_wide
from jaxlqr.controllers import Controller
from jaxlqr.engines.choice import check_method
from jaxlqr.engines.engine import Engine, longest_call
from jaxlqr.engines.environment import Environment, Timeline
from jaxlqr.engines.leaps.stationary import MIXING_TIMES
from jaxlqr.loop import preflight
from jaxlqr.loop.plan import Plan, check_horizon, checkpoints
from jaxlqr.loop.setup import DEFAULT_STEP_BUDGET, states_of
from jaxlqr.results import growth
from jaxlqr.schedules import Lattice

_PRECISIONS = ("float64", "float32")
_FEWEST_MIXING_TIMES = 40  # with fewer, a segment's first state is not forgotten by its end


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `simulate` that decide what is computed for a seed."""

    horizon: int
    seed: int = 0
    times: Any = None
    method: str = "step"
    precision: str = "float64"
    summary_only: bool = False
    step_budget: int = DEFAULT_STEP_BUDGET
    mixing_times: float = MIXING_TIMES

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.precision not in _PRECISIONS:
            raise unknown("precision", self.precision, _PRECISIONS)
        horizon = check_horizon(self.horizon, np.dtype(self.precision))
        self.__dict__.update(
            horizon=horizon,
            seed=preflight.check_seed(self.seed),
            times=checkpoints(self.times, horizon),
            summary_only=bool(self.summary_only),
            step_budget=checks.whole("step_budget", self.step_budget, low=0),
            mixing_times=Range(_FEWEST_MIXING_TIMES).check("mixing_times", self.mixing_times),
        )

    @property
    def leaps(self) -> bool:
        """Whether long segments are drawn at once."""
        return self.method == "leap"


class ProgramText(NamedTuple):
    """A digest of a program's whole text, or None if it calls back to Python."""

    digest: str | None
    settings: Any  # of JAX, under which it was lowered


@dataclasses.dataclass(frozen=True)
class Cell:
    """One controller on one plant, checked and laid out."""

    name: str  # the position of the first cell like it: cells that are alike are run once
    settings: Settings
    engine: Engine
    timeline: Timeline
    controller: Controller  # in its own units
    plan: Plan
    lattice: Lattice | None  # updates that are searched for, and are not in the plan
    first_update: int
    epoch_ratio: float
    abort_costs: np.ndarray  # for each plant: J(K0) − J*, which an aborted seed pays at each step
    least_regrets: np.ndarray  # for each plant: the constant of √T with no hint, or NaN
    can_abort: bool  # a trip of its guard lasts for good
    each: bool  # each seed has a timeline and a controller of its own, on a first axis
    dense: bool  # its segments are too many or too short for the host to drive
    scope: Scope | None  # of the call, if its controller, its plant or its noise is a user's code
    reference: "Cell | None" = None  # whose cost is taken off this one's
    shadowed: bool = False  # under the leap, each seed has that reference beside it instead
    text: ProgramText | None = None  # where it has a scope, and a folder or a cluster needs this
    room: Room = dataclasses.field(default_factory=Room, compare=False)

    @property
    def abort_cost(self) -> float:
        """J(K0) − J*, as a mean where there are many plants."""
        return float(self.abort_costs.mean())

    @property
    def env(self) -> Environment:
        """The environment at step 1, of the first seed."""
        first = self.timeline.at(1)
        return jax.tree.map(lambda a: a[0], first) if self.each else first

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states, with the policy's own, and of inputs."""
        return states_of(self.env, self.controller), self.env.B.shape[1]

    @property
    def longest_call(self) -> int:
        """The most steps to play in one call."""
        return longest_call(*self.shape, strides=self.engine.is_linear and bool(self.env.outputs))

    @property
    def in_blocks(self) -> bool:
        """Whether this process plays many segments to a call, as an accelerator does if it can."""
        return self.dense or (is_wide() and not self.controller.run_traits().on_host)

    @property
    def has_reference(self) -> bool:
        """Whether regret is measured against the reference controller."""
        return self.shadowed or self.reference is not None

    @property
    def windows(self) -> tuple[int, ...] | None:
        """The checkpoints between which growth is measured."""
        return growth.windows(self.settings.times, self.first_update, self.epoch_ratio)
