"""Cutting a run into segments, at its updates and its checkpoints. NumPy only."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxlqr._base import checks, limits
from jaxlqr._base.errors import InputError
from jaxlqr._base.types import ArrayLike
from jaxlqr.controllers.contract.controller import Controller

MAX_HORIZON = 10**15  # float64 counts steps exactly up to 9e15
# In float32, a step counter is exact to 2²⁴, and sums across segments are not compensated.
MAX_HORIZON_FLOAT32 = 10**7
MAX_SEGMENTS_FLOAT32 = 10**4

_TIME_BYTES = 100  # that a checkpoint takes while it is checked
_MOST_CHECKPOINTS = 60  # by default, which is enough for a smooth curve


class Plan(NamedTuple):
    """Per segment: the step after its last, whether an update opens it, where it is recorded."""

    end: Any
    update: Any
    slot: Any  # the checkpoint that closes it, or −1

    @property
    def updates(self) -> np.ndarray:
        """The steps before which there is an update."""
        return np.r_[1, self.end[:-1]][self.update]


def check_horizon(horizon: Any, dtype: DTypeLike) -> int:
    """Return a horizon that this precision can carry."""
    horizon = checks.whole("horizon", horizon)
    if horizon > MAX_HORIZON:
        raise InputError(
            f"horizon is {horizon:.3g}, and the limit is {MAX_HORIZON:.0e}: beyond it float64 "
            "no longer counts steps exactly. Shorten the horizon."
        )
    if dtype != np.float64 and horizon > MAX_HORIZON_FLOAT32:
        raise _beyond_float32(f"a horizon of {horizon:.3g}", MAX_HORIZON_FLOAT32)
    return horizon


def _beyond_float32(what: str, limit: int) -> InputError:
    return InputError(
        f"float32 cannot carry {what}; its limit is {limit:.0e}. Use float64: in simulate, "
        'precision="float64"; elsewhere, jax.config.update("jax_enable_x64", True) and float64 '
        "matrices."
    )


def checkpoints(times: ArrayLike | None, horizon: int) -> np.ndarray:
    """Return the given checkpoints in order, or log-spaced ones.

    The default steps down from the horizon by a root of four. Four is the paper's epoch ratio, so
    late checkpoints that are compared for growth stand at the same phase of their epochs.
    """
    if times is None:
        quadruplings = math.log(horizon, 4)
        density = max(1, min(8, int(_MOST_CHECKPOINTS / max(quadruplings, 1))))
        powers = np.arange(int(quadruplings * density) + 1) / density
        return np.unique(np.round(horizon / 4.0**powers).astype(np.int64))
    if checks.is_traced(times):
        raise InputError("times must be concrete whole numbers: they cannot be traced.")
    if isinstance(times, range):
        limits.check_fits(_TIME_BYTES * len(times), f"{len(times):,} times", "Ask for fewer.")
    listed = np.asarray(times).ravel().tolist()
    steps = np.unique([checks.whole("Each of times", t) for t in listed])
    if not len(steps) or steps[-1] > horizon:
        raise InputError(f"times must hold one or more steps from 1 to the horizon, {horizon}.")
    return steps.astype(np.int64)


def update_steps(
    controller: Controller, changes: np.ndarray, horizon: int, *, searched: bool = False
) -> np.ndarray:
    """Return the steps of a controller's updates, in a world that changes at these steps."""
    updates = controller.run_updates(horizon, searched=searched)
    return np.union1d(updates, changes) if controller.run_traits().follows_changes else updates


def make_plan(
    updates: np.ndarray, changes: np.ndarray, times: np.ndarray, horizon: int, dtype: DTypeLike
) -> Plan:
    """Return the segments of a run.

    An update or a change of the plant comes before its step, and a checkpoint after.
    """
    updates = np.asarray(updates, np.int64)
    updates = updates[(updates >= 1) & (updates <= horizon)]
    end = np.union1d(np.r_[updates[updates > 1], changes, times + 1], [horizon + 1])
    if dtype != np.float64 and len(end) > MAX_SEGMENTS_FLOAT32:
        raise _beyond_float32(f"{len(end)} updates and checkpoints", MAX_SEGMENTS_FLOAT32)
    slot = np.where(np.isin(end - 1, times), np.searchsorted(times, end - 1), -1)
    return Plan(end, np.isin(np.r_[1, end[:-1]], updates), slot.astype(np.int32))


def pieces(plan: Plan, most: float) -> Iterator[Plan]:
    """Yield a plan's segments one by one, cut so that none has more than `most` steps."""
    t = 1
    for end, update, slot in zip(*plan, strict=True):
        while t < end:
            reach = int(min(t + most, end))
            yield Plan(reach, update, slot if reach == end else -1)
            t = reach
            update = False
