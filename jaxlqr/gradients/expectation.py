"""`expected_regret`, for JAX's own transformations.

Under `jit` or `vmap` it is traced whole. Under a bare `grad` the values are known, so the gradient
comes from the programs of `sensitivity`: they compile side by side, are kept, and use every core.
Only then can it have the jumps, whose search looks at its results as it goes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlqr._base import checks, devices, limits
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.types import SameTree, Tree, Vector
from jaxlqr._base.user_code import afresh, holds_user_code
from jaxlqr._kernels.lanes import is_wide
from jaxlqr.controllers import Controller
from jaxlqr.engines import noise
from jaxlqr.execution.workers import Workers
from jaxlqr.gradients import rarity
from jaxlqr.gradients.decisions import Decisions, decisions_of
from jaxlqr.gradients.jumps import find_jumps
from jaxlqr.gradients.samples import Mode, Regret
from jaxlqr.gradients.window import parameters_of
from jaxlqr.loop import preflight
from jaxlqr.loop.rollout import Prepared, mean_regret, prepare, undifferentiated
from jaxlqr.plants.table import Table
from jaxlqr.plants.world import World

_LEAST_BYTES = 40  # that a seed takes for each of the (n + m)² entries of its matrices
_NEEDS_VALUES = (
    "expected_regret(..., jumps=True) looks at its runs as it goes, so it cannot be under jit or "
    "vmap, and your own code cannot close over a value that is differentiated. Call a bare "
    "jax.grad, whose programs are compiled already, and make such a value an argument of its class."
)


def _place(pair: SameTree, values: dict[int, Any]) -> SameTree:
    leaves, tree = jax.tree.flatten(pair)
    return jax.tree.unflatten(tree, [values.get(k, leaf) for k, leaf in enumerate(leaves)])


def _warn_of_jumps(decisions: Decisions, differ: Any) -> None:
    """Warn if seeds decide differently. Where that is not known, warn if they may well."""
    names, hidden, _ = decisions
    if hidden or (names if checks.is_traced(differ) else differ):
        warn(
            f"Regret jumps where a decision flips (here {', '.join(names) or 'the guard'}). This "
            "gradient follows each seed's own branch, so it lacks the jumps and can even have the "
            "wrong sign. For the slope of expected regret use sensitivity, or "
            "expected_regret(..., jumps=True). jumps=False keeps this one, without the warning."
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _noticing(on_derivative: Callable[[Any], None], value: Array, flag: Array, _: Tree) -> Array:
    """Return the value. If it, or its cause, is differentiated, call a function with the flag."""
    return value


@_noticing.defjvp
def _notice(on_derivative: Callable[[Any], None], primals: Any, tangents: Any) -> Any:
    on_derivative(primals[1])
    return primals[0], tangents[0]


def _in_chunks(run: Prepared, seeds: int, words: Vector, jumps: bool | None) -> Array:
    def whole(pair: tuple[Table, Controller]) -> Array:
        return mean_regret(run.engine, seeds, *pair, run.plans, words)[0]

    mean = jax.custom_jvp(whole)

    def slope(primals: tuple[tuple[Table, Controller]], tangents: Tree) -> tuple[Array, Array]:
        changes = dict(enumerate(jax.tree.leaves(tangents)))
        changes = {k: change for k, change in changes.items() if type(change) is not SymbolicZero}
        pair = primals[0]
        leaves = jax.tree.leaves(pair)
        values = {k: leaves[k] for k in changes}
        if checks.is_traced(pair):
            return jax.jvp(lambda values: whole(_place(pair, values)), (values,), (changes,))
        pair, values = jax.tree.map(np.asarray, (pair, values))
        known = run._replace(table=pair[0], controller=pair[1])
        seed = preflight.check_seed(np.asarray(words))
        regret = Regret.of(_place, pair, known, seed, seeds, Workers())
        regret = regret._replace(size=min(regret.size, seeds), few=min(regret.few, seeds))
        (sample,) = regret.samples([values], range(seeds), Mode.GRADIENT)
        slopes = sample.gradients
        decisions = functools.partial(decisions_of, known.table.first, known.controller)
        if jumps is None:
            _warn_of_jumps(decisions(), (sample.branch != sample.branch[0]).any())
        elif jumps and np.isfinite(sample.regret).sum() > 1:
            declared = parameters_of(pair)
            parameters = {k: declared[k] for k in values}
            found = find_jumps(regret, values, parameters, range(seeds), sample, decisions())
            unbounded = {k: p for k, p in parameters.items() if not p.allowed.threshold}
            rarity.slack_of(sample, found, unbounded)
            slopes = {k: slopes[k] + terms for k, terms in found.terms().items()}
        with np.errstate(invalid="ignore"):
            value, slopes = jax.tree.map(lambda each: each.mean(0), (sample.regret, slopes))
        return jnp.asarray(value), _along(slopes, changes).astype(value.dtype)

    mean.defjvp(slope, symbolic_zeros=True)
    return mean((run.table, run.controller))


@jax.jit
def _along(slopes: dict[int, Array], changes: dict[int, Array]) -> Any:
    return sum(jnp.sum(slopes[k] * changes[k]) for k in changes)


def _key_words(seed: int | Array) -> Vector:
    """Return the two words of a key, or those of a whole number, which may be traced."""
    if not checks.is_traced(seed):
        return noise.seed_words(preflight.check_seed(seed))
    words = preflight.key_words(seed)
    if words is None:
        return jnp.stack([jnp.zeros((), jnp.uint32), jnp.asarray(seed).astype(jnp.uint32)])
    return words


def _refuse_jumps(_: Any = None) -> None:
    raise InputError(_NEEDS_VALUES)


@afresh
def expected_regret(
    plant: World,
    controller: Controller,
    horizon: int,
    seeds: int = 256,
    seed: int | Array = 0,
    method: str = "step",
    *,
    jumps: bool | None = None,
) -> Array:
    """Estimate expected regret at the horizon, in a function that `jit` and `grad` can transform.

    Args:
        plant: The true plant.
        controller: The controller.
        horizon: T, the number of steps. It is static.
        seeds: How many runs are averaged; 256. It is static.
        seed: Picks the noise: a whole number or a JAX key; 0.
        method: "step", the default, "leap" or "scan", as in `simulate`.
        jumps: With True, `jax.grad` gives the whole slope of expected regret, as `sensitivity`
            does, but not under `jit` or `vmap`. With False it gives this mean's own derivative,
            which lacks the jumps of decisions that flip. None, the default, is False with a
            warning where that may mislead.

    Returns:
        The mean pseudo-regret, a scalar. It is inf if a seed diverges, and NaN if one stalls or
        fails. Such a seed adds nothing to the gradient.

    Raises:
        InputError: If the plant cannot be stabilized, or the controller does not fit it. Traced
            values are not checked.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> slope = jax.grad(jaxlqr.expected_regret)(plant, learner, 300, seeds=32)
        >>> bool(slope.sigma > 0)  # more noise costs more
        True
    """
    jumps = None if jumps is None else checks.flag("jumps", jumps)
    devices.local()
    words = _key_words(seed)
    seeds = preflight.check_seeds("seeds", seeds, low=1 + bool(jumps))
    run = prepare(plant, controller, horizon, [horizon], method)
    pair = run.table, run.controller
    is_bare = checks.is_traced(pair) and not checks.is_traced(undifferentiated(pair), words)
    # A user's rule, hint or plant may close over other traced values.
    if is_bare and (jumps or not (holds_user_code(pair) or is_wide())):
        return _in_chunks(run, seeds, words, jumps)
    if not is_wide():
        limits.check_fits(
            seeds * _LEAST_BYTES * (plant.n + plant.m) ** 2,
            f"{seeds:,} seeds at once",
            "Ask for fewer, or use simulate or sensitivity, which run them in chunks.",
        )
    mean, differ = mean_regret(run.engine, seeds, *pair, run.plans, words)
    if jumps is False or not checks.is_traced(mean, pair):
        return mean
    decisions = decisions_of(run.table.first, run.controller)
    notice = _refuse_jumps if jumps else functools.partial(_warn_of_jumps, decisions)
    return _noticing(notice, mean, differ, jax.tree.leaves(pair))
