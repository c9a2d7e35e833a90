"""One seed, step by step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxlqr._base import checks, devices
from jaxlqr._base.errors import InputError
from jaxlqr._base.user_code import afresh
from jaxlqr.controllers import Controller
from jaxlqr.controllers.contract.controller import REASONS
from jaxlqr.engines import noise
from jaxlqr.engines.environment import Environment
from jaxlqr.execution import chunk
from jaxlqr.execution.cell import Settings
from jaxlqr.loop import agent as agents
from jaxlqr.loop import preflight
from jaxlqr.loop.run import first_state
from jaxlqr.loop.state import STATUSES, Run
from jaxlqr.plants.outputs import response
from jaxlqr.plants.world import Signals, World
from jaxlqr.simulation.hidden import filter_errors
from jaxlqr.simulation.job import make_job

_MAX_NUMBERS = 10**8  # that are recorded, which take 800 MB


def _unless_stopped(run: Run, seen: dict[str, Any]) -> dict[str, Array]:
    return {name: jnp.where(run.stopped == 0, value, jnp.nan) for name, value in seen.items()}


def _last_step(env: Environment, run: Run) -> dict[str, Array]:
    policy = run.agent.policy
    units = env.units
    n = len(run.x)
    gain, model, _ = agents.judged(env.controller, run.agent)
    added = agents.probe(policy, run.key, run.t - 1)  # to gain·x
    seen = {
        "next": units.outward[:n, :n] @ run.x,
        "gain": units.gain(gain, back=True),
        "model": units.model(model, back=True),
    }
    if env.forcing and run.agent.feedforward:
        now = env.forcing.at(run.t - 1)
        added += run.agent.feedforward.input(now.target, now.feedforward) - policy.gain @ now.target
        seen |= {name: units.outward[:n, :n] @ getattr(now, name) for name in Signals._fields}
    seen["added"] = units.outward[n:, n:] @ added
    if run.agent.acting:
        seen["u"] = units.outward[n:, n:] @ run.agent.acting.u
    return _unless_stopped(run, seen)


def _last_output(env: Environment, run: Run) -> dict[str, Array]:
    policy, p = run.agent.policy, env.outputs
    shown = policy.gain.shape[1] - (len(policy.memory.state) if policy.memory else 0)
    added = agents.probe(policy, run.key, run.t - 1)
    if policy.memory:
        added += policy.gain[:, shown:] @ policy.memory.earlier
    model = agents.judged(env.controller, run.agent).model
    seen = {"next": run.x, "gain": policy.gain[:, :shown], "added": added}
    seen["response"] = jnp.asarray(response(model, p, 2 * (len(run.x) - p)))
    if run.agent.acting:
        seen["u"] = run.agent.acting.u
    return _unless_stopped(run, seen) | {"first": first_state(env, run.key)}


def _of_outputs(world: World, run: dict[str, np.ndarray], key: np.ndarray) -> dict[str, Any]:
    plant = world.output_plant
    assert plant is not None
    both = np.vstack([run["first"][0], run["next"][:-1]])
    y, estimate = np.split(both, [plant.p], axis=1)
    if "u" not in run:
        fed_back = np.einsum("tij,tj->ti", run["gain"], both[:, : run["gain"].shape[-1]])
        run["u"] = _by_step(world, "applied", fed_back + run["added"])
    return {
        "x": (("time", "state"), estimate + filter_errors(plant, key, len(y))),
        "y": (("time", "output"), y),
        "u": (("time", "input"), run["u"]),
        "x_hat": (("time", "state"), estimate),
        "response": (("time", "sample", "output", "input"), run["response"]),
    }


def _of_state(plant: World, run: dict[str, np.ndarray]) -> dict[str, Any]:
    x1 = plant.linear.x1
    x = np.vstack([np.zeros(plant.n) if x1 is None else x1, run["next"][:-1]])
    if "u" not in run:
        fed_back = np.einsum("tij,tj->ti", run["gain"], _by_step(plant, "measurement", x))
        run["u"] = _by_step(plant, "applied", fed_back + run["added"])
    variables = {
        "x": (("time", "state"), x),
        "u": (("time", "input"), run["u"]),
        "K": (("time", "input", "state"), run["gain"]),
        "A": (("time", "next_state", "state"), run["model"][..., : plant.n]),
        "B": (("time", "next_state", "input"), run["model"][..., plant.n :]),
    }
    return variables | {
        name: (("time", "state"), run[name]) for name in Signals._fields if name in run
    }


def _by_step(world: World, method: str, values: np.ndarray) -> np.ndarray:
    """Pass each step's vector through a method of the world that holds then."""
    if world.is_linear:
        return values
    starts = np.r_[1, world.changes(len(values))]
    parts = zip(starts.tolist(), np.split(values, starts[1:] - 1), strict=True)
    with jax.enable_x64(True):
        return np.concatenate(
            [jax.vmap(getattr(world.at(t), method))(jnp.asarray(part)) for t, part in parts]
        )


@afresh
def trajectory(
    plant: World, controller: Controller, horizon: int, seed: int = 0, index: int = 0
) -> xr.Dataset:
    """Return the state, the input, the gain and the model at every step of one run.

    Args:
        plant: The true plant.
        controller: The controller.
        horizon: T, the number of steps.
        seed: Picks the noise: a whole number or a JAX key; 0.
        index: Which seed of `simulate(..., seed=seed)` it is; 0.

    Returns:
        An `xarray.Dataset` with `x`, `u`, `K`, `A` and `B` by step. `u` is the input that acted.
        The hint given at an update is the model's B, or A, at that step. A plant with signals
        adds `load` and `target`. A `Stepwise` law has NaN for what its `gain_and_model` leaves out.
        An `OutputPlant` has `x`, `y` and `u`, the true Kalman filter's `x_hat`, and the first 2n
        samples of the model's impulse `response`.

    Raises:
        InputError: If the run is too long to keep, or the controller does not fit the plant.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> jaxlqr.trajectory(plant, learner, 500).K.shape
        (500, 1, 1)
    """
    horizon = checks.whole("horizon", horizon)
    preflight.check_any_plant(plant)
    devices.local()
    if horizon * (plant.n + plant.m + 2) ** 2 > _MAX_NUMBERS:
        raise InputError(f"A trajectory of {horizon:.3g} steps is too large to keep. Use simulate.")
    times = np.arange(1, horizon + 1)
    cell = make_job(plant, controller, None, Settings(horizon, seed, times)).cells[0]
    index = preflight.check_index(index)
    probe = _last_output if plant.output_plant else _last_step
    (found,) = chunk.compute([cell], index, 1, 1, probe=probe)
    run = {name: values[0] for name, values in found.items()}
    key = noise.seed_keys(cell.settings.seed, np.array([index]))[0]
    variables = _of_outputs(plant, run, key) if plant.output_plant else _of_state(plant, run)
    outcome = {
        "status": STATUSES[run["status"]],
        "abort_time": run["abort_time"],
        "abort_reason": REASONS[run["abort_reason"]],
        "trips": run["trips"],
        "n_s": run["n_s"],
    }
    return xr.Dataset(variables | outcome, {"time": times})
