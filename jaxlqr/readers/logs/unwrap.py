"""Undoing the wraps of an angle or a counter."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import Range
from jaxlqr.readers.logs.steps import Log

_MOST = 0.65  # of the readings, which must lie within one period of the middle one
_ACROSS = 0.4  # of a period: a move whose direction is in doubt


def _is_spike(values: np.ndarray, period: float) -> np.ndarray:
    """Say which readings lie across the circle from those on both sides, as a filler may."""
    is_new = np.r_[True, np.diff(values) != 0]
    moves = np.abs((np.diff(values[is_new]) / period + 0.5) % 1 - 0.5)
    is_far = np.pad(moves > _ACROSS, 2)
    return (~is_far[:-3] & is_far[1:-2] & is_far[2:-1] & ~is_far[3:])[np.cumsum(is_new) - 1]


def unwrapped(log: Log, periods: Any) -> Log:
    """Undo the wraps of the states whose periods are given by name."""
    if not isinstance(periods, Mapping):
        raise InputError(
            f'wraps gives each state\'s period by its name, as in {{"heading": 360}}, but it is '
            f"{periods!r:.60}."
        )
    both = np.stack([log.x, log.next_x], axis=1)
    for name, given in periods.items():
        if name not in log.states:
            raise unknown("state in wraps:", name, log.states)
        period = float(Range(0, np.inf, strict=True).check(f"The period of {name}", given))
        k = log.states.index(name)
        values = both[:, :, k].flatten()
        middle = np.quantile(values, 0.5, method="lower")
        is_real = np.abs(values - middle) <= 1.01 * period  # a filler stays, to be named as it is
        if np.mean(is_real) < _MOST:
            raise InputError(
                f"{name} runs from {values.min():.6g} to {values.max():.6g}, so it does not wrap "
                f"at a period of {period:.6g}. Give the period in the column's own unit."
            )
        is_real[is_real] = ~_is_spike(values[is_real], period)  # it could add a turn to the rest
        smooth = np.unwrap(values[is_real], period=period)
        centre = middle if log.operating_point is None else log.operating_point.x[k]
        values[is_real] = smooth - period * np.round((np.median(smooth) - centre) / period)
        both[:, :, k] = values.reshape(-1, 2)
    return dataclasses.replace(log, x=both[:, 0], next_x=both[:, 1])
