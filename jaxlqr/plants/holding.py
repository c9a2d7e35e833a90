"""Whether some input can hold a plant at its target. NumPy only."""

import numpy as np
import scipy

from jaxlqr.plants.table import Table
from jaxlqr.plants.world import World

_MOST_LEVELS = 32  # that are tried
_RESTING = 10  # steps for which a moving target stays, if it is meant to be held
_SLIGHT = 1e-6  # of the terms of a state's equation


def _shortfall(world: World, target: np.ndarray, load: np.ndarray) -> str | None:
    """Say why x = A x + B u + load has no solution at the target, if it has none."""
    A, B = world.linear.A, world.linear.B
    needed = target - A @ target - load
    sizes = np.abs(target) + np.abs(A) @ np.abs(target) + np.abs(load)
    scales = np.where(sizes > 0, sizes, sizes.max())
    u = np.linalg.lstsq(B / scales[:, None], needed / scales)[0]
    misses = np.abs(needed - B @ u) / scales
    if misses.max() > _SLIGHT:
        return f"(I − A)·target is not B u for any u, and misses most in state {misses.argmax()}"
    if world.input_limits is None:
        return None
    bounded = scipy.optimize.lsq_linear(
        B / scales[:, None], needed / scales, world.input_limits, "bvls"
    )
    if np.abs(bounded.fun).max() > _SLIGHT:
        return f"it takes the input {_shown(u)}, which is beyond the limits"
    return None


def _shown(vector: np.ndarray) -> str:
    return f"[{', '.join(f'{value:.4g}' for value in vector[:8])}{', …' * (len(vector) > 8)}]"


def _levels(table: Table, horizon: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Return the step, the target and the load at which each rest of the target begins."""
    if table.steady is not None:
        loads, targets = map(np.atleast_2d, table.steady)
        return list(zip(table.starts.astype(int), targets, loads, strict=True))
    if table.moving is None:
        return []
    loads, targets = (np.asarray(rows[:horizon]) for rows in table.moving)
    starts = np.r_[0, 1 + np.flatnonzero((targets[1:] != targets[:-1]).any(1))]
    rests = starts[np.diff(starts, append=horizon) >= min(_RESTING, horizon)]
    load = loads.mean(0)
    return [(t + 1, targets[t], load) for t in rests[:_MOST_LEVELS]]


def unholdable(table: Table, horizon: int) -> str | None:
    """Describe the first target that no input holds, with its load or without."""
    for t, target, load in _levels(table, horizon)[:_MOST_LEVELS]:
        world = table.piece(int(np.searchsorted(table.starts, t, side="right")) - 1)
        if world.bends or not target.any() or not _shortfall(world, target, load):
            continue
        if cause := _shortfall(world, target, 0 * load):
            since = f" from step {t:,}" if t > 1 else ""
            return (
                f"No input can hold the target {_shown(target)}{since}: {cause}. The optimal "
                "controller then keeps an error too, and regret is measured against it. Check that "
                "the target is a steady state, with its velocities at zero."
            )
    return None
