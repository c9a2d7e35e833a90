"""A chunk of seeds under way. The host takes it from one shared program to the next.

These are the very functions that `rollout` traces. Apart, the engine and the solvers compile once
for a shape, and a controller adds only its own rule.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.checks import Tree
from jaxlqr._base.node import select
from jaxlqr._compile.programs import Compiled, Program
from jaxlqr._kernels.lanes import precise
from jaxlqr.controllers import Controller
from jaxlqr.engines.engine import COPIES, Engine
from jaxlqr.engines.linear import Stepping
from jaxlqr.engines.scene import Scene, Stage
from jaxlqr.loop import probes, traced
from jaxlqr.loop import run as loop
from jaxlqr.loop.advance import advance, first_stretch
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import Probe, Records
from jaxlqr.loop.state import Run, outcome, share_of_steps, unless_stopped
from jaxlqr.results.files import Arrays

_SEEN = 4  # checkpoints in one call of a probe
BLOCK = 128  # segments in one call, under a dense schedule


def _stated(run: Run, state: Tree) -> Run:
    return run._replace(agent=run.agent._replace(state=state))


def _split(run: Run) -> tuple[Run, Tree]:
    """Take the controller's state out, so that the rest has one structure for all of them."""
    return _stated(run, ()), run.agent.state


def _stack(axis: int, *trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *trees)


def _begin(shadowed: bool, stage: Stage, controller: Controller, key: Array) -> tuple[Run, Tree]:
    return _split(loop.begin(stage, controller, key, shadowed))


def _update(
    stage: Stage, controller: Controller, run: Run, state: Tree, offered: Array
) -> tuple[Run, Tree]:
    return _split(loop.update(stage, controller, _stated(run, state), offered))


def _take_unless_due(
    stage: Stage, controller: Controller, run: Run, state: Tree, trial: Run, tried: Array
) -> tuple[Run, Array]:
    due = tried & loop.may_be_due(stage, controller, _stated(trial, state))
    return select(tried & ~due, trial, run), due


def _block(
    engine: Engine, probe: Probe, plan: Plan, stage: Stage, controller: Controller, *seed: Tree
) -> tuple[tuple[Run, Tree], Records]:
    run, records = traced.play(engine, probe, BLOCK, stage, controller, _stated(*seed), plan)
    return _split(run), records


def _seen(probe: Probe, stage: Stage, *moments: Run) -> Records:
    return jax.vmap(functools.partial(probe, stage))(_stack(0, *moments))


@functools.cache
def _compiled(
    function: Callable[..., Any], statics: tuple[Any, ...], common: int, staged: bool, hot: bool
) -> Compiled:
    """Vectorise a function of one seed, whose first arguments are `common` to all seeds."""

    def over_seeds(*args: Tree) -> Tree:
        return jax.vmap(functools.partial(function, *statics, *args[:common]))(*args[common:])

    return Compiled(precise(over_seeds), staged=staged, hot=hot)


@functools.cache
def _together(copies: int) -> Compiled:
    def stretch(scenes: Sequence[Scene], seeds: Sequence[Run], end: Array) -> list[Run]:
        one = functools.partial(first_stretch, Stepping(copies=copies), end=end)
        cells = functools.partial(jax.vmap(one, axis_name=COPIES), _stack(0, *scenes))
        moved = jax.vmap(cells)(_stack(1, *seeds))
        return [jax.tree.map(lambda leaf, k=k: leaf[:, k], moved) for k in range(copies)]

    return Compiled(precise(stretch), staged=False)


class Seeds:
    """The seeds of one controller on one plant."""

    def __init__(
        self,
        engine: Engine,
        stage: Stage,
        controller: Controller,
        keys: np.ndarray,
        probe: Probe,
        shadowed: bool = False,
    ) -> None:
        self.size = len(keys)
        self.stage = stage
        self.controller = controller
        self._alike = stage.first.A.ndim == 2  # all seeds have one plant
        self._everyone = np.ones(self.size, bool)
        self._probe = probe
        self._marked = list[Run]()
        self._records = list[Any]()
        # The price of a gain takes a solver, and most checkpoints see the gain of the last.
        self._prices_apart = probe is probes.curves and isinstance(stage, Scene)
        self._priced: tuple[np.ndarray, Array] | None = None
        unpriced = probes.unpriced_curves if self._prices_apart else probe
        self._probing = self._program(_seen, unpriced, fixed=1)
        self._pricing = self._program(probes.price, fixed=1)
        self._update = self._program(_update)
        self.use(engine)
        self.run, self.state = self._program(_begin, shadowed)(stage, controller, keys)
        self.run = loop.rehearsed(controller, self.run, self._advanced)

    def _program(
        self, function: Callable[..., Any], *statics: Any, fixed: int = 2, staged: bool = True
    ) -> Compiled:
        """Return a function's program. Its first `fixed` arguments are the stage and controller."""
        return _compiled(function, statics, fixed * self._alike, staged, True)

    def use(self, engine: Engine) -> None:
        """Advance by this engine from now on."""
        self.engine = engine
        driven = dataclasses.replace(engine, staged=engine.leaps)
        self._advance = self._program(advance, driven, fixed=1, staged=driven.staged)

    def _each(self, end: Any) -> np.ndarray:
        return np.full(self.size, end, self.run.t.dtype)

    def _advanced(self, run: Run, end: Any) -> Run:
        return self._advance(self.stage, run, self._each(end))

    def settle(self) -> None:
        """Put what stays fixed on the device, ahead of many calls."""
        self.stage, self.controller = jax.device_put((self.stage, self.controller))

    def programs(self, *, alone: bool = True) -> Iterator[Program]:
        """Yield the programs that a sparse run will need. Each is traced only when reached."""
        stage = self.stage
        run = self.run
        if alone:
            yield from self._advance.programs(stage, run, self._each(1))
        yield from self._update.programs(stage, self.controller, run, self.state, self._everyone)
        yield from self._probing.programs(stage, *[run] * _SEEN)
        if self._prices_apart:
            yield from self._pricing.programs(stage, run.agent.policy.gain, run.t)

    def update(self, offered: np.ndarray | None = None) -> None:
        """Offer an update to all seeds, or to some."""
        offered = self._everyone if offered is None else offered
        self.run, self.state = self._update(
            self.stage, self.controller, self.run, self.state, offered
        )

    def advance(self, end: Any) -> None:
        """Play up to a step, or to one for each seed."""
        self.run = self._advanced(self.run, end)

    def try_advance(self, end: np.ndarray, tried: np.ndarray) -> np.ndarray:
        """Advance the `tried` seeds, except those whose update is due by then. Name those."""
        trial = self._advanced(self.run, end * tried)
        self.run, due = self._program(_take_unless_due)(
            self.stage, self.controller, self.run, self.state, trial, tried
        )
        return np.asarray(due)

    def is_due_by(self, end: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """Name those of the `asked` seeds whose update would be due by then. None of them moves."""
        here = self.run
        due = self.try_advance(end, asked) if asked.any() else asked
        self.run = here
        return due

    def mark(self) -> None:
        """Record a checkpoint here."""
        self._marked.append(self.run)
        if len(self._marked) == _SEEN:
            self._see()

    def _suboptimality(self, run: Run) -> np.ndarray:
        gain = np.asarray(run.agent.policy.gain)
        if self._priced is None or not np.array_equal(gain, self._priced[0]):
            self._priced = gain, self._pricing(self.stage, run.agent.policy.gain, run.t)
        return unless_stopped(np.asarray(run.stopped), np.asarray(self._priced[1]))

    def _see(self) -> None:
        marked = self._marked
        self._marked = []
        if not marked:
            return
        seen = self._probing(self.stage, *marked, *[self.run] * (_SEEN - len(marked)))
        if self._prices_apart:
            seen["suboptimality"] = np.stack([*map(self._suboptimality, marked)], axis=1)
        self._records.append((seen, len(marked)))

    def play_block(self, plan: Plan) -> None:
        """Play BLOCK segments in one call, with their updates and checkpoints."""
        statics = (self.engine, self._probe)
        common = 1 + 2 * self._alike
        program = _compiled(_block, statics, common, False, not self.engine.brief)
        (self.run, self.state), seen = program(
            plan, self.stage, self.controller, self.run, self.state
        )
        count = plan.slot.max() + 1
        self._records.append(({k: np.asarray(v)[:, :count].copy() for k, v in seen.items()}, count))

    def records(self) -> Arrays:
        """Return what the probe saw, by seed and checkpoint."""
        self._see()
        first, _ = self._records[0]
        return {
            name: np.concatenate([np.asarray(seen[name])[:, :k] for seen, k in self._records], 1)
            for name in sorted(first)
        }

    def outcome(self) -> Arrays:
        """Return each seed's outcome, with what its controller and its plant have to add."""
        run, state = jax.tree.map(np.asarray, (self.run, self.state))
        limit = {} if run.limited is None else {"at_limit": share_of_steps(run, run.limited)}
        lost = {} if run.shadow is None else {"reference_lost": run.shadow.lost}
        found = {**outcome(run)._asdict(), **self.controller.run_events(state), **limit, **lost}
        return {name: np.asarray(values) for name, values in found.items()}


def step_together(group: Sequence[Seeds], end: int) -> None:
    """Step runs of the same seeds up to one step, with their noise drawn once."""
    scenes = [member.stage for member in group]
    seeds = [member.run for member in group]
    moved = _together(len(group))(scenes, seeds, np.asarray(end, seeds[0].t.dtype))
    for member, run in zip(group, moved, strict=True):
        member.run = run
        if np.any((np.asarray(run.t) < end) & (np.asarray(run.stopped) == 0)):
            member.advance(end)  # after a trip, a seed's clock is its own
