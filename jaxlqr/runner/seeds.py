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

from jaxlqr.controllers import Controller
from jaxlqr.core.lanes import precise
from jaxlqr.core.node import select
from jaxlqr.engine import run as runs
from jaxlqr.engine.advance import COPIES, Engine, Run, advance, by_steps
from jaxlqr.engine.plan import Plan
from jaxlqr.engine.run import Probe
from jaxlqr.engine.world import World
from jaxlqr.storage.programs import Compiled, Program

_SEEN = 4  # checkpoints in one call of a probe
BLOCK = 128  # segments in one call, under a dense schedule


def _stated(run: Run, state: Any) -> Run:
    return run._replace(agent=run.agent._replace(state=state))


def _split(run: Run) -> tuple[Run, Any]:
    """Take the controller's state out, so that the rest has one structure for all of them."""
    return _stated(run, ()), run.agent.state


def _stack(axis: int, *trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *trees)


def _begin(world: World, controller: Controller, key: Any) -> Any:
    return _split(runs.begin(world, controller, key))


def _update(world: World, controller: Controller, run: Run, state: Any, offered: Any) -> Any:
    return _split(runs.update(world, controller, _stated(run, state), offered))


def _take_unless_due(
    world: World, controller: Any, run: Run, state: Any, trial: Run, tried: Any
) -> Any:
    due = tried & runs.may_be_due(world, controller, _stated(trial, state))
    return select(tried & ~due, trial, run), due


def _block(
    engine: Engine, probe: Probe, plan: Plan, world: World, controller: Any, *seed: Any
) -> Any:
    run, records = runs.play(engine, probe, BLOCK, world, controller, _stated(*seed), plan)
    return _split(run), records


def _seen(probe: Probe, world: World, *moments: Run) -> Any:
    return jax.vmap(functools.partial(probe, world))(_stack(0, *moments))


@functools.cache
def _compiled(
    function: Callable[..., Any], statics: Any, common: int, staged: bool, hot: bool
) -> Compiled:
    """Vectorise a function of one seed, whose first arguments are `common` to all seeds."""

    def over_seeds(*args: Any) -> Any:
        return jax.vmap(functools.partial(function, *statics, *args[:common]))(*args[common:])

    return Compiled(precise(over_seeds), staged=staged, hot=hot)


@functools.cache
def _together(copies: int) -> Compiled:
    def stretch(worlds: Sequence[World], seeds: Sequence[Run], end: Any) -> list[Run]:
        one = functools.partial(by_steps, Engine(leaps=False, copies=copies), end=end)
        cells = functools.partial(jax.vmap(one, axis_name=COPIES), _stack(0, *worlds))
        moved = jax.vmap(cells)(_stack(1, *seeds))
        return [jax.tree.map(lambda leaf, k=k: leaf[:, k], moved) for k in range(copies)]

    return Compiled(precise(stretch), staged=False)


class Seeds:
    """The seeds of one controller on one plant."""

    def __init__(
        self,
        engine: Engine,
        world: World,
        controller: Controller,
        keys: Any,
        probe: Probe = runs.curves,
    ) -> None:
        self._probe, self._marked, self._records = probe, list[Run](), list[Any]()
        self.size = len(keys)
        self.world, self.controller = world, controller
        self._alike = world.A.ndim == 2  # all seeds have one plant
        self._everyone = np.ones(self.size, bool)
        self._update = self._program(_update)
        self.use(engine)
        self._probing = self._program(_seen, probe, fixed=1)
        self.run, self.state = self._program(_begin)(world, controller, keys)

    def _program(
        self, function: Any, *statics: Any, fixed: int = 2, staged: bool = True
    ) -> Compiled:
        """Return a function's program. Its first `fixed` arguments are the world and controller."""
        return _compiled(function, statics, fixed * self._alike, staged, True)

    def rehearse(self, steps: int) -> None:
        """Warm up for free."""
        first = self.run
        self.run = runs.rehearsing(first._replace(key=np.asarray(first.key)))
        self.advance(steps + 1)
        self.run = runs.reset(first, self.run)

    def use(self, engine: Engine) -> None:
        """Advance by this engine from now on."""
        self.engine = engine
        driven = dataclasses.replace(engine, staged=engine.leaps)
        self._advance = self._program(advance, driven, fixed=1, staged=driven.staged)

    def _each(self, end: Any) -> np.ndarray:
        return np.full(self.size, end, self.run.t.dtype)

    def settle(self) -> None:
        """Put what stays fixed on the device, ahead of many calls."""
        self.world, self.controller = jax.device_put((self.world, self.controller))

    def programs(self, *, alone: bool = True) -> Iterator[Program]:
        """Yield the programs that a sparse run will need. Each is traced only when reached."""
        calls: list[tuple[Any, ...]] = [
            (self._advance, self.world, self.run, self._each(1)),
            (self._update, self.world, self.controller, self.run, self.state, self._everyone),
            (self._probing, self.world, *[self.run] * _SEEN),
        ]
        return (p for call, *args in calls[not alone :] for p in call.outline(*args)[0])

    def update(self, offered: np.ndarray | None = None) -> None:
        """Offer an update to all seeds, or to some."""
        offered = self._everyone if offered is None else offered
        self.run, self.state = self._update(
            self.world, self.controller, self.run, self.state, offered
        )

    def advance(self, end: Any) -> None:
        """Play up to a step, or to one for each seed."""
        self.run = self._advance(self.world, self.run, self._each(end))

    def try_advance(self, end: np.ndarray, tried: np.ndarray) -> np.ndarray:
        """Advance the `tried` seeds, except those whose update is due by then. Name those."""
        trial = self._advance(self.world, self.run, self._each(end * tried))
        self.run, due = self._program(_take_unless_due)(
            self.world, self.controller, self.run, self.state, trial, tried
        )
        return np.asarray(due)

    def mark(self) -> None:
        """Record a checkpoint here."""
        self._marked.append(self.run)
        if len(self._marked) == _SEEN:
            self._see()

    def _see(self) -> None:
        if count := len(self._marked):
            seen = self._probing(self.world, *self._marked, *[self.run] * (_SEEN - count))
            self._records.append((seen, count))
            self._marked = []

    def play_block(self, plan: Plan) -> None:
        """Play BLOCK segments in one call, with their updates and checkpoints."""
        statics, common = (self.engine, self._probe), 1 + 2 * self._alike
        program = _compiled(_block, statics, common, False, not self.engine.brief)
        (self.run, self.state), seen = program(
            plan, self.world, self.controller, self.run, self.state
        )
        count = plan.slot.max() + 1
        self._records.append(({k: np.asarray(v)[:, :count].copy() for k, v in seen.items()}, count))

    def records(self) -> dict[str, np.ndarray]:
        """Return what the probe saw, by seed and checkpoint."""
        self._see()
        return {
            name: np.concatenate([np.asarray(seen[name])[:, :k] for seen, k in self._records], 1)
            for name in self._records[0][0]
        }

    def outcome(self) -> dict[str, np.ndarray]:
        """Return each seed's outcome."""
        return runs.outcome(jax.tree.map(np.asarray, self.run))._asdict()


def step_together(group: Sequence[Seeds], end: int) -> None:
    """Step runs of the same seeds up to one step, with their noise drawn once."""
    worlds, seeds = [member.world for member in group], [member.run for member in group]
    moved = _together(len(group))(worlds, seeds, np.asarray(end, seeds[0].t.dtype))
    for member, run in zip(group, moved, strict=True):
        member.run = run
        if np.any((np.asarray(run.t) < end) & (np.asarray(run.stopped) == 0)):
            member.advance(end)  # after a trip, a seed's clock is its own
