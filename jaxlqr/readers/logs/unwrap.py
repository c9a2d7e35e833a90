"""Undoing the wraps of an angle or a counter."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import Range
from jaxlqr.readers.logs.steps import Log

_MOST = 0.65  # of the readings, which must lie within one period of the middle one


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
        smooth = np.unwrap(values[is_real], period=period)
        centre = middle if log.operating_point is None else log.operating_point.x[k]
        values[is_real] = smooth - period * np.round((np.median(smooth) - centre) / period)
        both[:, :, k] = values.reshape(-1, 2)
    return dataclasses.replace(log, x=both[:, 0], next_x=both[:, 1])
