"""The paper's idea on outputs: a hint about the first samples CB, CAB, … of the impulse response.

The optimal loop cannot tell (A, B, L) from (A − ΔK, B + Δ, L − ΔD), for any n × m matrix Δ. Knowing
B would remove none of that, since a change of basis absorbs it. The samples have no basis, and they
hold Δ to C Aᵏ Δ = 0. So ν of them leave no Δ, where (C; CA; …; CA^(ν−1)) first has full rank.

    at each update:
        fit a predictor, and ask the hint about its samples
        fit it again, held to the hinted samples
        play that model's LQG controller, with no exploration

The rest is the frame in `outputs/learner.py`.
"""

import functools
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr import hints
from jaxlqr._base import checks
from jaxlqr._base.node import select, static
from jaxlqr._base.types import Real, UserTree
from jaxlqr._compile.chunks import program
from jaxlqr._kernels.generator import normal
from jaxlqr.controllers.contract.controller import Policy, Traits, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.outputs import local
from jaxlqr.controllers.outputs.learner import OutputLearner, State
from jaxlqr.controllers.outputs.trial import input_slopes
from jaxlqr.controllers.outputs.verdict import Belief
from jaxlqr.controllers.parts import doubt as doubts
from jaxlqr.plants.outputs import OutputPlant
from jaxlqr.predictors.fit import (
    Fitted,
    Told,
    completed,
    fit,
    sample_slopes,
    samples_of,
    told,
    whitener,
)
from jaxlqr.predictors.regression import Regression

_MOST_SAMPLES = 64
_BIAS = 4.0  # times their variance, by which the first data may err through their coarse bank
_ERRORS = 4  # that are drawn, to see what the model's own error costs


class HintResponse(OutputLearner):
    """A hint gives the first samples of the impulse response, and the fit is held to them.

    With `theory.samples_needed` of them it does not explore after its start, and its regret grows
    as log T. With fewer than order/p it explores as `lqg` does. A hint is asked about one matrix of
    shape (samples·p, m), which has CB above CAB, and is weighed by its standard error.

    Args:
        K0: A `Compensator` that stabilizes the plant, or a gain on y, of shape (m, p).
        samples: How many of CB, CAB, … the hint gives. None, the default, is order/p rounded up,
            which is enough unless some outputs see much less of the plant than others.
        hint: One of `jaxlqr.hints`, or a function of a `hints.Query`. The default is exact.
        doubt: α, from 0 to ½, or None, the default, to trust the hint. With α its noise costs a
            share t^(α−1) of the running cost, and it tests the hint at each update, at the level
            1/t. While the hint is rejected it runs as `lqg`.

    Example:
        >>> plant = plants.load("doyle")
        >>> learner = controllers.hint_response(plants.timid_gain(plant), order=2, samples=2)
        >>> jaxlqr.simulate(plant, learner, 1e9, 8, method="leap").status.values[0].item()
        'ok'
    """

    samples: int | None = static(default=None)
    _: KW_ONLY
    hint: hints.Hint = hints.Exact()
    doubt: Real | None = doubts.option()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(hint=hints.as_hint("hint", self.hint))
        if self.samples is not None:
            self._set(samples=checks.whole("samples", self.samples, low=0, high=_MOST_SAMPLES))

    @property
    def _fewest(self) -> int:
        """The fewest samples that can be enough."""
        return -(-self.order // self.K0.shape[1])

    @property
    def run_samples(self) -> int:
        """The number of samples that it is told."""
        return self._fewest if self.samples is None else self.samples

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        self.hint.run_check_response(self.run_samples, n, m)

    def run_traits(self) -> Traits:
        traits = super().run_traits()
        return traits._replace(decisions=(*traits.decisions, "the test of its hint"))

    def run_faults(self, plant: OutputPlant) -> list[str]:
        faults = super().run_faults(plant)
        needed = 0 if faults else local.samples_needed(plant)
        if needed is None or self.run_samples < max(needed, self._fewest):
            enough = f"Give samples={max(needed or 0, self._fewest)} for log T."
            faults.append(
                f"With samples={self.run_samples} the hint has too few samples to identify a model "
                "of this plant from the optimal loop, so regret will grow as √T at best. "
                + ("No number of them is enough." if needed is None else enough)
            )
        return faults

    def init(self, known: Known) -> tuple[Policy, UserTree]:
        policy, state = super().init(known)
        return policy, state._replace(rejection=doubts.Rejection.none())

    @property
    def _needs_free_fit(self) -> bool:
        return self.doubt is not None or not self.run_samples

    def _believe(self, data: Regression, free: Fitted, state: State, view: View) -> Belief:
        if not self.run_samples:
            return super()._believe(data, free, state, view)._replace(rejection=state.rejection)
        hint, wanted = self._ask(data, free, view)
        return self._weigh(data, free, fit(data, free.model, hint, wanted), state, view)

    @program
    def _ask(self, data: Regression, free: Fitted, view: View) -> tuple[Told, Array]:
        count, scales = self.run_samples, data.scales
        own = samples_of(free.model, count)
        step = completed(free, hinted=False)[0]
        own += (sample_slopes(free.model, count) @ step).reshape(own.shape)
        estimate = scales.root @ own / scales.inputs
        # What it answers before `warmup` is not used, but must be a number.
        ask: Any = functools.partial(view.ask, epoch=jnp.maximum(view.epoch, 1))  # type: ignore[call-arg]
        samples = ask(self.hint, "response", estimate)
        errors = ask(hints.StandardError(self.hint), "response", estimate)
        covariance = (
            errors.ravel()[:, None] * self.hint.run_correlation(errors.size) * errors.ravel()
        )
        return told(data, free.model, samples, covariance), data.has_enough & (view.epoch >= 1)

    @program
    def _weigh(
        self, data: Regression, free: Fitted, hinted: Fitted, state: State, view: View
    ) -> Belief:
        assert state.rejection is not None
        is_asked = view.epoch >= 1
        held = completed(hinted, hinted=True)[1]
        left = jnp.minimum(completed(hinted, hinted=False)[1], completed(free, hinted=False)[1])
        statistic = jnp.maximum(held - left - data.blur, 0) / (_BIAS if self.doubt is None else 1)
        rejected = is_asked & doubts.is_unlikely(statistic, hinted.miss.size, 1 / self._steps(view))
        is_stuck = hinted.loss - hinted.complexity - held > data.blur + jnp.sqrt(self._steps(view))
        price = _price_of_error(data, hinted, view.known, view.key)
        is_dear = _BIAS * price > self._fading(view.time) * state.sizes.cost
        share = (is_dear | (self.run_samples < self._fewest)).astype(price.dtype)
        conflict, drops = rejected | is_stuck, ~is_asked
        if self.doubt is not None:
            share = jnp.maximum(share, view.time ** (self.doubt - 0.5))
            drops |= rejected
        free = free._replace(miss=0 * hinted.miss, miss_slopes=0 * hinted.miss_slopes)
        return Belief(
            played=select(drops, free.model, hinted.model),
            fitted=select(drops | (conflict & (free.misfit < hinted.misfit)), free, hinted),
            share=share,
            conflict=conflict,
            left=left,
            is_sound=~is_asked | jnp.isfinite(hinted.miss).all(),
            rejection=state.rejection.after(rejected, view.time),
        )


def _price_of_error(data: Regression, fitted: Fitted, known: Known, key: Array) -> Array:
    """Return what a step is expected to cost too much, for what is not yet known of the model."""
    data, fitted, known = lax.stop_gradient((data, fitted, known))
    W = whitener(fitted.hinted_information, 1)
    errors = normal(jax.random.fold_in(key, 1), (_ERRORS, len(W)), W.dtype) @ W
    slopes = input_slopes(fitted.model, errors, data.bank, known, data.scales)
    return jnp.sum(slopes @ data.bank.gram * slopes) / (_ERRORS * jnp.maximum(data.bank.steps, 1))
