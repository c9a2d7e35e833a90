"""When a controller updates. The first update is at its `warmup`, τ₁, except under `at`."""

import dataclasses
import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from jaxlqr.core import checks
from jaxlqr.core.errors import InputError
from jaxlqr.core.node import Range

__all__ = ["at", "every", "geometric", "linear"]

MAX_UPDATES = 10**7


def ratio_above_one(name: str, value: float) -> float:
    """Return a concrete number above one."""
    if checks.is_traced(value):
        raise InputError(
            f"{name} only sets the update times, which are whole numbers, so it cannot be traced "
            "or differentiated. Sweep it instead, with simulate(..., sweep=...)."
        )
    return Range(1, strict=True).check(name, value)


def _check_count(count: float, horizon: int, most: int = MAX_UPDATES) -> int:
    if count > most:
        raise InputError(
            f"The schedule has {count:.3g} updates up to the horizon {horizon:.3g}, and the limit "
            f"is {most:.0e}. Shorten the horizon, or use a sparser schedule."
        )
    return max(int(count), 0)


class Schedule:
    """Update times. A schedule holds no leaf: its times are whole numbers."""

    def times(self, first: int, horizon: int) -> np.ndarray:
        """Return the increasing update times up to the horizon."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Geometric(Schedule):
    """τᵢ = ⌈τ₁ ratio^(i−1)⌉. The paper's r is √ratio."""

    ratio: float = 4.0

    def __post_init__(self) -> None:
        self.__dict__["ratio"] = ratio_above_one("ratio", self.ratio)

    def times(self, first: int, horizon: int) -> np.ndarray:
        count = _check_count(math.log(horizon / first, self.ratio) + 2, horizon, 10**5)
        # Read as a 14-digit decimal, r = √2 gives exactly 2 and r = 1.1 exactly 1.21, so no
        # rounding error pushes a whole τᵢ up by one.
        ratio, time, times = Fraction(f"{self.ratio:.14g}"), Fraction(first), []
        for _ in range(count):
            times += [math.ceil(time)] if time <= horizon else []
            time = Fraction(math.floor(time * ratio * 10**40), 10**40)
        return np.unique(np.array(times, np.int64))


@dataclasses.dataclass(frozen=True)
class Linear(Schedule):
    """Epoch i lasts i·step steps."""

    step: int = 100

    def __post_init__(self) -> None:
        self.__dict__["step"] = checks.whole("step", self.step)

    def times(self, first: int, horizon: int) -> np.ndarray:
        count = _check_count(math.sqrt(2 * horizon / self.step) + 2, horizon)
        times = first + self.step * np.cumsum(np.arange(count))
        return times[times <= horizon]


@dataclasses.dataclass(frozen=True)
class Every(Schedule):
    """An update every k steps."""

    k: int = 1

    def __post_init__(self) -> None:
        self.__dict__["k"] = checks.whole("k", self.k)

    def times(self, first: int, horizon: int) -> np.ndarray:
        return first + self.k * np.arange(_check_count((horizon - first) // self.k + 1, horizon))


@dataclasses.dataclass(frozen=True)
class At(Schedule):
    """Updates at exactly these steps. The earliest ends the warm-up, whatever `warmup` says."""

    steps: Iterable[int]

    def __post_init__(self) -> None:
        steps = {checks.whole("An update time", step) for step in np.ravel(list(self.steps))}
        self.__dict__["steps"] = tuple(sorted(steps))

    def times(self, first: int, horizon: int) -> np.ndarray:
        return np.array([step for step in self.steps if step <= horizon], np.int64)


geometric, linear, every, at = Geometric, Linear, Every, At
