"""Runs whose noise is given block by block, and how near each comes to an abort."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr._base.types import AnyArray, Matrix, UserTree
from jaxlqr.controllers import Controller
from jaxlqr.controllers.contract.controller import REASONS, STATE
from jaxlqr.controllers.learning.learner import find_state
from jaxlqr.engines.environment import Environment
from jaxlqr.engines.leap import Leaping
from jaxlqr.engines.linear import Stepping, close_loop
from jaxlqr.execution.cell import Cell, Settings
from jaxlqr.execution.driver import HostMoves, drive
from jaxlqr.execution.layout import single_cell
from jaxlqr.execution.seeds import Seeds
from jaxlqr.linalg.lyapunov import series
from jaxlqr.loop.advance import next_segment
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.state import Run, Status, regrets
from jaxlqr.plants.problem import Plant

FATES = (*REASONS, "diverged")
DIVERGED = FATES.index("diverged")
UNSTABLE = 1e100  # the least loss of an unstable loop
SOUND = 1  # the largest loss of a sound loop, which costs twice the optimum
_BLOCKS = 24  # into which the noise of the warm-up is cut
_LOOKS = 24  # the updates at which a seed's loop is looked at
_SHORT = 400  # steps, up to which stepping is quicker than asking whether to leap
# A block is a small part of a fit's data, so the leap's error in it counts for as little.
_MIXING_TIMES = 40.0
_STEPS = 50_000  # that a seed may take beyond those that any seed needs
_WITHIN_REACH = 20  # times the mean of ‖x‖²: a long run reaches a bound below that


class Seen(NamedTuple):
    """A seed's closed loop x' = F x + G ξ at a checkpoint, or those of many at every one."""

    F: Matrix
    G: Matrix
    states: Matrix  # the stationary covariance of x
    gain: Matrix
    loss: AnyArray  # about (J(K) − J*)/J*, or inf for an unstable loop
    bound: AnyArray  # the guard's, on ‖x‖²
    learning: AnyArray  # it plays a gain that it has learnt
    regret: AnyArray
    t: AnyArray  # the steps that it has played

    def last_learning(self) -> np.ndarray:
        """Return the last checkpoint at which each seed played a gain that it had learnt."""
        return np.argmax(self.learning * np.arange(self.learning.shape[1]), 1)


def _probe(env: Environment, run: Run) -> dict[str, Any]:
    policy = run.agent.policy
    F, G, *_ = close_loop(env, next_segment(env, run, run.t))[0]
    states = series(F, G @ G.T)
    error = policy.gain - env.best.K
    loss = jnp.sum(env.best.curvature * (error @ states.X @ error.T)) / env.best.cost
    return Seen(
        F=F,
        G=G,
        states=states.X,
        gain=policy.gain,
        loss=jnp.where(states.ok, loss, jnp.inf),
        bound=jnp.asarray(policy.state_bound),
        learning=~policy.warming & (run.agent.abort_time == 0) & (run.t > 1),
        regret=regrets(run)["pseudo_regret"],
        t=run.t - 1,
    )._asdict()


class Trial(NamedTuple):
    """What became of each seed."""

    fate: np.ndarray  # an index into FATES
    time: np.ndarray  # of the abort
    epoch: np.ndarray
    loss: np.ndarray  # by checkpoint: about (J(K) − J*)/J*; from UNSTABLE on, a measure of growth
    size: np.ndarray  # by checkpoint: ‖K‖ over its bound
    by_noise: np.ndarray  # noise took a sound loop past the guard
    seen: Seen  # by checkpoint


@dataclasses.dataclass(frozen=True)
class BlockedRun:
    """A run up to some step, with an edge between blocks at some of its checkpoints."""

    cell: Cell
    edges: np.ndarray
    marks: np.ndarray  # the checkpoints at which seeds are looked at
    stepped: int = 0  # so many first steps are never leapt

    def run(self, keys: np.ndarray) -> Trial:
        """Run seeds, given a key for each block. Call it within `chunk.working`."""
        seeds = Seeds(self.cell, keys[:, 0], _probe)
        seeds.begin()
        drive(_BlockwiseMoves(self, seeds, keys))
        seen = Seen(**seeds.records())
        return _judge(seen, jax.tree.map(np.asarray, seeds.run), self.marks)


class _BlockwiseMoves(HostMoves):
    """The usual moves, with each block's noise from a key of its own."""

    def __init__(self, blocked: BlockedRun, seeds: Seeds, keys: np.ndarray) -> None:
        super().__init__(blocked.cell, [seeds])
        self._blocked = blocked
        self._seeds = seeds
        self._keys = keys
        self._marks = set(blocked.marks.tolist())

    def _take_key(self, t: int) -> None:
        key = self._keys[:, np.searchsorted(self._blocked.edges, t)]
        self._seeds.run = self._seeds.run._replace(key=np.ascontiguousarray(key))

    def update(self, t: int) -> int:
        self._take_key(t)
        return super().update(t)

    def advance(self, t: int, segment: Plan) -> int:
        self._take_key(t)
        is_long = segment.end - t > _SHORT and t > self._blocked.stepped
        self._seeds.engine = Leaping() if self.cell.settings.leaps and is_long else Stepping()
        return super().advance(t, segment)

    def record(self, t: int, slot: int) -> int:
        return super().record(t, slot) if t - 1 in self._marks else t


def _losses(seen: Seen, marks: np.ndarray) -> np.ndarray:
    """Return each loop's loss. Unstable loops are ranked by how far they let the state grow."""
    is_unstable = np.isinf(seen.loss) & seen.learning
    rates = np.zeros_like(seen.loss)
    rates[is_unstable] = np.log(np.abs(np.linalg.eigvals(seen.F[is_unstable])).max(-1, initial=1))
    growth = np.cumsum(rates * np.diff(marks, append=marks[-1]), 1)
    loss = np.where(is_unstable, UNSTABLE * (1 + growth), seen.loss)
    return np.where(seen.learning, loss, 0)


def _sizes(seen: Seen, state: UserTree) -> np.ndarray:
    """Return each gain's norm over the guard's bound on it."""
    own = find_state(state)
    bound = np.inf if own is None else np.asarray(own.gain_bound)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.linalg.norm(seen.gain, 2, axis=(-2, -1)) / np.reshape(bound, (-1, 1))
    return np.where(seen.learning, np.nan_to_num(size), 0)


def _would_trip(last: Seen, loss: np.ndarray) -> np.ndarray:
    """Say whether each seed's last loop would reach the guard, if it were played on."""
    is_unstable = np.isinf(last.loss) & last.learning
    mean_square = np.trace(last.states, axis1=1, axis2=2)
    return is_unstable | ((_WITHIN_REACH * mean_square > last.bound) & (loss > SOUND))


def _judge(seen: Seen, run: Run, marks: np.ndarray) -> Trial:
    agent: Any = run.agent
    loss = _losses(seen, marks)
    fate = agent.reason * (agent.abort_time > 0)

    # A seed that used up its steps is judged by its last loop.
    last = jax.tree.map(lambda values: values[:, -1], seen)
    is_doomed = (run.stopped == Status.STALLED) & (fate == 0) & _would_trip(last, loss[:, -1])
    is_lost = (run.stopped == Status.DIVERGED) | (is_doomed & np.isinf(last.bound))
    fate = np.where(is_lost, DIVERGED, np.where(is_doomed, STATE, fate))

    was_sound = loss[np.arange(len(loss)), seen.last_learning()] <= SOUND
    return Trial(
        fate=fate,
        time=np.where(is_lost | is_doomed, run.t, agent.abort_time),
        epoch=agent.epoch,
        loss=loss,
        size=_sizes(seen, agent.state),
        by_noise=(fate == STATE) & ~is_doomed & seen.learning.any(1) & was_sound,
        seen=seen,
    )


def _thinned(steps: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of some steps, spaced by their logarithm."""
    if len(steps) <= most:
        return steps
    return np.unique(steps[np.searchsorted(steps, np.geomspace(steps[0], steps[-1], most) - 0.5)])


def _edges(first_update: int, fitted: int, end: int, least_leap: float) -> np.ndarray:
    """Return the steps at which a block of noise ends. Long blocks are made long enough to leap."""
    leapable = min(first_update, fitted) / least_leap
    count = _BLOCKS if leapable < 4 or first_update < 4000 else int(min(leapable, _BLOCKS))
    in_warmup = np.linspace(0, min(first_update - 1, fitted), count + 1)[1:]
    later_blocks = _BLOCKS // 2 if fitted >= first_update else 0
    after = np.geomspace(first_update, max(fitted, first_update), later_blocks)
    beyond = [4 * fitted, 16 * fitted]
    edges = np.unique(np.r_[in_warmup, after, beyond].round().astype(np.int64))
    return edges[(edges > 0) & (edges < end)]


def lay_out(
    pair: tuple[Plant, Controller],
    cell: Cell,
    end: int,
    *,
    fitted: int,
    marks: Sequence[int] | np.ndarray = (),
    stepped: int = 0,
) -> BlockedRun:
    """Lay out a run of `end` steps. Its noise up to step `fitted` comes in blocks.

    Blocks of over 400 steps are leapt, except within the first `stepped` steps.
    """
    plant, controller = pair
    env = cell.env
    first = cell.first_update
    loops = (env.A + env.B @ K for K in (env.fallback.gain, env.best.K))
    gap = max(min(float(series(F, F).gap) for F in loops), 1e-9)
    least_leap = 1.2 * _MIXING_TIMES * max(1, plant.n / 8) / gap
    edges = _edges(first, fitted, end, least_leap)

    if cell.lattice:
        updates = np.unique(np.geomspace(first, end, _LOOKS).astype(np.int64))
    else:
        updates = cell.plan.updates
    looks = _thinned(updates[updates <= end], 2 * _LOOKS if len(marks) else _LOOKS // 2)
    marks = np.unique(np.r_[looks, marks, end]).astype(np.int64)
    budget = _STEPS + math.ceil(max(_MIXING_TIMES / gap, _SHORT) * (len(edges) + len(marks)))
    settings = Settings(
        end,
        times=np.union1d(edges, marks),
        method="step" if cell.lattice or cell.dense else "leap",
        step_budget=min(budget, cell.settings.step_budget) + stepped,
        mixing_times=_MIXING_TIMES,
    )
    laid = single_cell(plant, controller, settings, quiet=True)
    return BlockedRun(
        dataclasses.replace(laid, engine=Stepping(), dense=False), edges, marks, stepped
    )
