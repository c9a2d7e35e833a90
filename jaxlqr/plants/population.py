"""Many plants of one shape, so that each seed can have its own."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxlqr.core import checks
from jaxlqr.core.errors import InputError
from jaxlqr.linalg.modes import spectral_radius
from jaxlqr.linalg.riccati import dare
from jaxlqr.plants.optimum import checked_optimum, optimum
from jaxlqr.plants.problem import Plant

_TIMIDITY = 100
_DEAREST = 100  # tr P of a plant that is kept, over tr Q


@dataclasses.dataclass(frozen=True)
class Plants(Sequence[Plant]):
    """A sequence of plants. Its A, B, Q and R are theirs, stacked."""

    members: tuple[Plant, ...]

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: Any) -> Any:
        return Plants(self.members[index]) if isinstance(index, slice) else self.members[index]

    def __getattr__(self, name: str) -> Any:
        if name in ("n", "m"):
            return getattr(self.members[0], name)
        if name in ("A", "B", "Q", "R"):
            return np.stack([getattr(plant, name) for plant in self.members])
        raise AttributeError(name)


def _drawn(n: int, m: int, generator: np.random.Generator) -> Iterator[Plant]:
    for _ in range(1000):
        A, B = generator.normal(size=(n, n)), generator.normal(size=(n, m))
        plant = Plant(A * generator.uniform(0.5, 1.1) / spectral_radius(A), B, 1.0, 1.0)
        best = optimum(plant.A, plant.B, plant.Q, plant.R, plant.covariance)
        if best.ok and best.cost <= _DEAREST * n:
            yield plant
    raise InputError(f"Random plants of {n} states can hardly be steered by {m} inputs. Add some.")


def random(n: int, m: int, count: int, seed: int = 0) -> Plants:
    """Return random plants, for `simulate` to give each seed its own. Plant i depends on (seed, i).

    A is Gaussian, scaled to a spectral radius that is uniform in (0.5, 1.1). B is standard normal,
    and Q, R and the noise's covariance are I. One whose optimal cost exceeds 100n is drawn again.
    """
    n, m, count = checks.whole("n", n), checks.whole("m", m), checks.whole("count", count)
    checks.check_size("(A B)", (n, n + m))
    seed = checks.whole("seed", seed, low=0)
    return Plants(tuple(next(_drawn(n, m, np.random.default_rng([seed, i]))) for i in range(count)))


def timid_gain(plant: Plant | Plants) -> checks.Matrix:
    """Return the LQR gain for (Q, 100 R), with u = K x: a stabilizing but poor K0.

    It is computed from the true plant, so it is a set-up for experiments and no controller. For
    many plants, their gains are stacked.
    """
    if isinstance(plant, Plants):
        return np.stack([timid_gain(member) for member in plant])
    if checks.is_traced(plant):
        return dare(plant.A, plant.B, plant.Q, _TIMIDITY * plant.R).K
    return np.array(checked_optimum(plant.replace(R=_TIMIDITY * plant.R)).K)
