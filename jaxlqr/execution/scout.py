"""Finding the det trigger's updates under the leap. For stepping, see `loop/trigger.py`.

A leap that is drawn again is another leap, and cannot be bisected. So a seed sends a scout
twice as far as it means to go, and goes only if the scout's trigger has not fired. Its strides
shrink as the update nears, and the last ones are stepped, so the update falls on its exact step.
"""

import numpy as np

from jaxlqr.execution.seeds import Seeds
from jaxlqr.schedules import Lattice


def _learning(seeds: Seeds) -> np.ndarray:
    return (np.asarray(seeds.run.stopped) == 0) & (np.asarray(seeds.run.agent.abort_time) == 0)


def take_updates(seeds: Seeds, lattice: Lattice, start: int, end: int) -> None:
    """Take every update that falls due from step `start` on and before `end`.

    Seeds are left at or before `end`.
    """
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
