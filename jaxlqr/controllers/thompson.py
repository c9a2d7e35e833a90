"""Thompson sampling (Abeille and Lazaric 2017, 2018), and TSAC (Kargin et al. 2022).

at each update:
    draw Θ̃ = Θ̂ + β Z W^−½, until it can be stabilized, and is cheap enough
    play its Riccati gain
"""

import functools
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base import checks
from jaxlqr._base.node import THRESHOLD, real, static
from jaxlqr._base.types import Matrix, Real
from jaxlqr._kernels.generator import normal
from jaxlqr._kernels.lanes import repeat_while
from jaxlqr.controllers.contract.controller import View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.optimism.confidence import Confident
from jaxlqr.controllers.parts.part import Belief
from jaxlqr.linalg.riccati import riccati_of_model

_BATCH = 16  # models drawn from one key


class _Draw(NamedTuple):
    number: Array
    is_refused: Array


class Thompson(Confident):
    """Play the Riccati gain of a model drawn around the fit.

    A model that cannot be stabilized is drawn again. With `explore_until` this is TSAC.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        draw: "normal", the default, draws Z standard normal, and "ball" uniformly in ‖Z‖_F ≤ 1.
        cost_bound: A model whose tr P reaches this is drawn again too; None.
        draws: The most models drawn at one update. The last is taken whatever it costs; 16.

    Example:
        >>> controllers.thompson([[-0.4]], draw="ball").radius
        0.05
    """

    _: KW_ONLY
    draw: str = static(default="normal", added=True)
    cost_bound: Real | None = real(THRESHOLD, default=None, added=True, yields=True)
    draws: int = static(default=_BATCH, added=True, yields=True)

    _words: ClassVar = Confident._words | {"draw": ("normal", "ball")}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._has_option("draws"):
            self._set(draws=checks.count("draws", self.draws))

    def _draws(self, key: Array, like: Array) -> Array:
        if self.draw == "normal":
            return normal(key, (_BATCH, *like.shape), like.dtype)
        # A uniform point on a sphere, less two of its coordinates, is uniform in the ball.
        sphere = normal(key, (_BATCH, like.size + 2), like.dtype)
        return (sphere / jnp.linalg.norm(sphere, axis=1, keepdims=True))[:, 2:].reshape(
            -1, *like.shape
        )

    def _believe(self, fit: Fit, view: View) -> Belief:
        spread = self.beta(fit, view) * fit.whitener
        most = self.draws if self._has_option("draws") else _BATCH
        bound = self.cost_bound if self._has_option("cost_bound") else None
        known, bound = lax.stop_gradient((view.known, bound))

        def batch_of(number: Array, centre: Array, width: Matrix) -> Array:
            key = view.key
            if most > _BATCH:
                key = lax.select(number < _BATCH, key, jax.random.fold_in(key, number // _BATCH))
            return centre + self._draws(key, centre) @ width

        def judge(models: Array, last: _Draw) -> _Draw:
            number = last.number + last.is_refused
            P, _, ok, _ = riccati_of_model(models[number % _BATCH], known.joint, retry=False)
            if bound is not None:
                ok &= jnp.sum(P * known.covariance) < bound * known.sigma**2
            return _Draw(number, last.is_refused & ~ok & (number < most - 1))

        def judge_batch(before: _Draw) -> _Draw:
            models = batch_of(before.number + 1, *lax.stop_gradient((fit.model, spread)))
            return repeat_while(
                lambda draw: draw.is_refused & (draw.number < before.number + _BATCH),
                functools.partial(judge, models),
                before,
            )

        before_first = _Draw(jnp.array(-1), jnp.array(True))
        if most > _BATCH:
            # A seed that takes no update now is shown no data, and must not hold up the others.
            is_wanted = fit.ok & ((view.sums.steps > 0) | (view.epoch == 1))
            start = before_first._replace(is_refused=is_wanted)
            number = repeat_while(lambda draw: draw.is_refused, judge_batch, start).number
        else:
            number = judge_batch(before_first).number
        return Belief(batch_of(number, fit.model, spread)[number % _BATCH])
