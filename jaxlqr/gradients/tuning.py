"""`tune`: optimise expected regret over chosen parameters, with optax."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import optax

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import POSITIVE
from jaxlqr._base.record import Record
from jaxlqr._base.types import Real, Vector
from jaxlqr._base.user_code import afresh
from jaxlqr.controllers import Controller
from jaxlqr.execution.cluster import workers_for
from jaxlqr.execution.progress import Progress, progress_bar
from jaxlqr.gradients import aborts, rarity
from jaxlqr.gradients.landscape import Landscape, Point
from jaxlqr.gradients.objective import Values, make_objective
from jaxlqr.gradients.samples import Mode, Sample
from jaxlqr.loop import preflight
from jaxlqr.plants.physical import built
from jaxlqr.plants.problem import Plant
from jaxlqr.simulation import tails

_HALVINGS = 12  # of a step that leaves the valid problems, before tuning stops


class Estimate(Record, unpacks=2):
    """A mean over seeds."""

    mean: float
    stderr: float


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The tuned problem.

    Attributes:
        plant, controller: with the tuned values.
        start, values: the parameters before and after.
        before, after, change: regret's `mean` and `stderr` on fresh seeds. The change is paired.
        history: mean regret on the training seeds, at the start and after each step.
    """

    plant: Plant
    controller: Controller
    start: Values
    values: Values
    before: Estimate
    after: Estimate
    change: Estimate
    history: np.ndarray


def _mean(regret: Vector, has_error: bool) -> Estimate:
    mean, error = map(float, rarity.mean_and_error(regret))
    return Estimate(mean, error if has_error else math.nan)


def _descend(
    land: Landscape,
    free: Point,
    optimizer: optax.GradientTransformationExtraArgs,
    steps: int,
    bar: Progress,
) -> tuple[Point, list[float]]:
    """Return the best point seen, and the mean regret after each step."""
    sample = _sampled(land, free)
    history = list[float]()
    # So that a learning rate means the same on any plant.
    weight = land.sign / abs(sample.regret.mean())

    def loss(jumps: Values, free: Point) -> Real:
        """Only a line search calls this. Its slope has the jumps of the point where that starts."""
        if not land.objective.regret.workers.local:
            raise InputError(
                "This optimiser's line search runs all seeds in one program on this machine, so it "
                "cannot use a cluster. Choose one without, such as the default or adam."
            )
        values = land.values(free)
        moves = (jumps[name] * (v - jax.lax.stop_gradient(v)) for name, v in values.items())
        mean = land.objective.regret.mean(values, len(land.seeds))
        return weight * (mean + sum(move.sum() for move in moves))

    @jax.jit
    def propose(free: Point, state: Any, value: Real, along: Values, jumps: Values) -> Any:
        _, pull_back = jax.vjp(land.values, free)
        (gradient,) = pull_back({name: weight * (along[name] + jumps[name]) for name in along})
        extras = {"value": value, "grad": gradient, "value_fn": functools.partial(loss, jumps)}
        return optimizer.update(gradient, state, free, **extras)

    state = optimizer.init(free)
    best = free
    least = sample.regret.mean()
    for step in range(steps):
        bar(step, steps)
        along = {name: each.mean(0) for name, each in sample.gradients.items()}
        jumps = land.jumps(free, sample, draw=step)
        move, state = propose(free, state, weight * sample.regret.mean(), along, jumps)
        for halving in range(_HALVINGS):
            trial = land.project({name: free[name] + move[name] / 2**halving for name in free})
            found = land.sample(trial)
            if found:
                free = trial
                sample = found
                break
        else:
            warn(f"Tuning stopped after {step} steps: every further step left the valid problems.")
            break
        history.append(float(sample.regret.mean()))
        if land.sign * history[-1] < land.sign * least:
            best = free
            least = history[-1]
    bar(steps, steps)
    return best, history


def _sampled(land: Landscape, point: Point) -> Sample:
    sample = land.sample(point)
    if sample is None:
        raise InputError(
            "Some seeds have no finite regret at the start. Turn the guard on, or lengthen the "
            "warm-up."
        )
    return sample


def _warn_if_stuck(values: Values, slopes: Values, max_norm: float) -> None:
    """At an optimum on the norm's bound, the gradient is parallel to the parameter."""
    for name, value in values.items():
        slope = slopes[name]
        size = np.linalg.norm(value)
        is_on_the_bound = size > 0.999 * max_norm
        is_askew = abs(np.sum(slope * value)) < 0.99 * size * np.linalg.norm(slope)
        if is_on_the_bound and is_askew:
            warn(
                f"{name} ended on max_norm, but not at an optimum there. Take more steps, with an "
                "optimiser that scales all entries alike, such as the default or sgd."
            )


@afresh
def tune(
    plant: Plant | Callable[..., Plant],
    controller: Controller,
    parameters: Iterable[str] | str,
    horizon: int,
    seeds: int = 256,
    seed: int = 0,
    method: str = "step",
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 60,
    maximize: bool = False,
    max_norm: float | None = None,
    progress: bool = False,
    client: Any = None,
) -> Tuning:
    """Minimise, or maximise, mean regret on fixed seeds, and then measure it on new ones.

    It follows the whole gradient of `sensitivity`, with its jumps.
    A step that leaves K0 unstable, a weight indefinite or a seed diverged is halved until it does
    not. If seeds abort at the start, positive parameters are first scanned over a wide range. Where
    any aborted, the answer backs away from that edge, to where regret with its risk is least.

    Args:
        plant: The true plant, or a function of named physical parameters that returns one. Their
            values are its defaults, or those of a dict given as `parameters`.
        controller: The controller.
        parameters: Paths such as "plant.A" or "controller.hint.decay", or their unique endings.
        horizon: T, the number of steps.
        seeds: How many runs it is tuned on; 256.
        seed: Picks the noise: a whole number or a JAX key; 0.
        method: "step", the default, "leap" or "scan", as in `simulate`.
        optimizer: An optax optimiser. It sees regret relative to its first value, and positive
            parameters by their logarithm. The default is NovoGrad with a cosine decay.
        steps: The optimiser's steps; 60.
        maximize: Find the worst case; False.
        max_norm: A bound on each parameter's Frobenius norm; None.
        progress: Show a progress bar; False.
        client: A `distributed.Client` whose workers do the work; None. An optimiser with a line
            search, such as L-BFGS, cannot use one.

    Returns:
        A `Tuning`.

    Raises:
        InputError: If a parameter is unknown or has no gradient.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> tuned = jaxlqr.tune(plant, learner, "warmup_exploration", 300, 32, steps=3)
        >>> bool(tuned.change.mean < 0)
        True
    """
    count = preflight.check_seeds("seeds", seeds, low=2)
    steps = checks.whole("steps", steps)
    bound = math.inf if max_norm is None else float(POSITIVE.check("max_norm", max_norm))
    # NovoGrad scales a matrix's gradient as a whole. Adam scales each entry, and on a norm's
    # bound that comes to rest where the entries are equal in size, not at the optimum.
    default = optax.novograd(optax.cosine_decay_schedule(0.2, steps), b1=0.5)
    chosen = optax.with_extra_args_support(optimizer or default)
    with workers_for(client) as workers:
        objective = make_objective(
            plant, controller, parameters or (), horizon, count, seed, method, workers
        )
        with jax.enable_x64(True):
            land = Landscape(objective, range(count), bound, -1 if maximize else 1)
        return _tuned(land, chosen, steps, horizon, progress)


def _tuned(
    land: Landscape,
    optimizer: optax.GradientTransformationExtraArgs,
    steps: int,
    horizon: int,
    progress: bool,
) -> Tuning:
    objective = land.objective
    count = len(land.seeds)
    with jax.enable_x64(True), progress_bar("steps", progress) as bar:
        first = _sampled(land, land.start).regret.mean()
        start = land.cross_plateau(land.start) if land.tripped else land.start
        end, history = _descend(land, start, optimizer, steps, bar)
        if land.tripped and land.sign > 0:
            end = land.back_off(end, start, horizon)
        values = jax.device_get(land.values(end))
        sample = _sampled(land, end)
    jumps = objective.jumps(values, range(count), sample)
    slopes = {name: (sample.gradients[name] + each).mean(0) for name, each in jumps.terms().items()}
    _warn_if_stuck(values, slopes, land.max_norm)
    fresh = range(count, 5 * count)
    before, after = (objective.sample(v, fresh, Mode.REGRET) for v in (objective.values, values))
    has_error = not tails.is_heavy(built(objective.pair.plant))
    if not has_error:
        warn(tails.NO_INTERVAL)
    with np.errstate(invalid="ignore"):
        change = _mean(after.regret - before.regret, has_error)
    tuned = objective.rebuilt(values)
    risk = aborts.unseen_risk(objective, values, tuned, after, jumps.may_abort)
    rarity.slack_of(sample, jumps, objective.parameters, risk)
    aborts.risk_share(after, risk)
    return Tuning(
        plant=built(tuned.plant),
        controller=tuned.controller,
        start=objective.values,
        values=values,
        before=_mean(before.regret, has_error),
        after=_mean(after.regret, has_error),
        change=change,
        history=np.array([first, *history]),
    )
