"""When a controller updates. The first update is at its `warmup`, τ₁, except under `at`."""

import dataclasses
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import Range

__all__ = ["at", "every", "geometric", "linear"]

MAX_UPDATES = 10**7  # their times are laid out in memory before a run


def ratio_above_one(name: str, value: float) -> float:
    """Return a concrete number above one."""
    if checks.is_traced(value):
        raise InputError(
            f"{name} only sets the update times, which are whole numbers, so it cannot be traced "
            "or differentiated. Sweep it instead, with simulate(..., sweep=...)."
        )
    return float(Range(1, strict=True).check(name, value))


def check_count(count: float, horizon: int, most: int = MAX_UPDATES) -> int:
    """Return a number of updates that can be laid out."""
    if count > most:
        raise InputError(
            f"The schedule has {count:.3g} updates up to the horizon {horizon:.3g}, and the limit "
            f"is {most:.0e}. Shorten the horizon, or use a sparser schedule."
        )
    return max(int(count), 0)


def _within(steps: int, horizon: int) -> int:
    """Return steps that fit in int64. All beyond the horizon is alike."""
    return min(steps, horizon + 1)


class Schedule:
    """Update times. A schedule holds no leaf: its times are whole numbers."""

    def times(self, first: int, horizon: int) -> np.ndarray:
        """Return the increasing update times up to the horizon."""
        raise NotImplementedError


def check_schedule(value: Any) -> None:
    """Refuse what is no schedule."""
    if not isinstance(value, Schedule):
        raise InputError("schedule must come from jaxlqr.schedules, as schedules.every(10) does.")


@dataclasses.dataclass(frozen=True)
class Geometric(Schedule):
    """Updates at τᵢ = ⌈τ₁ ratio^(i−1)⌉.

    Args:
        ratio: Above 1; 4. The paper's r is its root.

    Example:
        >>> learner = controllers.greedy(-0.4, warmup=10, schedule=schedules.geometric(2))
        >>> learner.update_times(45).tolist()
        [10, 20, 40]
    """

    ratio: float = 4.0

    def __post_init__(self) -> None:
        self.__dict__["ratio"] = ratio_above_one("ratio", self.ratio)

    def times(self, first: int, horizon: int) -> np.ndarray:
        if first > horizon:
            return np.zeros(0, np.int64)
        count = check_count(math.log(horizon / first, self.ratio) + 2, horizon, 10**5)
        # Read as a 14-digit decimal, r = √2 gives exactly 2 and r = 1.1 exactly 1.21, so no
        # rounding error pushes a whole τᵢ up by one.
        ratio = Fraction(f"{self.ratio:.14g}")
        time = Fraction(first)
        times = []
        for _ in range(count):
            times += [math.ceil(time)] if time <= horizon else []
            time = Fraction(math.floor(time * ratio * 10**40), 10**40)
        return np.unique(np.array(times, np.int64))


@dataclasses.dataclass(frozen=True)
class Capped(Schedule):
    """Geometric epochs until they would exceed `longest` steps, and epochs of that length after."""

    ratio: float
    longest: int

    def times(self, first: int, horizon: int) -> np.ndarray:
        growing = Geometric(self.ratio).times(first, horizon)
        growing = growing[np.diff(growing, prepend=first) <= self.longest]
        if not len(growing):
            return growing
        return np.union1d(growing, Every(self.longest).times(int(growing[-1]), horizon))


@dataclasses.dataclass(frozen=True)
class Linear(Schedule):
    """Updates with epochs that grow evenly.

    Args:
        step: Epoch i lasts i·`step` steps; 100.

    Example:
        >>> learner = controllers.greedy(-0.4, warmup=10, schedule=schedules.linear(5))
        >>> learner.update_times(45).tolist()
        [10, 15, 25, 40]
    """

    step: int = 100

    def __post_init__(self) -> None:
        self.__dict__["step"] = checks.whole("step", self.step)

    def times(self, first: int, horizon: int) -> np.ndarray:
        count = check_count(math.sqrt(2 * horizon / self.step) + 2, horizon)
        times = _within(first, horizon) + _within(self.step, horizon) * np.cumsum(np.arange(count))
        return times[times <= horizon]


@dataclasses.dataclass(frozen=True)
class Every(Schedule):
    """Updates at even steps.

    Args:
        k: The steps between two updates; 1.

    Example:
        >>> learner = controllers.greedy(-0.4, warmup=10, schedule=schedules.every(15))
        >>> learner.update_times(45).tolist()
        [10, 25, 40]
    """

    k: int = 1

    def __post_init__(self) -> None:
        self.__dict__["k"] = checks.whole("k", self.k)

    def times(self, first: int, horizon: int) -> np.ndarray:
        count = check_count((horizon - first) // self.k + 1, horizon)
        return _within(first, horizon) + _within(self.k, horizon) * np.arange(count)


@dataclasses.dataclass(frozen=True)
class At(Schedule):
    """Updates at exactly these steps. The earliest ends the warm-up, whatever `warmup` says.

    Args:
        steps: Whole numbers.

    Example:
        >>> learner = controllers.greedy(-0.4, warmup=10, schedule=schedules.at([7, 30]))
        >>> learner.update_times(45).tolist()
        [7, 30]
    """

    steps: Iterable[int]

    def __post_init__(self) -> None:
        steps = {checks.whole("An update time", step) for step in np.ravel(list(self.steps))}
        self.__dict__["steps"] = tuple(sorted(steps))

    def times(self, first: int, horizon: int) -> np.ndarray:
        return np.array([step for step in self.steps if step <= horizon], np.int64)


geometric = Geometric
linear = Linear
every = Every
at = At


class Lattice(NamedTuple):
    """The steps first, first + every, ... before which an update is offered."""

    first: int
    every: int

    def place(self, t: Any) -> Any:
        """Return the place of the first such step from t on."""
        return (t > self.first) * -((self.first - t) // self.every)

    def at(self, index: Any) -> Any:
        """Return the steps at these places."""
        return self.first + self.every * index
