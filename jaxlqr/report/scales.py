"""The scale and the limits of a vertical axis."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxlqr.report.curves import Curve

_MARGIN = 1.3  # by which a log axis passes the end of a band
_DEEPEST = 100  # a band is followed to this factor below the lowest line
_ROUNDING = 1e-10  # a whole curve this far below another is zero, as is the optimal gain's


def _finite(parts: Iterable[Any]) -> np.ndarray:
    values = np.concatenate([np.zeros(0), *map(np.ravel, parts)])
    return values[np.isfinite(values)]


def spans_decades(values: Any, ratio: float = 30) -> bool:
    """Say whether these are positive numbers, of which the largest is `ratio` times the least."""
    values = np.asarray(values)
    values = _finite([values] if values.dtype.kind in "fi" else [])
    return bool(values.size and values.min() > 0 and values.max() > ratio * values.min())


def _set_log(axes: Axes, bottom: float, top: float, sizes: np.ndarray, ends: np.ndarray) -> None:
    """Use a log axis with at least these limits, and with room for the ends of the bands."""
    ends = ends[ends > 0]
    lowest = max(ends.min(initial=np.inf) / _MARGIN, sizes.min() / _DEEPEST)
    axes.set(yscale="log", ylim=(min(bottom, lowest), max(top, _MARGIN * ends.max(initial=0))))


def scale_by_ends(axes: Axes, curves: list[Curve], *, is_swept: bool, is_signed: bool) -> None:
    """Use a log axis for curves that end decades apart, with room for what is below zero.

    Against a swept parameter every point is an end. Unless the quantity `is_signed`, a band that
    passes zero is only too wide, and gets no such room.
    """
    last = slice(None) if is_swept else slice(-1, None)
    finals = _finite(curve.middle[last] for curve in curves)
    sizes = np.abs(finals[finals != 0])
    if not spans_decades(sizes, 10):
        return
    floor = sizes.min() / (2 if is_swept else 100)
    ends = _finite(end[last] for curve in curves for end in (curve.low, curve.high))
    drawn = _finite([ends, *(curve.middle for curve in curves)])
    if finals.min() < -floor or (is_signed and (drawn.min() < -floor or (ends < 0).any())):
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(floor)))
        axes.set_ylim(2 * drawn.min(), 2 * max(drawn.max(), floor))
    else:
        _set_log(axes, floor, 2 * sizes.max(), sizes, ends)


def scale_by_range(axes: Axes, curves: list[Curve], *, is_swept: bool) -> None:
    """Show the whole of curves that may fall, on a log axis if they cross decades."""
    peaks = [np.abs(_finite([curve.middle])).max(initial=0) for curve in curves]
    curves = [c for c, peak in zip(curves, peaks, strict=True) if peak > _ROUNDING * max(peaks)]
    values = _finite(curve.middle for curve in curves)
    sizes = values[values > 0]
    if (values < 0).any():
        scale_by_ends(axes, curves, is_swept=is_swept, is_signed=True)
    elif spans_decades(sizes):
        ends = _finite(end for curve in curves for end in (curve.low, curve.high))
        _set_log(axes, sizes.min() / 2, 2 * sizes.max(), sizes, ends)
