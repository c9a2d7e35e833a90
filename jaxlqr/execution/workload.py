"""How much work and memory a cell takes, judged before it runs.

Work is counted in steps of one seed. The other moves are given as so many steps, from profiles at
3 to 100 states. The progress bar and the estimate of a run's time both go by this count.
"""

from collections.abc import Callable

import numpy as np

from jaxlqr._base.errors import warn
from jaxlqr.engines.leaps import coarse, stationary
from jaxlqr.execution.cell import Cell
from jaxlqr.linalg.lyapunov import plain_on_host
from jaxlqr.loop.setup import usual_loops

# The steps that each move is worth: a constant, and so many for each state.
_SEGMENT = (60, 2)
_UPDATE = (200, 40)
_LEAP = (200, 20)
_COARSE_LEAP = (500, 100)
_MATRICES = 120  # of (n + m)² numbers, that a seed holds at the peak


def _worth(move: tuple[int, int], n: int) -> int:
    constant, per_state = move
    return constant + per_state * n


def _stepped(cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    """Return, by segment, the steps taken one by one near K*, and the work of leaping the rest."""
    lengths = np.diff(cell.plan.end, prepend=1).astype(float)
    if not cell.settings.leaps:
        return lengths, np.zeros_like(lengths)
    n = cell.shape[0]
    mixing_times = cell.settings.mixing_times
    _, loop = usual_loops(cell.env)
    mixes = lengths * plain_on_host(loop, loop).gap >= stationary.least_mixing(n, mixing_times)
    is_coarse = lengths >= coarse.shortest(n, mixing_times)
    if cell.env.forcing is not None:
        mixes, is_coarse = lengths < 0, lengths >= coarse.fewest_steps(n + 1, mixing_times)
    steps = np.select([mixes, is_coarse], [0, coarse.least_blocks(n, mixing_times)], lengths)
    return steps, np.select([mixes, is_coarse], [_worth(_LEAP, n), _worth(_COARSE_LEAP, n)])


def work(cell: Cell) -> np.ndarray:
    """Return the work for one seed up to the end of each segment."""
    n = cell.shape[0]
    steps, leaps = _stepped(cell)
    return np.cumsum(steps + leaps + _worth(_SEGMENT, n) + cell.plan.update * _worth(_UPDATE, n))


def _before_a_step(cell: Cell, totals: np.ndarray) -> Callable[[int], float]:
    """Return a running total, which is known at the ends of the segments, for any step."""
    ends = np.r_[1, cell.plan.end].astype(float)
    totals = np.r_[0, totals]
    return lambda t: float(np.interp(t, ends, totals))


def share_done(cell: Cell) -> Callable[[int], float]:
    """Return the share of a cell's work that is done before a step."""
    done = work(cell)
    return _before_a_step(cell, done / done[-1])


def stepped_before(cell: Cell) -> Callable[[int], float]:
    """Return the steps that a seed takes one by one before a step."""
    return _before_a_step(cell, np.cumsum(_stepped(cell)[0]))


def bytes_for_a_seed(d: int) -> int:
    """Return about the memory that one seed of a chunk takes while it runs, with n + m = d."""
    return 8 * _MATRICES * d**2


def warn_if_it_must_stall(cell: Cell) -> None:
    """Warn where even a loop at the optimal gain would run out of steps."""
    if not cell.settings.leaps:
        return
    needed = np.cumsum(_stepped(cell)[0])
    budget = cell.settings.step_budget
    if needed[-1] > budget:
        step = cell.plan.end[np.argmax(needed > budget)]
        warn(
            f"The seeds will stall by about step {step:.2g}, and their regret will be NaN from "
            f"there: the segments that are too short to leap have {needed[-1]:.2g} steps, and "
            f"step_budget is {budget:.2g}. Raise step_budget, or use longer epochs."
        )
