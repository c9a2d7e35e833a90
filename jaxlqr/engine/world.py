"""What stays fixed over a run, in the coordinates of its controller."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr.controllers.base import Controller, Fallback, Known
from jaxlqr.core.checks import Matrix
from jaxlqr.core.lanes import namespace
from jaxlqr.engine.leap import MIXING_TIMES
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.linalg.lyapunov import plain_on_host
from jaxlqr.linalg.squaring import tolerance
from jaxlqr.plants.laws import Law
from jaxlqr.plants.optimum import Optimum, optimum
from jaxlqr.plants.problem import Plant
from jaxlqr.plants.units import Units, given_units

DEFAULT_STEP_BUDGET = 10**7


class World(NamedTuple):
    """Its structure is the same for every plant and controller, so they share compiled programs."""

    A: Matrix
    B: Matrix
    root: Matrix  # the noise is this times a standard vector
    x1: Matrix
    known: Known
    best: Optimum
    units: Units
    fallback: Fallback
    step_budget: Any
    mixing_times: Any
    law: Law


def localise(controller: Controller, known: Known) -> tuple[Controller, Known, Units | None]:
    """Return a controller and what it knows in its own units, and those if they are not given."""
    if (units := controller.coordinates(known)) is None:
        return controller, known, None
    n = len(known.Q)
    inward = units.inward[:n, :n]
    covariance = inward @ known.covariance @ inward.T
    weights = units.weight(known.Q, slice(n)), units.weight(known.R, slice(n, None))
    return controller.converted(units), Known(*weights, (covariance + covariance.T) / 2), units


def fallback_of(controller: Controller, known: Known) -> Fallback:
    """Return a controller's fallback as arrays."""
    gain, exploration, recovers = controller.fallback(known)
    xp, dtype = namespace(known, gain, exploration), known.Q.dtype
    return Fallback(xp.asarray(gain, dtype), xp.asarray(exploration, dtype), np.asarray(recovers))


def make_world(
    plant: Plant,
    controller: Controller,
    step_budget: int = DEFAULT_STEP_BUDGET,
    mixing_times: float = MIXING_TIMES,
) -> tuple[World, Controller]:
    """Return the world and the controller of a run. NumPy values compile nothing."""
    xp, n, dtype = namespace(plant), plant.n, plant.A.dtype
    controller, known, units = localise(controller, Known(plant.Q, plant.R, plant.covariance))
    root = (
        xp.eye(n, dtype=dtype) if plant.noise_cov is None else covariance_root(plant.noise_cov)[0]
    )
    A, B, root = plant.A, plant.B, plant.sigma * root
    x1 = xp.zeros(n, dtype) if plant.x1 is None else plant.x1
    if units is None:
        units = given_units(n + plant.m, A)
    else:
        A, B = units.model(A, slice(n)), units.model(B, slice(n, None))
        root, x1 = units.inward[:n, :n] @ root, units.inward[:n, :n] @ x1
    limits = np.asarray(step_budget), np.asarray(mixing_times, dtype)
    fallback = fallback_of(controller, known)
    return World(
        A,
        B,
        root,
        x1,
        known,
        optimum(A, B, *known),
        units,
        fallback,
        *limits,
        Law(plant.noise, plant.noise_freedom),
    ), controller


def is_delicate(world: World) -> bool:
    """Say whether a loop near K0's or K*'s could need the solvers' second tier."""
    loops = (np.asarray(world.A + world.B @ K) for K in (world.fallback.gain, world.best.K))
    return any(plain_on_host(F, F).error > tolerance(F.dtype) / 1e4 for F in loops)


def rounded(tree: Any, dtype: Any) -> Any:
    """Return a NumPy pytree with its real and whole numbers in the precision of a run."""
    types = {"f": np.dtype(dtype), "i": np.dtype(f"i{np.dtype(dtype).itemsize}")}
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda a: a.astype(types.get(a.dtype.kind, a.dtype)), arrays)
