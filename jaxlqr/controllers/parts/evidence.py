"""Whether the data justify a new gain: it is tried on models drawn from the fit's uncertainty.

The draws are Θ̂ + Σw^½ Z W^−½ with Z standard normal, so B is in doubt as much as A.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.types import Flag, Matrix, Real
from jaxlqr._kernels.generator import normal
from jaxlqr._kernels.lanes import repeat_while, traced_once
from jaxlqr.controllers.contract.controller import View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit, lift
from jaxlqr.linalg.factor import covariance_root
from jaxlqr.linalg.lyapunov import series

_BATCH = 8  # draws at a time, which bounds the memory of a large plant
_BATCHES = 6
_WIDENING = 1.5  # of the draws, which makes so few of them reach as far as hundreds would
# A fit takes a mode that has not mixed within its data for more stable than it is, by a few parts
# in its number of steps. So a drawn loop must mix so many times within those steps.
_LEAST_MIXING = 5.0
_TAIL = 6.0  # ‖Z‖₂ exceeds 2√n by this with a chance of 1e-8


class Evidence(NamedTuple):
    """What the draws say of a new gain."""

    stabilizes: Array  # every draw
    is_cheaper: Array  # than the gain in force, in the median draw


class _Count(NamedTuple):
    batch: Array
    undecided: Array
    stabilizes: Array
    wins: Array


def running_cost(model: Array, known: Known, gain: Array, margin: Real = 0.0) -> Array:
    """Return a gain's cost for a step on a model, or inf unless 1 − ρ exceeds the margin."""
    loop = model @ lift(gain)[:, : len(model)]
    value = series(loop.T, known.under(gain), careful=False)
    return jnp.where(value.ok & (value.gap >= margin), jnp.sum(value.X * known.covariance), jnp.inf)


def _is_beyond_doubt(fit: Fit, root: Matrix, gain: Array, margin: Array) -> Array:
    """Say whether no draw could lack the margin, so that none need be made.

    With Σ = FΣFᵀ + I, the loop F shrinks the norm of Σ⁻¹ by 1/(2 tr Σ) a step or more.
    """
    n = len(fit.model)
    to_z = lift(gain)[:, :n]
    states = series(fit.model @ to_z, jnp.eye(n, dtype=gain.dtype), careful=False)
    doubt = fit.whitener @ to_z
    reach = jnp.sqrt(jnp.sum(root**2) * jnp.sum(doubt * (doubt @ states.X)))
    largest_draw = _WIDENING * (2 * math.sqrt(n) + _TAIL)
    return states.ok & (2 * jnp.trace(states.X) * (largest_draw * reach + margin) < 1)


@traced_once
def _weigh(
    fit: Fit, known: Known, gains: Array, margin: Array, asked: Array, compare: Array, words: Array
) -> Evidence:
    root = covariance_root(known.covariance).root
    new, old = gains
    costs = jax.vmap(running_cost, (0, None, None, None))

    def draw(count: _Count) -> _Count:
        key = jax.random.wrap_key_data(words + count.batch, impl="threefry2x32")
        Z = normal(key, (_BATCH, *fit.model.shape), fit.model.dtype)
        models = fit.model + _WIDENING * root @ Z @ fit.whitener
        # A model of zeros is solved at once, so a seed that needs no answer costs nothing.
        cost = costs(jnp.where(count.undecided, models, 0), known, new, margin)
        before = costs(jnp.where(count.undecided & compare, models, 0), known, old, 0.0)
        stabilizes = count.stabilizes & jnp.isfinite(cost).all()
        return _Count(
            batch=count.batch + 1,
            undecided=count.undecided & stabilizes & (count.batch + 1 < _BATCHES),
            stabilizes=stabilizes,
            wins=count.wins + count.undecided * jnp.sum(cost < before),
        )

    undecided = asked & (compare | ~_is_beyond_doubt(fit, root, new, margin))
    first = _Count(jnp.zeros((), jnp.uint32), undecided, jnp.array(True), jnp.zeros((), int))
    count = repeat_while(lambda count: count.undecided, draw, first)
    return Evidence(count.stabilizes, ~compare | (2 * count.wins > _BATCH * _BATCHES))


def weigh(
    fit: Fit, view: View, new: Matrix, old: Matrix, *, asked: Array, compare: Flag
) -> Evidence:
    """Try a new gain, where that is `asked`. Only with `compare` must it also beat the old one."""
    margin = _LEAST_MIXING / jnp.maximum(view.sums.steps, 1)
    problem = lax.stop_gradient((fit, view.known, jnp.stack([new, old]), margin))
    words = ~jax.random.key_data(view.key)  # the rule may have drawn from the key itself
    return _weigh(*problem, asked, compare, words)
