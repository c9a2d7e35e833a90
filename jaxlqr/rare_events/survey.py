"""The runs that find how often one controller aborts on one plant.

Plain seeds run first, as a pilot. If few abort, the ways to abort are counted apart: by a bad loop
or by too large a gain, at the first update or at a later one, each by subset simulation; and by
noise alone in a sound loop, from its rate.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxlqr._base.types import AnyArray
from jaxlqr.controllers import Controller
from jaxlqr.controllers.contract.controller import STATE
from jaxlqr.engines import noise
from jaxlqr.execution import chunk
from jaxlqr.execution.cell import Cell
from jaxlqr.execution.driver import Watch
from jaxlqr.execution.program_text import check_text, with_text
from jaxlqr.execution.progress import Monitor
from jaxlqr.execution.workers import Task, Workers
from jaxlqr.plants.problem import Plant
from jaxlqr.rare_events import subset, ways
from jaxlqr.rare_events.hazard import trip_rate
from jaxlqr.rare_events.trials import DIVERGED, FATES, SOUND, UNSTABLE, BlockedRun, Trial, lay_out
from jaxlqr.rare_events.ways import SEARCHES_AT_ONCE, Aborts, Way

_Result = TypeVar("_Result")

_CHUNK = SEARCHES_AT_ONCE * subset.CHAINS  # seeds, so that the pilot shares the searches' programs
_PILOT_CHUNKS = 8  # unless the first has plenty of aborts
_FIRST_PILOT_SEED = 2**31  # which no run of `simulate` reaches
_PLENTY = 100  # aborts, from which the pilot's own count is the answer
_BY_GAIN = FATES.index("gain")
_DENSE_SPAN = 64  # a dense schedule is followed for so many times its warm-up
_LEAST_SPAN = 1000  # and for so many steps at least
_NOISE_ABORTS = 64  # stand for all aborts by noise, at evenly spaced quantiles of their time
_RATE_ERROR = 0.1  # relative: what the rate of trips by noise is allowed beyond its sampling error
MATTERS = 10  # a way is searched with care unless another is so many times likelier
_COMMON = 1e-6  # above this chance a search is short, so more of them are made


class _Window(NamedTuple):
    """A stretch of the run in which a bad gain is looked for."""

    handle: Any  # by which the workers know its run
    since: int  # its first step


class _Target(NamedTuple):
    """What one search looks for."""

    window: _Window
    by_gain: bool  # too large a gain, and not a bad loop


def _joined(trials: Sequence[Trial]) -> Trial:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trials)


def _at(values: AnyArray, checkpoints: np.ndarray) -> np.ndarray:
    """Return each seed's value at a checkpoint of its own."""
    return np.take_along_axis(values, checkpoints[:, None], 1)[:, 0]


def _abort_rows(trial: Trial, abort_cost: float) -> np.ndarray:
    """Return a row for each seed, which has a meaning if it aborted."""
    regret = trial.seen.regret
    last_known = np.where(np.isfinite(regret), np.arange(regret.shape[1]), -1).max(1)
    fixed_cost = _at(regret, last_known) - abort_cost * _at(trial.seen.t, last_known)
    fixed_cost = np.where(last_known < 0, 0, fixed_cost)
    fixed_cost = np.where(trial.fate == DIVERGED, np.inf, fixed_cost)
    return Aborts(trial.fate, trial.time, trial.epoch, fixed_cost).rows()


def _search(
    blocked: BlockedRun, since: int, by_gain: bool | None, floor: float, entropy: list[int]
) -> list[subset.Climb]:
    """Search for aborts from a step on: by too large a gain, by a bad loop, or with None by any."""

    def score(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        trial = blocked.run(keys)
        nearness = trial.size if by_gain else trial.loss
        nearest = nearness[:, blocked.marks >= since].max(1)
        is_hit = (trial.fate > 0) & (trial.time >= since) & ~trial.by_noise
        if by_gain is not None:
            is_hit &= (trial.fate == _BY_GAIN) == by_gain
        return np.where(is_hit, np.inf, nearest), _abort_rows(trial, blocked.cell.abort_cost)

    return subset.climb(score, len(blocked.edges) + 1, floor, SEARCHES_AT_ONCE, entropy)


def _on_a_worker(
    function: Callable[..., _Result], watch: Watch, blocked: BlockedRun, *given: Any
) -> _Result:
    *arguments, device = given
    check_text(blocked.cell)
    with chunk.working(blocked.cell, _CHUNK, device, watch):
        return function(blocked, *arguments)


class Survey:
    """The pilot and the searches for one plant and controller.

    Attributes:
        reach: The last step at which bad gains are looked for.
        unstable: The chance that the first learned gain is unstable, as far as is known yet.
    """

    def __init__(
        self,
        pair: tuple[Plant, Controller],
        cell: Cell,
        method: str,
        workers: Workers,
        monitor: Monitor,
    ) -> None:
        self.cell = cell
        self.horizon = cell.settings.horizon
        self._pair = pair
        self._seed = cell.settings.seed
        self._monitor = monitor
        self._workers = workers
        self._stepped = cell.first_update - 1 if method == "step" else 0

        is_crowded = cell.dense and not cell.lattice
        span = max(_DENSE_SPAN * cell.first_update, _LEAST_SPAN)
        self.reach = min(self.horizon, span) if is_crowded else self.horizon
        times = cell.settings.times
        marks = [1, *times[times <= self.reach]]
        self._blocked, self._handle = self._laid_out(self.reach, fitted=0, marks=marks)

        self._pilot = self._plain(range(1))
        if np.sum(self._pilot.fate > 0) < _PLENTY:
            self._pilot = _joined([self._pilot, self._plain(range(1, _PILOT_CHUNKS))])
        self.unstable = self._unstable_in_pilot()

    def _unstable_in_pilot(self) -> float:
        learning = self._pilot.seen.learning
        was_refused = (self._pilot.fate > 0) & ~learning.any(1)
        first_loss = _at(self._pilot.loss, np.argmax(learning, 1))
        return float(np.mean(was_refused | (first_loss >= UNSTABLE)))

    def calm_regret(self, steps: int | np.ndarray) -> np.ndarray:
        """Return the mean regret of the seeds that never abort, at some steps."""
        regret = self._pilot.seen.regret[self._pilot.fate == 0]
        counts = np.isfinite(regret).sum(0)
        means = np.where(np.isfinite(regret), regret, 0).sum(0) / np.maximum(counts, 1)
        is_known = counts > 0
        marks = np.r_[0, self._blocked.marks[is_known]]
        return np.asarray(np.interp(steps, marks, np.r_[0, means[is_known]]))

    def _laid_out(self, end: int, **options: Any) -> tuple[BlockedRun, Any]:
        """Return a run of so many steps, and the workers' handle of it."""
        blocked = lay_out(self._pair, self.cell, end, **options)
        if not self._workers.local:
            blocked = dataclasses.replace(blocked, cell=with_text(blocked.cell))
        return blocked, self._workers.share(blocked)

    def _map(self, function: Callable[..., _Result], tasks: list[Task]) -> list[_Result]:
        """Call a function on each task's arguments, of which the first is a run's handle."""
        watch = self._monitor.watch(0) if self._workers.local else chunk.unwatched
        self._monitor.total += len(tasks)
        self._monitor.add(0)
        call = functools.partial(_on_a_worker, function, watch)
        return list(self._workers.in_order(call, tasks, lambda *_: self._monitor.add(1)))

    def _plain(self, chunks: range) -> Trial:
        """Run chunks of plain seeds."""
        indices = (_FIRST_PILOT_SEED + k * _CHUNK + np.arange(_CHUNK) for k in chunks)
        tasks = [(self._handle, noise.seed_keys(self._seed, block)[:, None]) for block in indices]
        return _joined(self._map(BlockedRun.run, tasks))

    def counted(self) -> Way | None:
        """Return the pilot's own estimate, if it has plenty of aborts."""
        aborted = self._pilot.fate > 0
        if aborted.sum() < _PLENTY:
            return None
        return ways.counted(
            _abort_rows(self._pilot, self.cell.abort_cost)[aborted], seeds=len(aborted)
        )

    def _trip_rates(self, *, after_stalls: bool) -> np.ndarray:
        """Return the chance in a step that noise trips the guard, by seed and checkpoint."""
        pilot = self._pilot
        seen = pilot.seen
        marks = self._blocked.marks
        is_sound = seen.learning & (pilot.loss <= SOUND) & np.isfinite(seen.bound)
        if after_stalls:
            is_sound &= (seen.t < marks) & (pilot.fate == 0)[:, None]
        elif pilot.by_noise.any():  # such a seed's last loop stands for its later ones
            last = np.where(pilot.by_noise, seen.last_learning(), len(marks))
            place = np.minimum(np.arange(len(marks)), last[:, None])
            seen = jax.tree.map(lambda values: values[np.arange(len(values))[:, None], place], seen)
            is_sound = np.take_along_axis(np.asarray(is_sound), place, 1)
        loops = jax.tree.map(lambda values: values[is_sound], seen)
        generator = np.random.default_rng(self._seed)
        rates = np.zeros(seen.t.shape)
        rates[is_sound] = trip_rate(loops.F, loops.G, loops.states, loops.bound, generator)
        return rates

    def by_noise(self, *, after_stalls: bool) -> Way:
        """Return the trips of sound loops: all, or those that the plain seeds did not live to."""
        marks = self._blocked.marks
        spans = np.diff(marks, append=self.horizon + 1)
        rates = self._trip_rates(after_stalls=after_stalls)
        has_tripped = -np.expm1(-np.cumsum(rates * spans, axis=1))
        by_the_end = has_tripped[:, -1]
        chance = by_the_end.mean()
        if not chance:
            return Way(0, 0, 0)
        error = by_the_end.std() / chance / math.sqrt(len(by_the_end))
        spread = math.exp(2 * error + _RATE_ERROR)

        levels = (np.arange(_NOISE_ABORTS) + 0.5) / _NOISE_ABORTS * chance
        steps = np.interp(levels, np.r_[0, has_tripped.mean(0)], np.r_[marks, self.horizon])
        aborts = Aborts(
            fate=np.full_like(steps, STATE),
            step=steps,
            update=np.searchsorted(self.cell.plan.updates, steps, "right"),
            fixed_cost=self.calm_regret(steps) - self.cell.abort_cost * steps,
        )
        return Way(chance, chance / spread, chance * spread, aborts.rows())

    def _window(self, since: int, end: int, fitted: int) -> _Window:
        return _Window(self._laid_out(end, fitted=fitted, stepped=self._stepped)[1], since)

    def _windows(self) -> Iterator[_Window]:
        """Yield the first epoch, and the later ones for as long as gains are nearly as poor."""
        marks = self._blocked.marks
        updates = self.cell.plan.updates
        learning = marks[self._pilot.seen.learning.mean(0) > 0.01]
        first = int(learning[0]) if len(learning) else self.cell.first_update
        split = min(4 * first, self.reach + 1)
        updates_again = self.cell.lattice or np.any((updates > first) & (updates < split))
        yield self._window(0, split - 1, split - 1 if updates_again or first == 1 else first - 1)
        if split > self.reach:
            return
        poor_loss = np.quantile(self._pilot.loss, 0.98, axis=0)
        last_poor = max(int(marks[poor_loss >= poor_loss.max() / 3][-1]), split)
        # A later epoch is longer, so a slighter instability is enough to abort in it.
        end = min(64 * last_poor - 1, self.reach)
        yield self._window(split, end, min(4 * last_poor, end) - 1)

    @functools.cached_property
    def _gain_is_near(self) -> bool:
        """Whether ‖K‖ needs a search of its own. If not, the search for bad loops counts it.

        On a log scale, the bound must lie beyond five times the plain seeds' own spread.
        """
        sizes = self._pilot.size.max(1)
        usual, high = np.quantile(sizes[sizes > 0], [0.5, 0.999]) if sizes.any() else (1, 0)
        return bool(usual * (high / usual) ** 5 > 1 or np.any(self._pilot.fate == _BY_GAIN))

    def _task(self, target: _Target, floor: float, repeat: int) -> Task:
        """Return the arguments of a search."""
        handle, since = target.window
        by_gain = target.by_gain if self._gain_is_near else None
        return handle, since, by_gain, floor, [self._seed, since, target.by_gain, repeat]

    def searched(self, floor: float) -> list[Way]:
        """Search each way once, as deep as could matter. Search those that do matter again."""
        windows = list(self._windows())
        targets: list[_Target] = []
        climbs: list[list[subset.Climb]] = []  # for each target
        for by_gain in (False, True) if self._gain_is_near else (False,):
            batch = [_Target(window, by_gain) for window in windows]
            targets += batch
            climbs += self._map(_search, [self._task(target, floor / 4, 0) for target in batch])
            floor = max(floor, *(ways.pooled(found).chance / MATTERS for found in climbs))

        chances = [ways.pooled(found).chance for found in climbs]
        mattering = [k for k, chance in enumerate(chances) if chance > max(chances) / MATTERS]
        repeats = range(1, 5 if max(chances) > _COMMON else 3)
        again = list(itertools.product(mattering, repeats))
        tasks = [self._task(targets[k], chances[k] / 100, repeat) for k, repeat in again]
        for (k, _), found in zip(again, self._map(_search, tasks), strict=True):
            climbs[k] += found

        of_first_loop = climbs[0]
        self.unstable = float(np.mean([climb.chance_above(UNSTABLE) for climb in of_first_loop]))
        return [ways.pooled(found) for found in climbs]
