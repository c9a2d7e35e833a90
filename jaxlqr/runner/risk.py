"""`abort_risk`: aborts too rare for any affordable number of seeds, and what they add to regret.

Plain seeds run first. If few abort, the ways to abort are counted apart, and added: by a bad loop
or by too large a gain, at the first update or at a later one, each by subset simulation; and by
noise alone in a sound loop, from its rate.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxlqr.controllers import Controller
from jaxlqr.controllers.base import STATE
from jaxlqr.core.errors import InputError, warn
from jaxlqr.engine import noise, preflight
from jaxlqr.plants.problem import Plant
from jaxlqr.runner import chunk, subset
from jaxlqr.runner.hazard import trip_rate
from jaxlqr.runner.job import Cell, Settings, make_job
from jaxlqr.runner.progress import Monitor, progress_bar
from jaxlqr.runner.trials import FATES, UNSTABLE, Course, Trial, lay_out
from jaxlqr.runner.workers import Workers

REACH = 1e-15
_PAIR = 2  # searches in a chunk
_LANES, _PILOT, _PLENTY = _PAIR * subset.CHAINS, 8, 100
_GAIN = FATES.index("gain")
_DENSE_SPAN = 64  # a dense schedule is followed for so many times its warm-up


@dataclasses.dataclass(frozen=True)
class Risk:
    """The chance that a seed aborts within the horizon, and what that adds to expected regret.

    Attributes:
        probability, probability_interval: the chance, and its 95% interval.
        regret, regret_interval: expected regret, less that of the seeds that never abort.
        update, step, reason: where most aborts happen and why: "gain", "state", "no solution", or
            "diverged" where no guard stops the state. They are 0, 0 and "" if none was found.
        kind: "estimate"; or "bound" where the chance is below the search's reach, so that
            `probability` and `regret` are upper bounds; or "stuck" where the search failed, so
            that they are NaN, and the intervals reach up to all that it could exclude.
        note: all this in a sentence.
        unstable_start: roughly, the chance that the first learned gain is unstable or is refused.
            It can be far above `probability`: the next update mends most such loops in time.
    """

    probability: float
    probability_interval: tuple[float, float]
    regret: float
    regret_interval: tuple[float, float]
    update: int
    step: int
    reason: str
    kind: str
    note: str
    unstable_start: float = 0.0


class _Part(NamedTuple):
    """One way to abort. `cases` has a row for each abort: fate, step, update, and fixed cost."""

    chance: float
    low: float
    high: float
    cases: np.ndarray
    stuck: bool = False


class Assessment(NamedTuple):
    """A risk; and by checkpoint, the regret that it adds, with its interval, and that without."""

    risk: Risk
    added: np.ndarray
    calm: np.ndarray


_NONE = Risk(
    0, (0, 0), 0, (0, 0), 0, 0, "", "estimate", "This controller cannot abort within the horizon."
)
_NO_CASES = np.zeros((0, 4))


class _Study:
    """The searches for one plant and controller."""

    def __init__(self, pair: Any, cell: Cell, seed: int, monitor: Monitor) -> None:
        self.pair, self.cell, self.seed, self.monitor = pair, cell, seed, monitor
        self.workers, self.horizon = Workers(), cell.settings.horizon
        self.updates = cell.plan.updates
        crowded = cell.dense and not cell.lattice
        span = max(_DENSE_SPAN * cell.first_update, 1000)
        self.reach = min(self.horizon, span) if crowded else self.horizon
        times = cell.settings.times
        self.course = lay_out(
            pair, cell, self.reach, fitted=0, marks=[1, *times[times <= self.reach]]
        )
        self.pilot = self._plain(range(1))
        if np.sum(self.pilot.fate > 0) < _PLENTY:
            more = self._plain(range(1, _PILOT))
            self.pilot = jax.tree.map(lambda *a: np.concatenate(a), self.pilot, more)
        first = self.pilot.seen["learning"].argmax(1)[:, None]
        lost = (self.pilot.fate > 0) & ~self.pilot.seen["learning"].any(1)
        opening = np.take_along_axis(self.pilot.loss, first, 1)[:, 0]
        self.unstable = float(np.mean(lost | (opening >= UNSTABLE)))
        regret = self.pilot.seen["regret"][self.pilot.fate == 0]
        known = np.isfinite(regret).sum(0)
        means = np.where(np.isfinite(regret), regret, 0).sum(0) / np.maximum(known, 1)
        self._calm = np.r_[0, self.course.marks[known > 0]], np.r_[0, means[known > 0]]

    def calm(self, t: Any) -> np.ndarray:
        """Return the mean regret of the seeds that never abort."""
        return np.interp(t, *self._calm)

    def _map(self, function: Any, tasks: list[tuple[Any, ...]]) -> list[Any]:
        def task(*args: Any) -> Any:
            with chunk.working(self.cell, args[-1], self.monitor.watch(0)):
                found = function(*args[:-1])
            self.monitor.add(1)
            return found

        self.monitor.total += len(tasks)
        self.monitor.add(0)
        return list(self.workers.in_order(task, tasks))

    def _plain(self, chunks: range) -> Trial:
        # Seeds from 2³¹ on are none of simulate's.
        indices = (2**31 + k * _LANES + np.arange(_LANES) for k in chunks)
        keys = [(noise.seed_keys(self.seed, block)[:, None],) for block in indices]
        return jax.tree.map(lambda *a: np.concatenate(a), *self._map(self.course.run, keys))

    def _cases(self, trial: Trial) -> np.ndarray:
        """An aborted seed's regret is then a fixed cost, and g at every step."""
        regret, t = trial.seen["regret"], trial.seen["t"]
        last = np.where(np.isfinite(regret), np.arange(regret.shape[1]), -1).max(1)
        paid, when = (np.take_along_axis(a, last[:, None], 1)[:, 0] for a in (regret, t))
        fixed = np.where(last < 0, 0, paid - self.cell.abort_cost * when)
        fixed = np.where(trial.fate == FATES.index("diverged"), np.inf, fixed)
        return np.stack([trial.fate, trial.time, trial.epoch, fixed], axis=1)

    def counted(self) -> _Part | None:
        """Return the plain estimate, with Clopper and Pearson's interval, if aborts are plenty."""
        hits, seeds = self.pilot.fate > 0, len(self.pilot.fate)
        if (count := hits.sum()) < _PLENTY:
            return None
        low = scipy.special.betaincinv(count, seeds - count + 1, 0.025)
        high = scipy.special.betaincinv(count + 1, seeds - count, 0.975) if count < seeds else 1
        return _Part(count / seeds, low, high, self._cases(self.pilot)[hits])

    def by_noise(self, *, after_stalls: bool) -> _Part:
        """Return the trips of sound loops: all, or those that the plain seeds did not live to."""
        seen, marks = self.pilot.seen, self.course.marks
        rates = np.zeros(seen["t"].shape)
        sound = seen["learning"] & (self.pilot.loss <= 1) & np.isfinite(seen["bound"])
        if after_stalls:
            sound &= (seen["t"] < marks) & (self.pilot.fate == 0)[:, None]
        elif (cut := self.pilot.calm).any():  # such a seed's last loop stands for its later ones
            last = (seen["learning"] * np.arange(len(marks))).argmax(1)
            place = np.minimum(np.arange(len(marks)), np.where(cut, last, len(marks))[:, None])
            seen = {k: v[np.arange(len(v))[:, None], place] for k, v in seen.items()}
            sound = np.take_along_axis(sound, place, 1)
        loops = {name: seen[name][sound] for name in ("F", "G", "states", "bound")}
        rates[sound] = trip_rate(**loops, generator=np.random.default_rng(self.seed))
        spans = np.diff(marks, append=self.horizon + 1)
        tripped = -np.expm1(-np.cumsum(rates * spans, axis=1))
        if not (chance := tripped[:, -1].mean()):
            return _Part(0, 0, 0, _NO_CASES)
        spread = math.exp(2 * tripped[:, -1].std() / chance / math.sqrt(len(tripped)) + 0.1)
        levels = (np.arange(64) + 0.5) / 64 * chance
        steps = np.interp(levels, np.r_[0, tripped.mean(0)], np.r_[marks, self.horizon])
        fixed = self.calm(steps) - self.cell.abort_cost * steps
        cases = np.stack(
            [STATE + 0 * steps, steps, np.searchsorted(self.updates, steps, "right"), fixed], 1
        )
        return _Part(chance, chance / spread, chance * spread, cases)

    def _windows(self) -> Iterator[tuple[Course, int]]:
        """Yield the first epoch, and the later ones for as long as gains are nearly as poor."""
        marks = self.course.marks
        active = marks[self.pilot.seen["learning"].mean(0) > 0.01]
        first = int(active[0]) if len(active) else self.cell.first_update
        split = min(4 * first, self.reach + 1)
        later_updates = self.cell.lattice or np.any((self.updates > first) & (self.updates < split))
        fitted = split - 1 if later_updates or first == 1 else first - 1
        yield lay_out(self.pair, self.cell, split - 1, fitted=fitted), 0
        if split <= self.reach:
            poor = np.quantile(self.pilot.loss, 0.98, axis=0)
            last = max(int(marks[poor >= poor.max() / 3][-1]), split)
            # A later epoch is longer, so a slighter instability is enough to abort in it.
            end = min(64 * last - 1, self.reach)
            yield lay_out(self.pair, self.cell, end, fitted=min(4 * last, end) - 1), split

    @functools.cached_property
    def _gain_is_near(self) -> bool:
        """Whether ‖K‖ needs a search of its own. If not, the search for bad loops counts it.

        On a log scale, the bound must lie beyond five times the plain seeds' own spread.
        """
        sizes = self.pilot.size.max(1)
        usual, high = np.quantile(sizes[sizes > 0], [0.5, 0.999]) if sizes.any() else (1, 0)
        return bool(usual * (high / usual) ** 5 > 1 or np.any(self.pilot.fate == _GAIN))

    def _search(self, course: Course, since: int, by_gain: bool, floor: float, pair: int) -> Any:
        def score(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            trial = course.run(keys)
            near = (trial.size if by_gain else trial.loss)[:, course.marks >= since].max(1)
            hit = (trial.fate > 0) & (trial.time >= since) & ~trial.calm
            if self._gain_is_near:
                hit &= (trial.fate == _GAIN) == by_gain
            return np.where(hit, np.inf, near), self._cases(trial)

        entropy = [self.seed, since, by_gain, pair]
        return subset.climb(score, len(course.edges) + 1, floor, _PAIR, entropy)

    def searched(self, floor: float) -> Iterator[_Part]:
        """Search each way once, as deep as could matter. Search those that do matter again."""
        windows, ways, found = list(self._windows()), [], list[list[subset.Climb]]()
        for by_gain in (False, True)[: 1 + self._gain_is_near]:
            ways += (batch := [(*window, by_gain) for window in windows])
            found += self._map(self._search, [(*way, floor / 4, 0) for way in batch])
            floor = max(floor, *(_pooled(climbs).chance / 10 for climbs in found))
        chances = [_pooled(climbs).chance for climbs in found]
        again = [k for k, chance in enumerate(chances) if chance > max(chances) / 10]
        tasks = list(itertools.product(again, range(1, 5 if max(chances) > 1e-6 else 3)))
        more = self._map(self._search, [(*ways[k], chances[k] / 100, pair) for k, pair in tasks])
        for (k, _), climbs in zip(tasks, more, strict=True):
            found[k] += climbs
        self.unstable = float(np.mean([c.chance_above(UNSTABLE) for c in found[0]]))
        return map(_pooled, found)


def _pooled(climbs: list[subset.Climb]) -> _Part:
    """Average independent searches. The interval is Student's, on the logarithm."""
    chances, count = np.array([c.probability for c in climbs]), len(climbs)
    cases, ceiling = np.concatenate([c.details for c in climbs]), max(c.ceiling for c in climbs)
    if any(c.stuck for c in climbs) or (count > _PAIR and chances.max() > 1e4 * np.median(chances)):
        return _Part(0, 0, ceiling, cases, stuck=True)
    if not (chance := chances.mean()) or count <= _PAIR:
        return _Part(chance, 0, max(ceiling, 3 * chance), cases)
    error = max(chances.std(ddof=1) / chance, climbs[0].least_error) / math.sqrt(count)
    spread = math.exp(scipy.special.stdtrit(count - 1, 0.975) * error)
    return _Part(chance, chance / spread, chance * spread, cases)


def _sum_up(study: _Study, parts: list[_Part], floor: float) -> Assessment:
    times, g = study.cell.settings.times, study.cell.abort_cost
    calm = study.calm(times)
    chance, low, high = (min(sum(values), 1.0) for values in list(zip(*parts, strict=True))[:3])
    added = np.zeros((3, len(times)))
    for part in parts:
        unseen = [
            [
                0,
                study.cell.first_update,
                0,
                study.calm(study.cell.first_update) - g * study.cell.first_update,
            ]
        ]
        _, step, _, fixed = (part.cases if len(part.cases) else np.array(unseen)).T[..., None]
        cost = np.where(times >= step, fixed + g * times - calm, 0).mean(0)
        with np.errstate(invalid="ignore"):
            added += np.nan_to_num(np.minimum(part[:3], 1)[:, None] * cost, posinf=np.inf)
    added[1:] = np.sort(added[1:], axis=0)

    top = max(parts, key=lambda part: part.chance)
    update, step, reason = 0, 0, ""
    if len(top.cases):
        fates, steps, updates, _ = top.cases.T
        reason, step = FATES[np.bincount(fates.astype(int)).argmax()], int(np.median(steps))
        update = int(np.median(updates))
    where = f"mostly at update {update}, near step {step:,}, for the reason {reason!r}"
    stuck = sum(part.high for part in parts if part.stuck) > max(floor, chance / 2)
    if stuck:
        kind, chance, added[0] = "stuck", math.nan, math.nan
        note = (
            f"The search for rare aborts stalled or did not mix. It shows only that their chance "
            f"is under about {high:.1g}. Run more plain seeds, or use recover=True."
        )
    elif low == 0:
        kind, chance, added[0] = "bound", high, added[2]
        note = f"Aborts are rarer than the search went: their chance is under {high:.1g}."
    else:
        verb = "diverges, with no guard to stop it," if reason == "diverged" else "aborts"
        kind, note = "estimate", f"A seed {verb} with chance {chance:.2g}, {where}."
    if study.reach < study.horizon:
        note += f" The schedule is dense, so bad gains were looked for up to step {study.reach:,}."
    regret, *interval = added[:, -1].tolist()
    risk = Risk(
        float(chance),
        (float(low), float(high)),
        regret,
        tuple(interval),
        update,
        step,
        reason,
        kind,
        note,
        float(study.unstable),
    )
    return Assessment(risk, added, calm)


def is_assessable(plant: Plant, controller: Controller) -> bool:
    """Say whether the search for rare aborts covers this pair."""
    try:
        check_assessable(plant, controller)
    except InputError:
        return False
    return True


def check_assessable(plant: Plant, controller: Controller) -> None:
    """Refuse what the search for rare aborts does not cover."""
    preflight.check_plant(plant)
    preflight.check_gaussian(plant, "The risk of rare aborts", "Run more seeds instead.")
    if not getattr(controller, "stabilizing", True):
        raise InputError(
            "With stabilizing=False nothing aborts, and there is no risk to compute. Seeds that "
            "overflow count as infinite: read the quantiles, and peak_state."
        )


def assess(
    plant: Plant,
    controller: Controller,
    horizon: int,
    times: Any = None,
    *,
    seed: int = 0,
    negligible: float = 0.0,
    regret: bool = False,
    progress: bool = False,
) -> Assessment:
    """Find the risk, down to a chance that adds a `negligible` share to regret.

    Where nothing can abort, no seed is run, unless the `regret` is wanted.
    """
    check_assessable(plant, controller)
    settings = Settings(horizon, seed, [horizon] if times is None else times)
    cell = make_job(plant, controller, None, settings, 1024, quiet=True).cells[0]
    is_safe, zeros = (
        not (cell.abort_cost and cell.plan.update.any()),
        np.zeros((3, len(settings.times))),
    )
    if is_safe and not regret:
        return Assessment(_NONE, zeros, settings.times * np.nan)
    with progress_bar("searches", progress) as bar:
        monitor = Monitor(bar)
        try:
            study = _Study((plant, controller), cell, settings.seed, monitor)
            if is_safe:
                return Assessment(_NONE, zeros, study.calm(settings.times))
            base = float(study.calm(settings.horizon))
            floor = max(REACH, negligible * base / (cell.abort_cost * settings.horizon))
            counted = study.counted()
            parts = [study.by_noise(after_stalls=bool(counted))]
            parts += [counted] if counted else study.searched(max(floor, parts[0].chance / 10))
        finally:
            monitor.stop()
    return _sum_up(study, parts, floor)


def abort_risk(
    plant: Plant, controller: Controller, horizon: int, *, seed: int = 0, progress: bool = False
) -> Risk:
    """Estimate the chance of an abort, down to 1e-15, and the regret that it adds.

    An aborted seed pays J(K0) − J* at every later step, so at a long horizon aborts that no run
    shows can be most of the expected regret. `seed` picks the search's own noise.
    """
    preflight.check_pair(plant, controller)
    preflight.warn_of_units([(plant, controller)])
    risk = assess(plant, controller, horizon, seed=seed, progress=progress).risk
    if risk.kind == "stuck":
        warn(risk.note)
    return risk
