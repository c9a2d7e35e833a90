"""The target of a live loop."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr.engines.forcing import slack_for


def as_targets(value: Any, n: int) -> np.ndarray:
    """Return a user's target as rows, of which the last holds for ever."""
    if callable(value):
        raise InputError("Online takes no function for a target. Give its value to each step.")
    with checks.reading_a_log():
        rows = np.array(checks.array("target", value), np.float64)
    if rows.ndim < 2:
        rows = (
            np.full((1, n), rows)
            if rows.ndim == 0
            else rows.reshape((-1, 1) if n == 1 else (1, -1))
        )
    checks.check_shape("target", rows, (max(len(rows), 1), n), "it has a value for each state")
    return rows


class Aim(NamedTuple):
    """In the controller's units."""

    rows: np.ndarray  # from the step that was played last on, or before any from step 1 on
    first: np.ndarray
    slack: Any  # what the guard adds to its bound

    def onward(self, t: int, given: np.ndarray | None, preview: int) -> Self:
        """Return it for step t, at which new rows may be given."""
        rows = self.rows[int(t > 1 and len(self.rows) > 1) :] if given is None else given
        first = rows[0] if t == 1 else self.first
        slack = max(self.slack, slack_for(rows[: preview + 1], first).max())
        return self._replace(rows=rows, first=first, slack=slack)

    def ahead(self, steps: int) -> np.ndarray:
        """Return the target of this step, and of so many more."""
        return self.rows.take(np.arange(steps + 1), 0, mode="clip")
