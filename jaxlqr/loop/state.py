"""A seed in mid-run, and what is known of it at the end."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.types import AnyArray, SameArray, UserTree
from jaxlqr._kernels.lanes import namespace
from jaxlqr.engines.environment import Environment
from jaxlqr.loop.agent import Agent


class Status(enum.IntEnum):
    """How a seed ended. From DIVERGED on, it stopped before the horizon.

    Attributes:
        OK: It ran to the horizon.
        ABORTED: The guard tripped, and K0 was played from then on.
        DIVERGED: The state outgrew the precision. Regret is inf from then on.
        STALLED: It could not leap, and would pass the step budget. Regret is NaN from then on.
        FAILED: The controller or the plant returned NaN, or the reference controller diverged.
            Regret is NaN.

    Example:
        >>> jaxlqr.Status(1).name
        'ABORTED'
    """

    OK = 0
    ABORTED = 1
    DIVERGED = 2
    STALLED = 3
    FAILED = 4


STATUSES = tuple(status.name.lower() for status in Status)


class Shadow(NamedTuple):
    """The reference controller beside a seed that leaps. See `shadow.py`."""

    x: Array
    pseudo_regret: Array  # over J*, which for the optimal gain is only `end_effect`
    luck: Array  # the seed's regret less its pseudo-regret, both over the reference's
    first_size: Array  # ‖x₁‖²
    bound: Array  # on its ‖x‖²
    lost: Array


class Run(NamedTuple):
    """A seed before step t."""

    key: AnyArray
    t: Array
    x: Array
    agent: Agent
    stopped: Array  # 0, or the Status that ended the run early
    regret: Array
    pseudo_regret: Array  # the cost so far over J*, less its martingale
    leapt: Array  # steps
    peak: Array  # of ‖x‖², where it was stepped
    warmup_steps: Array
    warmup_regret: Array
    limited: Array | None  # steps with an input at its limit; None where there is no limit
    shadow: Shadow | None = None
    branch: Array | None = None  # see `branch.py`

    def with_state(self, state: UserTree) -> "Run":
        """Return it with another state of its controller."""
        return self._replace(agent=self.agent._replace(state=state))


class Outcome(NamedTuple):
    """What is known of a seed at the horizon."""

    status: Array  # a Status
    abort_time: Array
    n_s: Array
    warmup_steps: Array  # played before the warm-up ended
    warmup_regret: Array  # the pseudo-regret of those steps
    leapt: Array  # the share of the steps played that were leapt
    abort_reason: Array  # an index into REASONS
    trips: Array
    peak_state: Array


def share_of_steps(run: Run, steps: Array) -> Array:
    """Return a count as a share of the steps played."""
    real = run.regret.dtype
    return steps.astype(real) / namespace(run).maximum(run.t - 1, 1).astype(real)


def outcome(run: Run) -> Outcome:
    """Return what is known of a seed that has ended. NumPy values stay in NumPy."""
    xp = namespace(run)
    agent = run.agent
    return Outcome(
        status=xp.where(run.stopped == 0, agent.abort_time > 0, run.stopped),
        abort_time=agent.abort_time,
        n_s=agent.n_s,
        warmup_steps=run.warmup_steps,
        warmup_regret=run.warmup_regret,
        leapt=share_of_steps(run, run.leapt),
        abort_reason=agent.reason * (agent.abort_time > 0),
        trips=agent.trips,
        peak_state=xp.sqrt(run.peak),
    )


def unless_stopped(stopped: AnyArray, value: SameArray) -> SameArray:
    """Return the value, or inf if the seed diverged, or NaN if it stopped otherwise."""
    xp = namespace(stopped, value)
    lost = xp.where(stopped == Status.DIVERGED.value, jnp.inf, jnp.nan).astype(value.dtype)
    return xp.where(stopped == 0, value, lost)


def error_at(env: Environment, x: Array, t: Array) -> Array:
    """Return a state's distance from the target of step t."""
    return x if env.forcing is None else x - env.forcing.at(t).target


def end_effect(env: Environment, first: Array, last: Array) -> Array:
    """Return what the ends of some steps add to their regret: the first xᵀPx, less the last."""
    return (first - last) @ env.best.P @ (first + last)


def costate_effect(env: Environment, error: Array, t: Array) -> Array | int:
    """Return what signals add to the cost to go from an error at step t, but for a constant."""
    return 0 if env.forcing is None else 2 * env.forcing.at(t).costate @ error


def regrets(run: Run) -> dict[str, Array]:
    """Return regret and pseudo-regret so far: over the seed's shadow if it has one, or over J*."""
    pseudo = run.pseudo_regret
    realised = run.regret
    if run.shadow is not None:
        pseudo = pseudo - run.shadow.pseudo_regret
        realised = pseudo + run.shadow.luck
    found = {"regret": realised, "pseudo_regret": pseudo}
    return {name: unless_stopped(run.stopped, value) for name, value in found.items()}
