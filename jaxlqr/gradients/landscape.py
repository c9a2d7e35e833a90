"""The regret that `tune` descends, in free coordinates, and ways round the cliffs of aborts.

A gradient sees only the seeds that are about to start or stop aborting. So where all abort it can
be flat, and where none does it can lead to the very edge.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr._base.errors import InputError
from jaxlqr._base.types import Matrix, Real
from jaxlqr.gradients.objective import Objective, Values, allowed_range
from jaxlqr.gradients.samples import Mode, Sample
from jaxlqr.plants.physical import Physical, built
from jaxlqr.rare_events.risk import assess, is_assessable

Point = dict[str, Matrix]  # each parameter's free coordinate

_SHIFTS = np.arange(-20, 21) * math.log(2)  # factors of two, over twelve decades
_RETREATS = 0, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1  # shares of the way back to the start
_NEGLIGIBLE = 0.02  # of the mean regret


class _Chart:
    """A parameter's free coordinate: its logarithm if it is positive, or else itself, scaled."""

    def __init__(self, objective: Objective, name: str, max_norm: float) -> None:
        value = objective.values[name]
        allowed = allowed_range(objective.pair, name)
        is_physical = isinstance(objective.pair.plant, Physical) and name.startswith("plant.")
        self.low = 0 if is_physical and value.min() > 0 else allowed.low  # a mass stays positive
        self.high = allowed.high
        self.max_norm = max_norm
        size = float(np.abs(value).max())
        self.logarithmic = self.low == 0 and size > 0
        self.scale = (size or 1.0) if self.logarithmic or max_norm == math.inf else max_norm

    def value(self, free: Matrix) -> Matrix:
        return self.scale * (jnp.exp(free) if self.logarithmic else free)

    def project(self, free: Matrix) -> np.ndarray:
        """Return the free coordinate of the nearest value that is allowed."""
        value = np.clip(self.value(free), self.low, self.high)
        return self.free(value * min(1, self.max_norm / (np.linalg.norm(value) or 1e-300)))

    def free(self, value: Matrix) -> np.ndarray:
        return np.asarray(np.log(value / self.scale) if self.logarithmic else value / self.scale)


class Landscape:
    """Mean regret on the training seeds, over points that map names to free coordinates."""

    def __init__(self, objective: Objective, seeds: range, max_norm: float, sign: int) -> None:
        self.objective = objective
        self.seeds = seeds
        self.sign = sign
        self.max_norm = max_norm
        self.charts = {name: _Chart(objective, name, max_norm) for name in objective.values}
        self.start = self.project({k: c.free(objective.values[k]) for k, c in self.charts.items()})
        self.tripped = False  # some seed did, at some point that was tried

    def values(self, point: Point) -> dict[str, Matrix]:
        """Return the parameters at a point."""
        return {name: chart.value(point[name]) for name, chart in self.charts.items()}

    def project(self, point: Point) -> Point:
        """Return the nearest point that is allowed."""
        return {name: chart.project(point[name]) for name, chart in self.charts.items()}

    def sample(self, point: Point) -> Sample | None:
        """Return the gradients, or None if this is not a valid problem with finite regret."""
        values = jax.device_get(self.values(point))
        try:
            self.objective.rebuilt(values)
        except InputError:
            return None
        found = self.objective.sample(values, self.seeds, Mode.GRADIENT)
        self.tripped |= bool(found.outcome.trips.any())
        is_finite = all(np.isfinite(a).all() for a in (found.regret, *found.gradients.values()))
        return found if is_finite else None

    def jumps(self, point: Point, sample: Sample, draw: int) -> Values:
        """Return the part of the mean's slope that the sample's gradients lack."""
        found = self.objective.jumps(jax.device_get(self.values(point)), self.seeds, sample, draw)
        return {name: terms.mean(0) for name, terms in found.terms().items()}

    def cross_plateau(self, point: Point) -> Point:
        """Scan each positive parameter over twelve decades. A point counts with its neighbours."""

        def regret(point: Point) -> Real:
            found = self.sample(point)
            return math.inf if found is None else self.sign * found.regret.mean()

        for name in (name for name, chart in self.charts.items() if chart.logarithmic):
            points = [self.project(point | {name: point[name] + shift}) for shift in _SHIFTS]
            regrets = np.pad([regret(point) for point in points], 1, mode="edge")
            worst = np.maximum.reduce([regrets[:-2], regrets[1:-1], regrets[2:]])
            if regrets[worst.argmin() + 1] < regrets[len(_SHIFTS) // 2 + 1]:
                point = points[worst.argmin()]
        return point

    def back_off(self, end: Point, start: Point, horizon: int) -> Point:
        """Return the point on the way back to the start with the least regret, risk included."""
        best = end
        least: Real = math.inf
        for share in _RETREATS:
            point = {name: end[name] + share * (start[name] - end[name]) for name in end}
            found = self.sample(point)
            if found is None:
                continue
            pair = self.objective.rebuilt(jax.device_get(self.values(point)))
            calm = found.regret[found.outcome.abort_time == 0]
            plant = built(pair.plant)
            if not (len(calm) and is_assessable(plant, pair.controller)):
                break
            workers = self.objective.regret.workers
            risk = assess(
                plant, pair.controller, horizon, workers=workers, negligible=_NEGLIGIBLE
            ).risk
            total = calm.mean() + risk.regret
            if total < least:
                best = point
                least = total
            if risk.regret <= _NEGLIGIBLE * abs(calm.mean()) or calm.mean() > least:
                break
        return best
