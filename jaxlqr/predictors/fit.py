"""The predictor that fits a regression best, by Levenberg and Marquardt's method.

A hint about the first samples of the impulse response enters as a heavy penalty. The best models
lie in a narrow and curved valley, so a step may climb its side if the next ones come down again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import select
from jaxlqr._base.types import Flag
from jaxlqr._compile.chunks import program
from jaxlqr._kernels.lanes import if_any, namespace, own_copy, traced_once
from jaxlqr.linalg.factor import Cholesky, cholesky, covariance_root, diagonal_of
from jaxlqr.plants.outputs import response
from jaxlqr.predictors.bank import Bank, expansion
from jaxlqr.predictors.predictor import Normal
from jaxlqr.predictors.regression import Regression

_ITERATIONS = 20  # at each update. The next goes on from there.
_LEAST_DAMPING = 5.0  # with less, steps that the data hardly guide would magnify rounding
_DOUBLINGS = 14  # of the steps that a pole lasts, which count toward its complexity
_FOR_A_DOUBLING = 2.0  # in χ². Twice as many frequencies to pick from save 2 log 2 by chance.
_SETTLED = 0.01  # the χ² that a step must promise, where the fit's own error is one for each number
_FIRM = 3.0  # times the information of fading exploration
_PATIENCE = 3  # steps that may fit worse than the best, on the way along a curved valley
# An exact hint outweighs the data by a factor that grows with them, up to this.
_HEAVIEST = 1e3
_STEPS_FOR_WEIGHT = 300


class Told(NamedTuple):
    """A hint about the response h, in the units of a fit. It adds ‖weight·(h − samples)‖²."""

    samples: Array  # of shape (samples, p, m)
    weight: Array

    def miss(self, model: Normal) -> Array:
        """Return the vector whose square it adds."""
        return self.weight @ (samples_of(model, len(self.samples)) - self.samples).ravel()


class Fitted(NamedTuple):
    """A model, and the χ² near it. A step s adds 2 sᵀ slope + sᵀ information s."""

    model: Normal
    misfit: Array  # the χ² of the data
    slope: Array
    information: Array
    miss: Array  # of the hint, and its derivative. They have no rows without one.
    miss_slopes: Array
    complexity: Array
    complexity_slope: Array

    @property
    def loss(self) -> Array:
        """What is minimised."""
        return self.misfit + jnp.sum(self.miss**2) + self.complexity

    @property
    def hinted_information(self) -> Array:
        """That of the data and the hint together."""
        return self.information + self.miss_slopes.T @ self.miss_slopes


def samples_of(model: Normal, count: int) -> Array:
    """Return the first samples of a model's impulse response."""
    return jnp.asarray(response(model.predictor.model, len(model.frame) - len(model.G), count))


def sample_slopes(model: Normal, count: int) -> Array:
    """Return their derivatives by its parameters, with a row for each number."""
    zero = jnp.zeros(model.size, model.G.dtype)
    return jax.jacfwd(lambda step: samples_of(model.nudged(step), count).ravel())(zero)


def told(data: Regression, near: Normal, samples: Array, errors: Array) -> Told:
    """Weigh hinted samples by the covariance of their errors. All is in the given units.

    The samples of a slow plant differ little, and what they tell lies in those differences. So an
    exact hint is weighed as if it came from a model whose parameters are all nearly right.
    """
    scales, steps = data.scales, jnp.maximum(data.bank.steps, 1)
    count = len(samples)
    inward = jnp.kron(jnp.eye(count), jnp.kron(scales.inverse, jnp.diag(scales.inputs)))
    slopes = sample_slopes(near, count)
    weight = steps * jnp.clip(steps / _STEPS_FOR_WEIGHT, 1, _HEAVIEST)
    covariance = slopes @ slopes.T / weight + inward @ own_copy(errors, inward) @ inward.T
    inverse = covariance_root(covariance + 1e-14 * jnp.diag(diagonal_of(covariance))).inverse
    return Told((inward @ samples.ravel()).reshape(samples.shape), inverse)


def prediction_slopes(model: Normal, bank: Bank, products: Array) -> tuple[Array, Array]:
    """Return ŷ in terms of the bank's states, and its derivatives by the parameters."""
    F, G, C = model.predictor
    n, signals = G.shape
    p, d = len(C), len(bank.A)
    powers = expansion(F, bank)
    xp = namespace(model, bank)
    by_input = xp.tensordot(C, powers, 1)
    states = G.T @ powers
    # A turn of (F; C) passes x̂ through the all-pass filter that the rest of the frame completes.
    others = model.frame[:, n:]
    passed = others[:n].T @ by_input
    delayed = xp.tensordot(passed, products, (2, 2)) @ bank.A
    all_pass = others[n:, :, None, None] * xp.eye(d, dtype=F.dtype) + delayed
    by_turn = xp.einsum("acef,ijf->ciaje", all_pass, states, optimize=True)
    by_G = xp.einsum("akb,jl->kjalb", by_input, own_copy(xp.eye(signals, dtype=F.dtype), F))
    slopes = xp.concatenate([part.reshape(-1, p, signals * d) for part in (by_turn, by_G)])
    return C @ states.reshape(n, -1), slopes


def linearised(model: Normal, data: Regression) -> tuple[Array, Array]:
    """Return what a model leaves of a regression, by output, and its derivatives."""
    predicted, slopes = prediction_slopes(model, data.bank, data.products)
    slopes = slopes.reshape(-1, len(data.root)) @ data.root
    return predicted @ data.root - data.target, slopes.reshape(model.size, *data.target.shape)


def _near(model: Normal, data: Regression, hint: Told | None) -> Fitted:
    residual, slopes = linearised(model, data)
    residual, slopes = residual.ravel(), slopes.reshape(model.size, -1)
    miss, miss_slopes = residual[:0], slopes.T[:0]
    if hint is not None:
        miss, miss_slopes = hint.miss(model), hint.weight @ sample_slopes(model, len(hint.samples))
    own = residual @ residual, slopes @ residual, slopes @ slopes.T
    complexity = jax.value_and_grad(lambda step: _complexity(model.nudged(step)))(0 * own[1])
    return Fitted(model, *own, miss, miss_slopes, *complexity)


def _complexity(model: Normal) -> Array:
    """Return a χ² that keeps a fit from explaining noise: by a large G, or by a sharp resonance.

    A state that is not needed would drift to the unit circle, where it can pick one of many
    frequencies. So each pole pays for each doubling of the steps that it lasts.
    """

    def doubled(power: Array, _: None) -> tuple[Array, Array]:
        return power @ power, jnp.sum(power**2)

    lasting = lax.scan(doubled, model.predictor.F, length=_DOUBLINGS)[1].sum()
    return jnp.log1p(jnp.sum(model.G**2)) + _FOR_A_DOUBLING * lasting


def whitener(information: Array, damping: Array | float) -> Array:
    """Return the W for which WᵀW is the inverse of some information, with a floor under that."""

    def factor(rounding: float) -> Cholesky[Array]:
        return cholesky(information + jnp.diag(damping + rounding * diagonal_of(information)))

    first = factor(1e-15)
    return if_any(~first.ok, lambda: select(first.ok, first, factor(1e-12)), first).inverse


class _Search(NamedTuple):
    best: Fitted
    trial: Normal
    damping: Array
    misses: Array  # the steps since the best
    busy: Array


def _step(found: Fitted, damping: Array) -> tuple[Normal, Array]:
    """Return the next model to try, and the χ² that it promises to save."""
    own = found.complexity_slope / 2
    slope = own + found.slope + found.miss_slopes.T @ found.miss
    W = whitener(found.hinted_information + jnp.outer(own, own), damping + _LEAST_DAMPING)
    pull = W @ slope
    return found.model.moved(-W.T @ pull), pull @ pull


@program
@traced_once
def fit(data: Regression, start: Normal, hint: Told | None, wanted: Flag) -> Fitted:
    """Improve a model where that is wanted. Elsewhere it is only judged."""
    usual = jnp.sqrt(data.bank.steps + 1)  # the information that fading exploration gives

    def iterate(is_first: Array, last: _Search) -> _Search:
        found = _near(last.trial, data, hint)
        is_better = is_first | (found.loss < last.best.loss)
        best = select(is_better, found, last.best)
        misses = jnp.where(is_better, 0, last.misses + 1)
        gives_up = (misses > _PATIENCE) | ~jnp.isfinite(found.loss)
        damping = last.damping * jnp.select([is_better, gives_up], [1 / 8, 32], 1)
        # Back down into the valley, it moves only in the directions that the data hold firmly.
        firm = jnp.where(is_better | gives_up, 0, _FIRM * usual)
        trial, promise = _step(select(gives_up, best, found), damping + firm)
        # A damped step promises little in a weak direction, so the damping must go before it ends.
        is_settled = is_better & (promise < _SETTLED)
        busy = jnp.asarray(wanted & ~(is_settled & (damping < _LEAST_DAMPING)))
        damping = jnp.where(is_settled, damping / 100, damping)
        return select(last.busy, _Search(best, trial, damping, misses * ~gives_up, busy), last)

    def turn(k: Array, last: _Search) -> _Search:
        return if_any(last.busy, lambda: jax.checkpoint(iterate)(k == 0, last), last)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_near, start, data, hint))
    first = _Search(blank, start, usual, jnp.zeros((), int), jnp.array(True))
    return lax.fori_loop(0, _ITERATIONS, turn, first).best


def completed(found: Fitted, *, hinted: bool) -> tuple[Array, Array]:
    """Return the step to the best model, with or without the hint, and the χ² that it leaves.

    Both are to first order.
    """
    slope, information, loss = found.slope, found.information, found.misfit
    if hinted:
        slope += found.miss_slopes.T @ found.miss
        information, loss = found.hinted_information, loss + jnp.sum(found.miss**2)
    W = whitener(information, 1)
    pull = W @ slope
    return -W.T @ pull, jnp.maximum(loss - pull @ pull, 0)
