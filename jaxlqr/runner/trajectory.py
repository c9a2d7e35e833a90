"""One seed, step by step."""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxlqr.controllers import Controller
from jaxlqr.controllers.base import REASONS
from jaxlqr.core import checks
from jaxlqr.core.errors import InputError
from jaxlqr.engine import agent as agents
from jaxlqr.engine.advance import Run
from jaxlqr.engine.world import World
from jaxlqr.plants.problem import Plant
from jaxlqr.runner import chunk
from jaxlqr.runner.job import Settings, make_job
from jaxlqr.runner.tally import STATUSES

_MAX_NUMBERS = 10**8


def _last_step(world: World, run: Run) -> dict[str, Array]:
    policy = run.agent.policy
    units, n = world.units, len(run.x)
    seen = {
        "next": units.outward[:n, :n] @ run.x,
        "gain": units.gain(policy.gain, back=True),
        "model": units.model(policy.model, back=True),
        "probe": units.outward[n:, n:] @ agents.probe(policy, run.key, run.t - 1),
    }
    return {name: jnp.where(run.stopped == 0, value, jnp.nan) for name, value in seen.items()}


def trajectory(
    plant: Plant, controller: Controller, horizon: int, seed: int = 0, index: int = 0
) -> xr.Dataset:
    """Return the state x, input u, gain K and model (A, B) at every step of one run.

    It is run `index` of `simulate(..., seed=seed)`. The hint given at an update is the model's
    B, or A, at that step.
    """
    horizon = checks.whole("horizon", horizon)
    if isinstance(plant, Plant) and horizon * (plant.n + plant.m + 2) ** 2 > _MAX_NUMBERS:
        raise InputError(f"A trajectory of {horizon:.3g} steps is too large to keep. Use simulate.")
    times = np.arange(1, horizon + 1)
    cell = make_job(plant, controller, None, Settings(horizon, seed, times)).cells[0]
    (found,) = chunk.compute([cell], checks.whole("index", index, low=0), 1, 1, probe=_last_step)
    run = {name: values[0] for name, values in found.items()}
    x = np.vstack([np.zeros(plant.n) if plant.x1 is None else plant.x1, run["next"][:-1]])
    variables = {
        "x": (("time", "state"), x),
        "u": (("time", "input"), np.einsum("tij,tj->ti", run["gain"], x) + run["probe"]),
        "K": (("time", "input", "state"), run["gain"]),
        "A": (("time", "next_state", "state"), run["model"][..., : plant.n]),
        "B": (("time", "next_state", "input"), run["model"][..., plant.n :]),
    }
    outcome = {
        "status": STATUSES[run["status"]],
        "abort_time": run["abort_time"],
        "abort_reason": REASONS[run["abort_reason"]],
        "trips": run["trips"],
        "n_s": run["n_s"],
    }
    return xr.Dataset(variables | outcome, {"time": times})
