"""A seed in mid-run, and what is known of it at the end."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr._base.checks import Real
from jaxlqr._kernels.lanes import namespace
from jaxlqr.engines.scene import Stage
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
    revalued: Array  # what changes of the plant added to its xᵀPx
    luck: Array  # the seed's regret less its pseudo-regret, both over the reference's
    bound: Array  # on its ‖x‖²
    lost: Array


class Run(NamedTuple):
    """A seed before step t."""

    key: Array
    t: Array
    x: Array
    agent: Agent
    stopped: Array  # 0, or the Status that ended the run early
    regret: Array
    excess: Array  # the stretches' `excess`, and what changes of the plant added to xᵀPx
    leapt: Array  # steps
    peak: Array  # of ‖x‖², where it was stepped
    warmup_steps: Array
    warmup_regret: Array
    limited: Array | None  # steps with an input at its limit; None where there is no limit
    shadow: Shadow | None = None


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


def unless_stopped(stopped: Real, value: Real) -> Real:
    """Return the value, or inf if the seed diverged, or NaN if it stopped otherwise."""
    xp = namespace(stopped, value)
    lost = xp.where(stopped == Status.DIVERGED.value, jnp.inf, jnp.nan).astype(value.dtype)
    return xp.where(stopped == 0, value, lost)


def _with_ends(stage: Stage, run: Run, excess: Array, x: Array) -> Array:
    first = stage.first
    return excess + first.x1 @ first.best.P @ first.x1 - x @ stage.at(run.t - 1).best.P @ x


def pseudo_regret(stage: Stage, run: Run) -> Array:
    """Return the cost so far over J*, less its martingale."""
    return unless_stopped(run.stopped, _with_ends(stage, run, run.excess, run.x))


def regrets(stage: Stage, run: Run) -> dict[str, Array]:
    """Return regret and pseudo-regret so far: over the seed's shadow if it has one, or over J*."""
    pseudo = pseudo_regret(stage, run)
    if run.shadow is None:
        return {"regret": unless_stopped(run.stopped, run.regret), "pseudo_regret": pseudo}
    pseudo -= _with_ends(stage, run, run.shadow.revalued, run.shadow.x)
    realised = unless_stopped(run.stopped, pseudo + run.shadow.luck)
    return {"regret": realised, "pseudo_regret": pseudo}
