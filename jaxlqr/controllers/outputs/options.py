"""The arguments of a learner on outputs, and when it updates."""

import math
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import numpy as np

from jaxlqr import schedules
from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import NONNEGATIVE, THRESHOLD, real, static
from jaxlqr._base.types import Real
from jaxlqr._base.user_code import overrides
from jaxlqr.controllers.contract.controller import Controller, Fallback, Traits
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.memory import as_law
from jaxlqr.controllers.outputs.past import as_past
from jaxlqr.plants.minimal import minimal
from jaxlqr.plants.outputs import OutputPlant
from jaxlqr.predictors import bank as banks

MOST_ORDER = 16
# The ends of the first epochs, in units of at most a fortieth of the warm-up. The first shows the
# usual cost, and in the brief ones after it the exploration finds its size.
_OPENING = *range(4, 13), 19, 26, 33
_BRISK_UNTIL = 10**5  # the step up to which epochs grow by r


class OutputOptions(Controller):
    """The options of every learner on outputs.

    It is told Q and R, and nothing about the noise or the plant's basis. It needs float64.

    Args:
        order: The number of its model's states, at most 16. One that is too low shows in the
            residuals, and is reported as `order_too_low`. One that is too high costs regret.
        start: "safe", the default, leaves a controller only on evidence. "fixed" plays each fitted
            one from `warmup` on.
        warmup: It leaves K0 no sooner than this step; 200.
        r: Epochs grow by r²; 2. Up to step 100,000 they grow by r.
        schedule: Other update times from `warmup` on, from `jaxlqr.schedules`; None.
        exploration: A factor on the standard deviation of the noise that it adds after its start;
            1. With 1, that noise costs √(order·m/t) of the running cost.
        state_bound: The guard trips if ‖y‖² exceeds it, and K0 is played until the next update.
            None, the default, is 1,000 times the mean that it expects. `inf` turns it off.
        data: Earlier outputs and inputs, which every fit includes and which count toward leaving
            K0: a `Log`, or anything that `read_log` takes; None. Its offsets are fitted.
    """

    order: int = static()
    _: KW_ONLY
    start: str = static(default="safe")
    warmup: int = static(default=200)
    r: float = static(default=2.0, timing=True)
    schedule: schedules.Schedule | None = static(default=None, timing=True)
    exploration: Real = real(NONNEGATIVE, default=1.0)
    state_bound: Real | None = real(THRESHOLD, default=None)
    data: Any = field(default=None, metadata={"added": True})

    run_measures: ClassVar[tuple[str, ...]] = ("outputs",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.K0.shape) > 2:
            raise InputError(
                f"K0 has the shape {self.K0.shape}. For many plants give one gain, or the "
                "compensators of plants.timid_gain."
            )
        if self.start not in ("safe", "fixed"):
            raise unknown("start", self.start, ("safe", "fixed"))
        if self.schedule is not None:
            schedules.check_schedule(self.schedule)
        self._set(
            order=checks.whole("order", self.order, high=MOST_ORDER),
            warmup=checks.whole("warmup", self.warmup),
            r=schedules.ratio_above_one("r", self.r),
        )
        if self._filters > checks.MAX_DIMENSION:
            raise InputError(
                f"With this order, {sum(self.K0.shape)} inputs and outputs need {self._filters} "
                f"filters, and the limit is {checks.MAX_DIMENSION}. Lower the order."
            )
        if self.data is not None:
            self._set(data=as_past(self.data, self.order, *self.K0.shape))

    @property
    def _filters(self) -> int:
        signals = sum(self.K0.shape)
        return signals * self.order * banks.repeats(self.order, signals)

    @property
    def _opening(self) -> np.ndarray:
        """The updates before `warmup`."""
        unit = min(self.warmup // 40, self._filters // 2)
        longer = _OPENING[-1] * 2.0 ** np.arange(1, math.log2(self.warmup))
        times = 1 + unit * np.r_[_OPENING, longer]
        return times[(times > 1) & (times < 0.85 * self.warmup)].astype(np.int64)

    def update_times(self, horizon: int) -> np.ndarray:
        if self.schedule is None:
            brisk = schedules.Geometric(self.r).times(self.warmup, min(horizon, _BRISK_UNTIL))
            later = np.union1d(brisk, schedules.Geometric(self.r**2).times(self.warmup, horizon))
        else:
            later = self.schedule.times(self.warmup, horizon)
        return np.union1d(self._opening[self._opening <= horizon], later)

    def run_epoch_ratio(self) -> float:
        return getattr(self.schedule, "ratio", self.r**2)

    def run_traits(self) -> Traits:
        return Traits(
            type(self).__name__,
            opening_updates=len(self._opening),
            recovers=True,
            has_log=self.data is not None,
            in_programs=not overrides(self, "due", "update"),
            filters=self._filters,
            decisions=("its start", "the search for its fit"),
            hides_decisions=True,
        )

    def run_faults(self, plant: OutputPlant) -> list[str]:
        order = len(minimal(plant).F)
        if self.order >= order:
            return []
        return [
            f"The order {self.order} is too low: this plant's outputs have {order} states. The "
            "model stays biased, so regret will grow linearly once the residuals show it."
        ]

    def fallback(self, known: Known) -> Fallback:
        gain, dynamics = as_law(self.K0, self.order)
        return Fallback(gain, 0.0, True, dynamics)
