"""Updates that wait for det W to double, at the cost of the updates and not of the steps.

det W never falls, so each seed plays a whole stretch and asks once. Where the trigger has fired,
it goes back and bisects. The noise is a counter's, so a step played again is the same step, and
the seeds need no common clock.
"""

from typing import NamedTuple

import numpy as np

from jaxlqr.runner.seeds import Seeds


class Lattice(NamedTuple):
    """The steps first, first + every, ... before which an update is offered."""

    first: int
    every: int

    def place(self, t: int) -> int:
        """Return the place of the first such step from t on."""
        return max(-(-(t - self.first) // self.every), 0)

    def at(self, index: np.ndarray) -> np.ndarray:
        """Return the steps at these places."""
        return self.first + self.every * index


def take_updates(seeds: Seeds, lattice: Lattice, start: int, end: int) -> None:
    """Take every update that falls due from step `start` on and before `end`.

    Seeds are left at or before `end`.
    """
    last, low = lattice.place(end) - 1, np.full(seeds.size, lattice.place(start))
    while True:
        run = seeds.run
        learning = (np.asarray(run.stopped) == 0) & (np.asarray(run.agent.abort_time) == 0)
        if not (open_ := learning & (low <= last)).any():
            return
        high = np.full(seeds.size, last)
        fired = seeds.try_advance(lattice.at(high), open_)
        if not fired.any():
            return
        while (searching := fired & (low < high)).any():
            middle = (low + high) // 2
            due = seeds.try_advance(lattice.at(middle), searching)
            low, high = np.where(searching & ~due, middle + 1, low), np.where(due, middle, high)
        seeds.advance(lattice.at(high) * fired)
        seeds.update(fired)
        low = high + 1
