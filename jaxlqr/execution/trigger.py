"""Updates that wait for det W to double, at the cost of the updates and not of the steps.

det W never falls, so each seed plays a whole stretch and asks once. Where the trigger has fired,
it goes back and bisects. The noise is a counter's, so a step played again is the same step, and
the seeds need no common clock.

A leap that is drawn again is another leap, so it cannot be bisected. There a seed sends a scout
twice as far as it means to go, and goes only if the scout's trigger has not fired. Its strides
shrink as the update nears, and the last ones are stepped, so the update falls on its exact step.
"""

import numpy as np

from jaxlqr.execution.seeds import Seeds
from jaxlqr.schedules import Lattice


def take_updates(seeds: Seeds, lattice: Lattice, start: int, end: int) -> None:
    """Take every update that falls due from step `start` on and before `end`.

    Seeds are left at or before `end`.
    """
    search = _scout if seeds.engine.leaps else _bisect
    search(seeds, lattice, start, end)


def _learning(seeds: Seeds) -> np.ndarray:
    return (np.asarray(seeds.run.stopped) == 0) & (np.asarray(seeds.run.agent.abort_time) == 0)


def _scout(seeds: Seeds, lattice: Lattice, start: int, end: int) -> None:
    last = lattice.place(end) - 1
    place = np.full(seeds.size, lattice.place(start) - 1)  # the last at which each has been asked
    stride = np.maximum(place, 1)
    while (searching := _learning(seeds) & (place < last)).any():
        stride = np.clip(stride, 1, np.maximum(last - place, 1))
        single = searching & (stride == 1)
        scouts = searching & ~single
        blocked = seeds.is_due_by(lattice.at(place + 2 * stride), scouts)
        moving = searching & ~blocked
        seeds.advance(lattice.at(place + stride) * moving)
        place = place + stride * moving
        stride = np.where(blocked, stride // 2, stride)
        if single.any():
            before = np.asarray(seeds.run.agent.epoch)
            seeds.update(single)
            updated = np.asarray(seeds.run.agent.epoch) > before
            stride = np.where(updated, place // 2, stride + single)


def _bisect(seeds: Seeds, lattice: Lattice, start: int, end: int) -> None:
    last = lattice.place(end) - 1
    low = np.full(seeds.size, lattice.place(start))
    while True:
        open_ = _learning(seeds) & (low <= last)
        if not open_.any():
            return
        high = np.full(seeds.size, last)
        fired = seeds.try_advance(lattice.at(high), open_)
        if not fired.any():
            return
        while (searching := fired & (low < high)).any():
            middle = (low + high) // 2
            due = seeds.try_advance(lattice.at(middle), searching)
            low = np.where(searching & ~due, middle + 1, low)
            high = np.where(due, middle, high)
        seeds.advance(lattice.at(high) * fired)
        seeds.update(fired)
        low = high + 1
