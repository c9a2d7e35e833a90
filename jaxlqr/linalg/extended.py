"""Products in twice the working precision, on arrays of shape (rows, columns, lanes).

Every product of two numbers below is exact, so the compiler's fused multiply-adds change nothing.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlqr._kernels.lanes import namespace


class Wide(NamedTuple):
    """The matrix high + low, where `low` is what rounding `high` lost."""

    high: Array
    low: Array

    @property
    def T(self) -> "Wide":
        """The transpose."""
        return Wide(self.high.swapaxes(0, 1), self.low.swapaxes(0, 1))


def widen(X: Array) -> Wide:
    """Return a matrix as a Wide one."""
    return Wide(X, namespace(X).zeros_like(X))


def _leading_bits(X: Array, dropped: int) -> Array:
    return (X.view(f"i{X.dtype.itemsize}") & -(1 << dropped)).view(X.dtype)


def _two_sum(a: Array, b: Array) -> Wide:
    total = a + b
    part = total - a
    return Wide(total, (a - (total - part)) + (b - part))


def add(X: Wide, Y: Wide) -> Wide:
    """Return X + Y."""
    total, lost = _two_sum(X.high, Y.high)
    return _two_sum(total, lost + X.low + Y.low)


def multiply(X: Wide, Y: Wide) -> Wide:
    """Return X Y. Its terms are rounded to a grid on which they add up exactly (Rump 2008)."""
    xp = namespace(X.high)
    info = np.finfo(X.high.dtype)
    x, x_low = (part[:, :, None] for part in X)
    y, y_low = (part[None] for part in Y)
    x1, y1 = (_leading_bits(v, info.nmant // 2 + 1) for v in (x, y))
    x2 = x - x1
    y2 = y - y1
    room = float(info.eps) * 2 ** (len(Y.high).bit_length() + 2)
    grid = _leading_bits(xp.abs(x * y).max(1, keepdims=True), info.nmant) * room
    grid = xp.maximum(grid, float(info.tiny))
    exact = x1 * y1, x1 * y2, x2 * y1
    rounded = [xp.round(term / grid) * grid for term in exact]
    rest = sum(term - part for term, part in zip(exact, rounded, strict=True))
    rest = rest + x2 * y2 + x * y_low + x_low * y
    return _two_sum((rounded[0] + rounded[1] + rounded[2]).sum(1), rest.sum(1))
