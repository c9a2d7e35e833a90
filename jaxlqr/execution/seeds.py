"""A chunk of seeds under way. The host takes it from one program to the next.

These are the very functions that `rollout` traces. Apart, the engine compiles once for a shape,
and a controller adds only its own update.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.node import select
from jaxlqr._compile import chunks
from jaxlqr._compile.programs import Effort
from jaxlqr.engines.engine import COPIES, Engine
from jaxlqr.engines.environment import Environment, Timeline
from jaxlqr.engines.linear import Stepping
from jaxlqr.execution.cell import Cell
from jaxlqr.loop import probes, traced, trigger
from jaxlqr.loop import run as loop
from jaxlqr.loop.advance import advance, first_part
from jaxlqr.loop.agent import Judged, judged
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import Probe, Records
from jaxlqr.loop.setup import rounded
from jaxlqr.loop.state import Run, outcome, share_of_steps
from jaxlqr.results.files import Arrays

BLOCK = 128  # segments in one call, under a dense schedule or on an accelerator


@functools.lru_cache(16)
def _block(probe: Probe) -> Callable[..., tuple[Run, Records]]:
    return functools.partial(traced.play, probe, BLOCK)


def _joined(earlier: Records, later: Records, rows: Array) -> Records:
    """Return the first rows of some records, and the other rows of others."""
    is_earlier = jnp.arange(BLOCK) < rows
    return jax.vmap(select)(is_earlier, earlier, later)


def _together(envs: Sequence[Environment], runs: Sequence[Run], end: Array) -> list[Run]:
    play = functools.partial(first_part, Stepping(copies=len(runs)), end=end)
    stacked = (jax.tree.map(lambda *leaves: jnp.stack(leaves), *each) for each in (envs, runs))
    moved = jax.vmap(play, axis_name=COPIES)(*stacked)
    return [jax.tree.map(lambda leaf, k=k: leaf[k], moved) for k in range(len(runs))]


class Seeds:
    """The seeds of one cell. Make and use them within `chunks.driving`."""

    def __init__(self, cell: Cell, keys: np.ndarray, probe: Probe, first: int = 0) -> None:
        """`first` is the number of the first seed, in case each has a plant of its own."""
        self.size = len(keys)
        self.engine: Engine = cell.engine
        own = cell.timeline, cell.controller
        if cell.each:
            own = jax.tree.map(lambda a: a.take(first + np.arange(self.size), 0, mode="clip"), own)
        self._timeline: Timeline = own[0]._replace(table=jax.device_put(own[0].table))
        self.controller = jax.device_put(own[1])
        self.lattice = rounded(cell.lattice, np.dtype(cell.settings.precision))
        self._place = -1
        self._probe = probe
        self._marked: tuple[Environment, Run] | None = None
        self._judged: tuple[Environment, Judged, Records] | None = None
        self._records = list[Arrays]()
        self._held: Records = {}  # on the device, with room for BLOCK checkpoints
        self._rows = 0  # of those, that are filled
        self.enter(1)
        self._keys = keys
        self._first_run = loop.begin_shadowed if cell.shadowed else loop.begin
        self.run: Run

    def enter(self, t: int) -> None:
        """Play in the environment of step t from now on."""
        if self._timeline.place(t) != self._place:
            self._place = int(self._timeline.place(t))
            self.env = jax.device_put(self._timeline.at(t))

    def compile_ahead(self, *, alone: bool) -> None:
        """Compile the programs that a sparse run is sure to need, the largest first."""
        with chunks.compiling_ahead():
            self.run = self._first_run(self.env, self.controller, self._keys)
            if alone:
                self._advanced(self.run, 1)
            self._updated()
            self._seen(self.env, self.run)
        self._judged = None

    def begin(self) -> None:
        """Put the seeds before step 1, after a free warm-up if the controller has one."""
        first = self._first_run(self.env, self.controller, self._keys)
        self.run = loop.rehearsed(self.controller, first, self._advanced)

    def _advanced(self, run: Run, end: Any) -> Run:
        return advance(self.engine, self.env, run, np.full(self.size, end, run.t.dtype))

    def _updated(self) -> Run:
        return loop.update(self.env, self.controller, self.run, np.ones(self.size, bool))

    def update(self) -> None:
        """Offer every seed an update."""
        self.run = self._updated()

    def advance(self, end: int) -> None:
        """Play up to a step."""
        self.run = self._advanced(self.run, end)

    def advance_and_update(self, segment: Plan) -> None:
        """Play a segment, and take the updates of the lattice that fall due within it."""
        assert self.lattice
        whole = self.run.t.dtype
        segment = Plan(np.asarray(segment.end, whole), np.asarray(segment.update), None)
        fixed = self.engine, self.env, self.controller, self.lattice
        self.run = trigger.advance_and_update(*fixed, self.run, segment)

    def _seen(self, env: Environment, run: Run) -> Records:
        """The errors of a policy take a solver, and most checkpoints see the policy of the last."""
        if self._probe is not probes.curves:
            return chunks.call(self._probe, env, run.with_state(()))
        policy = jax.tree.map(np.asarray, judged(env.controller, run.agent))
        last = self._judged
        is_same = functools.partial(np.array_equal, equal_nan=True)
        if not (last and last[0] is env and jax.tree.all(jax.tree.map(is_same, last[1], policy))):
            errors = jax.device_get(probes.errors(env._replace(controller=None), *policy))
            last = self._judged = env, policy, errors
        accounts = {k: getattr(run, k) for k in ("stopped", "regret", "pseudo_regret", "shadow")}
        on_host = run._replace(**jax.tree.map(np.asarray, accounts))
        return probes.curves_from(on_host, last[2])

    def mark(self) -> None:
        """Record a checkpoint here. It is read at the next, when the device has finished it."""
        self._read_mark()
        self._marked = self.env, self.run

    def _read_mark(self) -> None:
        if self._marked:
            seen = self._seen(*self._marked)
            self._records.append({name: np.asarray(v)[:, None] for name, v in seen.items()})
            self._marked = None

    def play_block(self, segments: Sequence[Plan]) -> None:
        """Play up to BLOCK segments in one call. Their checkpoints stay on the device."""
        blank = [Plan(segments[-1].end, update=False, slot=-1)] * (BLOCK - len(segments))
        end, update, slot = map(np.array, zip(*segments, *blank, strict=True))
        count = int(np.sum(slot >= 0))
        if self._rows + count > BLOCK:
            self._read_held()
        rows = np.where(slot >= 0, self._rows + np.cumsum(slot >= 0) - 1, -1)
        plan = Plan(end.astype(self.run.t.dtype), update, rows.astype(np.int32))
        fixed = self.engine, self._timeline, self.controller
        self.run, seen = chunks.call(
            _block(self._probe), *fixed, self.run, plan, self.lattice, effort=self.engine.effort
        )
        if not self._rows:
            self._held = seen
        elif count:
            self._held = chunks.call(_joined, self._held, seen, np.int32(self._rows))
        self._rows += count

    def _read_held(self) -> None:
        if self._rows:
            seen: Any = chunks.read(self._held)
            self._records.append({name: v[:, : self._rows].copy() for name, v in seen.items()})
            self._held, self._rows = {}, 0

    def records(self) -> Arrays:
        """Return what the probe saw, by seed and checkpoint."""
        self._read_mark()
        self._read_held()
        names = sorted(self._records[0])
        return {name: np.concatenate([seen[name] for seen in self._records], 1) for name in names}

    def outcome(self) -> Arrays:
        """Return each seed's outcome, with what its controller and its plant have to add."""
        run = chunks.read(self.run._replace(key=None))  # type: ignore[arg-type]
        limit = {} if run.limited is None else {"at_limit": share_of_steps(run, run.limited)}
        lost = {} if run.shadow is None else {"reference_lost": run.shadow.lost}
        events = self.controller.run_events(run.agent.state)
        found = {**outcome(run)._asdict(), **events, **limit, **lost}
        return {name: np.asarray(values) for name, values in found.items()}


def step_together(group: Sequence[Seeds], end: int) -> None:
    """Step runs of the same seeds up to one step, with their noise drawn once."""
    envs = [member.env for member in group]
    runs = [member.run.with_state(()) for member in group]
    last = np.asarray(end, runs[0].t.dtype)
    moved = chunks.call(_together, envs, runs, last, effort=Effort.FULL)
    for member, run in zip(group, moved, strict=True):
        member.run = run.with_state(member.run.agent.state)
        if np.any((np.asarray(run.t) < end) & (np.asarray(run.stopped) == 0)):
            member.advance(end)  # after a trip, a seed's clock is its own
