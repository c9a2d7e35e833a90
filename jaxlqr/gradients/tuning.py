"""`tune`: optimise expected regret over chosen parameters, with optax."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxlqr.controllers import Controller
from jaxlqr.core import checks
from jaxlqr.core.errors import InputError, warn
from jaxlqr.core.node import POSITIVE
from jaxlqr.engine import preflight
from jaxlqr.gradients.objective import (
    Objective,
    Sample,
    Values,
    allowed_range,
    make_objective,
    run_seeds,
)
from jaxlqr.gradients.sensitivity import branching_share, mean_and_error, weigh_risk
from jaxlqr.plants.physical import Physical, built
from jaxlqr.plants.problem import Plant
from jaxlqr.runner.progress import progress_bar

_HALVINGS = 12
_SHIFTS = np.arange(-20, 21) * math.log(2)


class Estimate(NamedTuple):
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


class _Chart(NamedTuple):
    """A parameter's free coordinate: its logarithm if it is positive, or else itself, scaled."""

    scale: float
    logarithmic: bool
    low: float
    high: float
    max_norm: float

    def value(self, free: Any) -> Any:
        return self.scale * (jnp.exp(free) if self.logarithmic else free)

    def project(self, free: Any) -> np.ndarray:
        """Return the free coordinate of the nearest value that is allowed."""
        value = np.clip(self.value(free), self.low, self.high)
        return self.free(value * min(1, self.max_norm / (np.linalg.norm(value) or 1e-300)))

    def free(self, value: Any) -> np.ndarray:
        return np.asarray(np.log(value / self.scale) if self.logarithmic else value / self.scale)


def _chart(objective: Objective, name: str, max_norm: float) -> _Chart:
    value, (low, high, _, _) = objective.values[name], allowed_range(objective.pair, name)
    size = float(np.abs(value).max())
    if isinstance(objective.pair.plant, Physical) and name.startswith("plant.") and value.min() > 0:
        low = 0  # a mass stays positive
    if low == 0 and size > 0:
        return _Chart(size, True, low, high, max_norm)
    return _Chart(max_norm if max_norm < math.inf else size or 1.0, False, low, high, max_norm)


def _mean(sample: Sample) -> Estimate:
    return Estimate(*map(float, mean_and_error(sample.regret)))


def _try(objective: Objective, values: Values, seeds: range) -> Sample | None:
    """Return the gradients at a point, or None if it is not a valid problem with finite regret."""
    try:
        objective.rebuilt(values)
    except InputError:
        return None
    sample = objective.sample(values, seeds, differentiate=True)
    return (
        sample
        if all(np.isfinite(a).all() for a in (sample.regret, *sample.gradients.values()))
        else None
    )


def _cross_plateau(
    objective: Objective, charts: dict[str, _Chart], free: Any, seeds: range, sign: int
) -> Any:
    """Scan each positive parameter over twelve decades, which needs no gradient.

    A gradient does not see a seed stop aborting, so where many abort it can be flat or point the
    wrong way. A point counts with its neighbours, which keeps the choice away from a cliff.
    """

    def regret(point: Any) -> float:
        found = _try(
            objective, {k: np.asarray(c.value(point[k])) for k, c in charts.items()}, seeds
        )
        return math.inf if found is None else sign * found.regret.mean()

    for name in (name for name, chart in charts.items() if chart.logarithmic):
        points = [free | {name: charts[name].project(free[name] + shift)} for shift in _SHIFTS]
        regrets = np.pad([regret(point) for point in points], 1, mode="edge")
        worst = np.maximum.reduce([regrets[:-2], regrets[1:-1], regrets[2:]])
        if regrets[worst.argmin() + 1] < regrets[len(_SHIFTS) // 2 + 1]:
            free = points[worst.argmin()]
    return free


def _search(
    objective: Objective,
    charts: dict[str, _Chart],
    optimizer: Any,
    steps: int,
    seeds: range,
    sign: int,
    bar: Any,
) -> tuple[Values, Sample, list[float]]:
    """Return the best values seen, their sample, and the mean regret at each step."""

    def to_values(free: Any) -> Any:
        return {name: chart.value(free[name]) for name, chart in charts.items()}

    free = {
        name: chart.project(chart.free(objective.values[name])) for name, chart in charts.items()
    }
    sample = _try(objective, jax.device_get(to_values(free)), seeds)
    if sample is None:
        raise InputError(
            "Some seeds have no finite regret at the start. Turn the guard on, or lengthen the "
            "warm-up."
        )
    history = [sample.regret.mean()]
    if sample.outcome.trips.any():
        free = _cross_plateau(objective, charts, free, seeds, sign)
        sample = _try(objective, jax.device_get(to_values(free)), seeds) or sample
    weight = sign / abs(sample.regret.mean())  # so that a learning rate means the same on any plant

    def loss(free: Any) -> Any:
        """Only an optimiser with a line search calls this."""
        pair, plan, seed = objective.fixed
        values = to_values(free)
        regrets, *_ = run_seeds(objective.engine, len(seeds), False, values, pair, plan, seed, 0)
        return weight * regrets.mean()

    @jax.jit
    def propose(free: Any, state: Any, value: Any, slopes: Any) -> Any:
        (gradient,) = jax.vjp(to_values, free)[1](slopes)
        return optimizer.update(gradient, state, free, value=value, grad=gradient, value_fn=loss)

    state, best = optimizer.init(free), (free, sample)
    for step in range(steps):
        bar(step, steps)
        slopes = {name: weight * each.mean(0) for name, each in sample.gradients.items()}
        move, state = propose(free, state, weight * sample.regret.mean(), slopes)
        for halving in range(_HALVINGS):
            trial = {
                name: chart.project(free[name] + move[name] / 2**halving)
                for name, chart in charts.items()
            }
            if found := _try(objective, jax.device_get(to_values(trial)), seeds):
                free, sample = trial, found
                break
        else:
            warn(f"Tuning stopped after {step} steps: every further step left the valid problems.")
            break
        history.append(sample.regret.mean())
        if sign * history[-1] < sign * best[1].regret.mean():
            best = free, sample
    bar(steps, steps)
    return jax.device_get(to_values(best[0])), best[1], history


def _warn_if_stuck(values: Values, sample: Sample, max_norm: float) -> None:
    """At an optimum on the norm's bound, the gradient is parallel to the parameter."""
    for name, value in values.items():
        slope, size = sample.gradients[name].mean(0), np.linalg.norm(value)
        if size > 0.999 * max_norm and abs(np.sum(slope * value)) < (
            0.99 * size * np.linalg.norm(slope)
        ):
            warn(
                f"{name} ended on max_norm, but not at an optimum there. Take more steps, with an "
                "optimiser that scales all entries alike, such as the default or sgd."
            )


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
) -> Tuning:
    """Minimise, or maximise, mean regret on fixed seeds; then measure on new ones.

    `parameters` are named as in `sensitivity`. The optimiser sees regret relative to its first
    value, and positive parameters by their logarithm; the default is NovoGrad, cosine-decayed.
    Ranges are kept, and so is `max_norm`, a bound on each parameter's Frobenius norm. A step that
    leaves K0 unstable, a weight indefinite or a seed diverged is halved until it does not.
    If seeds abort at the start, positive parameters are first scanned over a wide range.
    """
    count, steps = preflight.check_seeds("seeds", seeds, low=2), checks.whole("steps", steps)
    bound = math.inf if max_norm is None else POSITIVE.check("max_norm", max_norm)
    objective = make_objective(plant, controller, parameters or (), horizon, count, seed, method)
    charts = {name: _chart(objective, name, bound) for name in objective.values}
    # NovoGrad scales a matrix's gradient as a whole. Adam scales each entry, and on a norm's
    # bound that comes to rest where the entries are equal in size, not at the optimum.
    default = optax.novograd(optax.cosine_decay_schedule(0.2, steps), b1=0.5)
    chosen = optax.with_extra_args_support(optimizer or default)
    with jax.enable_x64(True), progress_bar("steps", progress) as bar:
        values, sample, history = _search(
            objective, charts, chosen, steps, range(count), -1 if maximize else 1, bar
        )
    branching_share(sample)
    _warn_if_stuck(values, sample, bound)
    before, after = (
        objective.sample(v, range(count, 5 * count), differentiate=False)
        for v in (objective.values, values)
    )
    with np.errstate(invalid="ignore"):
        change = _mean(after._replace(regret=after.regret - before.regret))
    tuned = objective.rebuilt(values)
    weigh_risk(built(tuned.plant), tuned.controller, horizon, after)
    return Tuning(
        built(tuned.plant),
        tuned.controller,
        objective.values,
        values,
        _mean(before),
        _mean(after),
        change,
        np.array(history),
    )
