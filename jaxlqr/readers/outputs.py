"""A model's output matrix, which a `Plant` has no place for."""

from typing import Any

import numpy as np

from jaxlqr._base.errors import warn


def warn_if_dropped(name: str, C: Any, n: int) -> None:
    """Say that a C is not used, unless it measures the state as it is. None is an unknown C."""
    if C is not None and (np.size(C) == 0 or np.array_equal(np.atleast_2d(C), np.eye(n))):
        return
    warn(
        f"{name} is not used: the whole state is taken as measured, and Q weighs the state. A "
        "controller that sees only y = Cx would do worse. For a cost on y, give Q = CᵀC."
    )
