"""Whether a hint meets the theorems' conditions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import checks, devices
from jaxlqr._base.errors import InputError
from jaxlqr._base.record import Record
from jaxlqr._base.user_code import afresh
from jaxlqr.controllers.contract.controller import columns
from jaxlqr.controllers.learning.hinted import Hinted
from jaxlqr.engines.hinting import Truth, ask_hint
from jaxlqr.hints import Query
from jaxlqr.loop.preflight import check_pair, check_plant
from jaxlqr.loop.setup import make_environment
from jaxlqr.plants.problem import Plant, as_numpy

_SLACK = 1 + 1e-9  # a hint that meets a condition exactly must not fail by rounding


class HintConditions(Record, unpacks=5):
    """Whether the conditions are `met`, and the `faults` if not.

    By epoch, `remainder` is 1 − γᵢ, `error` is ‖Eᵢ‖_F, and `allowed_error` is √((1 − γᵢ)/τᵢ).
    """

    met: bool
    faults: tuple[str, ...]
    remainder: np.ndarray
    error: np.ndarray
    allowed_error: np.ndarray


@afresh
def hint_conditions(plant: Plant, controller: Hinted, horizon: int) -> HintConditions:
    """Test 1−γ₁ ≤ 1/r², 1−γᵢ₊₁ ≤ (1−γᵢ)/r² and ‖Eᵢ‖²_F ≤ (1−γᵢ)/τᵢ, at every epoch.

    Any hint can be tested: E is its error when the estimate is exact, and 1 − γ its derivative
    along the estimate. Norms are in the controller's units. A random hint is tested on one draw for
    each epoch.

    Args:
        plant: The true plant.
        controller: `hint_b` or `hint_a`, on its own schedule.
        horizon: T, the number of steps.

    Returns:
        A `HintConditions`.

    Raises:
        InputError: If the theorems do not cover the controller.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> theory.hint_conditions(plant, learner.replace(hint=hints.geometric(0.5)), 1e6).met
        False
    """
    check_plant(plant)
    check_pair(plant, controller)
    if not isinstance(controller, Hinted) or controller.schedule is not None:
        raise InputError(
            "The theorems cover hint_b and hint_a, on their own schedule. Pass one of those."
        )
    horizon = checks.whole("horizon", horizon, high=2**63 - 1)
    times = controller.update_times(horizon).astype(float)
    env, local = make_environment(*as_numpy((plant, controller)))
    truth = np.hstack([env.A, env.B])[:, columns(controller.block, plant.n)]
    units = env.units if local.run_traits().natural_units else None
    source = Truth(env.A, env.B)
    hint = functools.partial(ask_hint, source, units, controller.hint, controller.block, key=None)

    def measure(epoch: Array, time: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.key(0), epoch.astype(int))
        exact = jnp.asarray(truth)
        query = Query(exact, exact, epoch, time, jnp.asarray(float(controller.warmup)), key)
        along = query._replace(key=jax.random.fold_in(key, 1)).direction()
        hinted, change = jax.jvp(
            lambda estimate: hint(query._replace(estimate=estimate)), (exact,), (along,)
        )
        return jnp.linalg.norm(change), jnp.linalg.norm(hinted - exact)

    devices.started()
    with jax.enable_x64(True):
        remainder, error = jax.device_get(
            jax.jit(jax.vmap(measure))(np.arange(1.0, len(times) + 1), times)
        )
    allowed = np.sqrt(remainder / times)
    most = np.r_[1, remainder][:-1] / controller.r**2
    rounding = np.finfo(float).eps * np.linalg.norm(truth)
    tests = ("1−γ", remainder, most, 0), ("‖E‖", error, allowed, rounding)
    faults = tuple(
        f"{name} is {value[i]:.3g} at epoch {i + 1}, above the {limit[i]:.3g} allowed"
        for name, value, limit, floor in tests
        for i in np.flatnonzero(~(value <= _SLACK * limit + floor))[:1]
    )
    return HintConditions(not faults, faults, remainder, error, allowed)
