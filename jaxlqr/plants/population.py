"""Many plants of one shape, so that each seed can have its own."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlqr._base import checks, limits
from jaxlqr._base.errors import InputError
from jaxlqr.linalg.modes import spectral_radius
from jaxlqr.linalg.riccati import dare
from jaxlqr.plants.compensator import lqg_compensator
from jaxlqr.plants.optimum import checked_optimum, optimum
from jaxlqr.plants.outputs import OutputPlant
from jaxlqr.plants.problem import Plant
from jaxlqr.plants.world import World, check_world

_TIMIDITY = 100  # how many times dearer the timid gain takes input to be
_PLANT_BYTES = 1000  # that Python takes for one, besides its numbers
_DEAREST = 100  # tr P of a plant that is kept, over tr Q


@dataclasses.dataclass(frozen=True)
class Plants(Sequence[Plant]):
    """Plants of one shape. `simulate` runs each seed on its own. Its A, B, Q and R are theirs,
    stacked.

    Args:
        members: A tuple of `Plant`, or of `OutputPlant`.

    Raises:
        InputError: If a member saturates, is nonlinear or changes.

    Example:
        >>> len(plants.Plants((jaxlqr.Plant(0.9, 1, 1, 1), jaxlqr.Plant(0.8, 1, 1, 1))))
        2
    """

    members: tuple[Any, ...]

    def __post_init__(self) -> None:
        for member in self.members:
            check_world(member)
            if not isinstance(member, Plant | OutputPlant):
                raise InputError(
                    "Plants holds only linear plants that do not change, but one member is "
                    f"{type(member).__name__}. Simulate each such plant by itself, or sweep its "
                    "numbers."
                )
        if len({member.output_plant and member.n_measured for member in self.members}) > 1:
            raise InputError("The plants differ in what is measured. Run each kind by itself.")

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: Any) -> Any:
        return Plants(self.members[index]) if isinstance(index, slice) else self.members[index]

    @property
    def linear(self) -> Plant:
        """The first plant, as a linear one."""
        return self.members[0].linear

    def __getattr__(self, name: str) -> Any:
        if name in ("n", "m", "p", "n_measured", "output_plant"):
            return getattr(self.members[0], name)
        if name in ("A", "B", "C", "Q", "R"):
            return np.stack([getattr(plant, name) for plant in self.members])
        raise AttributeError(name)


def _drawn(n: int, m: int, generator: np.random.Generator) -> Iterator[Plant]:
    for _ in range(1000):
        A = generator.normal(size=(n, n))
        B = generator.normal(size=(n, m))
        plant = Plant(A * generator.uniform(0.5, 1.1) / spectral_radius(A), B, 1.0, 1.0)
        best = optimum(plant.A, plant.B, plant.Q, plant.R, plant.covariance)
        if best.ok and best.cost <= _DEAREST * n:
            yield plant
    raise InputError(f"Random plants of {n} states can hardly be steered by {m} inputs. Add some.")


def random(n: int, m: int, count: int, seed: int = 0) -> Plants:
    """Return random plants, for `simulate` to give each seed its own.

    A is Gaussian, scaled to a spectral radius that is uniform in (0.5, 1.1). B is standard normal,
    and Q, R and the noise's covariance are I. One whose optimal cost exceeds 100n is drawn again.

    Args:
        n: The number of states.
        m: The number of inputs.
        count: The number of plants.
        seed: Plant i depends on this and on i alone; 0.

    Returns:
        A `Plants`.

    Raises:
        InputError: If such plants can hardly be steered by so few inputs.

    Example:
        >>> plants.random(3, 2, count=10).B.shape
        (10, 3, 2)
    """
    n = checks.whole("n", n)
    m = checks.whole("m", m)
    count = checks.whole("count", count)
    checks.check_size("(A B)", (n, n + m))
    limits.check_fits(
        count * (_PLANT_BYTES + 16 * (n + m) ** 2), f"{count:,} plants", "Ask for fewer."
    )
    seed = checks.whole("seed", seed, low=0)
    return Plants(tuple(next(_drawn(n, m, np.random.default_rng([seed, i]))) for i in range(count)))


def timid_gain(plant: World | Plants) -> Any:
    """Return a cautious stabilizing gain to start a learner from: the LQR gain for (Q, 100 R).

    Args:
        plant: The true plant, or many. A real learner could not see it, so this is for experiments.

    Returns:
        K0, of shape (m, n), with u = K0 x. For an `OutputPlant` it is a `Compensator`, the LQG
        controller of those weights. For many plants these are stacked.

    Raises:
        InputError: If no gain stabilizes the plant.

    Example:
        >>> plants.timid_gain(plants.load("laplacian")).shape
        (3, 3)
    """
    if isinstance(plant, Plants):
        return jax.tree.map(lambda *each: np.stack(each), *map(timid_gain, plant))
    check_world(plant)
    if measured := plant.output_plant:
        return lqg_compensator(measured.replace(R=_TIMIDITY * measured.R))
    plant = plant.linear
    if checks.is_traced(plant):
        return dare(plant.A, plant.B, plant.Q, _TIMIDITY * plant.R, plant.S).K
    return np.array(checked_optimum(plant.replace(R=_TIMIDITY * plant.R)).K)
