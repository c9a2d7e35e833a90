"""The update times of a loop that has no horizon."""

import contextlib

import numpy as np

from jaxlqr._base.errors import warn
from jaxlqr._base.user_code import holds_user_code, in_scope
from jaxlqr.controllers import Controller

_AHEAD = 10**6  # steps. A schedule that loops over them in Python still answers at once.


class Timetable:
    """Asks a controller for its update times, up to a horizon that doubles.

    A user's schedule is asked far ahead at the start, so that a later edit does not reach it.
    """

    def __init__(self, controller: Controller) -> None:
        self._ask = in_scope(controller.run_updates)
        self._is_users = holds_user_code(controller)
        self._horizon = 1
        self._times = self._answer = self._ask(1)
        with contextlib.suppress(Exception):  # it may not reach so far, and the loop need not
            self._reach(_AHEAD * self._is_users)

    def _reach(self, t: int) -> None:
        while self._horizon < t:
            known = self._horizon
            if self._is_users and known >= _AHEAD:
                self._warn_of_edit()
            self._answer = self._ask(2 * known + 2)
            self._horizon = 2 * known + 2
            earlier = self._times[self._times <= known]
            self._times = np.r_[earlier, self._answer[self._answer > known]]

    def _warn_of_edit(self) -> None:
        if not np.array_equal(self._ask(self._horizon), self._answer):
            warn(
                "Your update times have been edited since this loop was made. It kept the old "
                f"ones up to step {self._horizon:,}, and follows the new ones from there."
            )

    def up_to(self, t: int) -> np.ndarray:
        """Return the steps up to t before which there is an update."""
        self._reach(t)
        return self._times[self._times <= t]

    def next_from(self, t: int) -> tuple[int, bool]:
        """Return a step such that none from t up to it has an update, and whether it has one."""
        self._reach(t)
        place = np.searchsorted(self._times, t)
        if place < len(self._times) and self._times[place] <= self._horizon:
            return int(self._times[place]), True
        return self._horizon, False
