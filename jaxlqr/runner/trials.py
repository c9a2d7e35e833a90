"""Runs whose noise is given block by block, and how near each comes to an abort."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr.controllers import Controller
from jaxlqr.controllers.base import REASONS, STATE
from jaxlqr.controllers.learner import Memory
from jaxlqr.engine.advance import Engine, Run, Status, pseudo_regret
from jaxlqr.engine.world import World
from jaxlqr.linalg.lyapunov import series
from jaxlqr.plants.problem import Plant
from jaxlqr.runner import chunk
from jaxlqr.runner.job import Cell, Settings, make_job

FATES = (*REASONS, "diverged")
UNSTABLE = 1e100  # the least loss of an unstable loop
_BLOCKS, _LOOKS = 24, 24
_SHORT = 400  # steps, up to which stepping is quicker than asking whether to leap
# A block is a small part of a fit's data, so the leap's error in it counts for as little.
_MIXING_TIMES = 40.0
_STEPS = 50_000  # that a seed may take beyond those that any seed needs


def _probe(world: World, run: Run) -> dict[str, Any]:
    policy = run.agent.policy
    F, G = world.A + world.B @ policy.gain, jnp.hstack([world.root, policy.exploration * world.B])
    states, stable, *_ = series(F, G @ G.T)
    error = policy.gain - world.best.K
    loss = jnp.sum(world.best.curvature * (error @ states @ error.T)) / world.best.cost
    return {
        "F": F,
        "G": G,
        "states": states,
        "gain": policy.gain,
        "loss": jnp.where(stable, loss, jnp.inf),
        "bound": policy.state_bound,
        "learning": ~policy.warming & (run.agent.abort_time == 0) & (run.t > 1),
        "regret": pseudo_regret(world, run),
        "t": run.t - 1,
    }


class Trial(NamedTuple):
    """By seed; `seen` is by seed and checkpoint."""

    fate: np.ndarray  # an index into FATES
    time: np.ndarray  # of the abort
    epoch: np.ndarray
    loss: np.ndarray  # by checkpoint: about (J(K) − J*)/J*; from UNSTABLE on, a measure of growth
    size: np.ndarray  # by checkpoint: ‖K‖ over its bound
    calm: np.ndarray  # noise took a sound loop past the guard
    seen: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Course:
    """A run up to some step, with an edge between blocks at some of its checkpoints."""

    cell: Cell
    edges: np.ndarray
    marks: np.ndarray  # the checkpoints at which seeds are looked at

    def run(self, keys: np.ndarray) -> Trial:
        """Run seeds, given a key for each block. Call it within `chunk.working`."""
        seeds, start = chunk.begin(self.cell, keys[:, 0], _probe), 1
        seeds.settle()
        marks, leaps = set(self.marks.tolist()), seeds.engine.leaps
        for piece in chunk.segments(self.cell):
            block = np.searchsorted(self.edges, start)
            seeds.run = seeds.run._replace(key=np.ascontiguousarray(keys[:, block]))
            seeds.use(Engine(leaps and piece.end - start > _SHORT))
            chunk.play_segment(self.cell, seeds, start, piece)
            if (start := piece.end) - 1 in marks:
                seeds.mark()
        return _judge(seeds.records(), jax.tree.map(np.asarray, seeds.run), seeds.state, self.marks)


def _judge(seen: dict[str, np.ndarray], run: Run, state: Any, marks: np.ndarray) -> Trial:
    loss, unstable = seen["loss"].copy(), np.isinf(seen["loss"]) & seen["learning"]
    growth = np.zeros_like(loss)
    growth[unstable] = np.log(np.abs(np.linalg.eigvals(seen["F"][unstable])).max(-1, initial=1))
    loss[unstable] = UNSTABLE * (
        1 + np.cumsum(growth * np.diff(marks, append=marks[-1]), 1)[unstable]
    )
    loss = np.where(seen["learning"], loss, 0)
    parts = jax.tree.leaves(state, lambda part: isinstance(part, Memory))
    limit = next((np.asarray(p.gain_bound) for p in parts if isinstance(p, Memory)), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.linalg.norm(seen["gain"], 2, axis=(-2, -1)) / np.reshape(limit, (-1, 1))
    size = np.where(seen["learning"], np.nan_to_num(size), 0)

    agent: Any = run.agent
    fate, time = agent.reason * (agent.abort_time > 0), agent.abort_time
    # A seed that used up its steps is judged by its loop: would that have reached the guard?
    spread, bound = np.trace(seen["states"][:, -1], axis1=1, axis2=2), seen["bound"][:, -1]
    doomed = (
        (run.stopped == Status.STALLED)
        & (fate == 0)
        & (unstable[:, -1] | (20 * spread > bound) & (loss[:, -1] > 1))
    )
    lost = (run.stopped == Status.DIVERGED) | (doomed & np.isinf(bound))
    fate = np.where(lost, FATES.index("diverged"), np.where(doomed, STATE, fate))
    time = np.where(lost | doomed, run.t, time)
    last = np.maximum((seen["learning"] * np.arange(loss.shape[1])).argmax(1), 0)
    calm = (fate == STATE) & ~doomed & seen["learning"].any(1)
    calm &= loss[np.arange(len(loss)), last] <= 1
    return Trial(fate, time, agent.epoch, loss, size, calm, seen)


def _thinned(steps: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of some steps, spaced by their logarithm."""
    if len(steps) <= most:
        return steps
    return np.unique(steps[np.searchsorted(steps, np.geomspace(steps[0], steps[-1], most) - 0.5)])


def lay_out(
    pair: tuple[Plant, Controller], cell: Cell, end: int, *, fitted: int, marks: Any = ()
) -> Course:
    """Lay out a run of `end` steps. Its noise up to step `fitted` comes in blocks."""
    (plant, controller), world, first = pair, cell.world, cell.first_update
    loops = (world.A + world.B @ K for K in (world.fallback.gain, world.best.K))
    gap = max(min(float(series(F, F).gap) for F in loops), 1e-9)
    leapable = min(first, fitted) * gap / (1.2 * _MIXING_TIMES * max(1, plant.n / 8))
    count = _BLOCKS if leapable < 4 or first < 4000 else int(min(leapable, _BLOCKS))
    edges = np.linspace(0, min(first - 1, fitted), count + 1)[1:]
    if fitted >= first:
        edges = np.r_[edges, np.geomspace(first, fitted, _BLOCKS // 2)]
    edges = np.unique(np.r_[edges, fitted * 4 ** np.arange(1, 3)].round().astype(np.int64))
    edges = edges[(edges > 0) & (edges < end)]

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
        step_budget=min(budget, cell.settings.step_budget),
        mixing_times=_MIXING_TIMES,
    )
    laid = make_job(plant, controller, None, settings, 1024, quiet=True).cells[0]
    return Course(dataclasses.replace(laid, dense=False), edges, marks)
