"""Regret where no formula gives the optimal cost: the cost over a reference controller's.

The reference plays the Riccati gain of the linear model that holds at each step, with the optimal
feedforward for any signals, in the same world and on the same noise. Both runs count their cost
over that model's J*, and the two are subtracted. Under the leap, the reference is no run of its
own, but a seed's shadow.
"""

import math

import numpy as np
from jax import Array

from jaxlqr._kernels.lanes import namespace
from jaxlqr.controllers.baselines import LOST, Reference
from jaxlqr.loop.probes import Records
from jaxlqr.loop.state import Status
from jaxlqr.plants.table import Table

_REGRETS = "regret", "pseudo_regret"
_NEVER = 1e-15  # a chance in one step


def reference_for(table: Table) -> Reference:
    """Return the reference controller of a world."""
    world = table.first
    x1 = world.linear.x1
    size = 0.0 if x1 is None else x1 @ x1
    # One draw of Student's noise passes c times its variance with a chance of about c^(−ν/2).
    freedom = world.linear.noise_freedom
    factor = LOST if freedom is None else max(LOST, _NEVER ** (-2 / freedom))
    if signals := table.steady or table.moving:
        with np.errstate(over="ignore"):
            size += sum((part**2).sum(-1).max() for part in signals)
        factor = math.inf if world.is_linear else factor  # a stable linear loop cannot be lost
    return Reference(first_size=size, lost_factor=factor)


def against_reference(
    records: Records, status: Array, theirs: Records, is_lost: Array
) -> tuple[Records, Array]:
    """Return a run's records and status, with the reference's cost taken off its regrets.

    A reference that was lost at any time had been running away for long before. So that seed has
    no regret at any checkpoint, and counts as failed. A shadow leaves no records of its own.
    """
    xp = namespace(records, theirs)
    costs = {name: xp.nan_to_num(theirs[name]) if name in theirs else 0 for name in _REGRETS}
    relative = {
        name: xp.where(is_lost[..., None], xp.nan, records[name] - costs[name])
        for name in _REGRETS
        if name in records
    }
    return records | relative, xp.where(is_lost, Status.FAILED.value, status).astype(status.dtype)
