"""What the learners with outside knowledge share: a strict guard, and doubt about the hint."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc

from jaxlqr import hints
from jaxlqr._base.checks import Real, Tree
from jaxlqr._base.node import Range, real
from jaxlqr.controllers.common.contract import NO_SOLUTION, Block, Policy, View, columns
from jaxlqr.controllers.common.known import Known
from jaxlqr.controllers.common.learner import Belief, Choice, Learner, Memory
from jaxlqr.controllers.common.structure import precision
from jaxlqr.controllers.common.sums import Fit
from jaxlqr.linalg.factor import cholesky

_NO_HINT = 0.5  # the α at which a learner explores as certainty equivalence does


class Informed(Learner):
    """Whether it trusts what it is told.

    Args:
        doubt: α, from 0 to ½, or None, the default, to trust the hint. With α the learner explores
            with the standard deviation σ τ^((α−1)/2), and tests the hint against its own fit at
            each update, at the level 1/τ. While the hint is rejected it runs as
            `certainty_equivalent`. A right hint then costs T^α, and the worst wrong one T^(1−α).
    """

    _: KW_ONLY
    doubt: Real | None = real(Range(0, _NO_HINT), default=None, added=True, yields=True)

    def _informed(self, fit: Fit, view: View) -> Belief:
        """Return the best model that agrees with what the learner is told."""
        raise NotImplementedError

    def _constraints(self) -> int:
        """Return how many numbers of (A B) it is told."""
        raise NotImplementedError

    def _hint_noise(self, fit: Fit, view: View) -> Real:
        """Return the most that a right hint's own noise adds to the statistic, for each number."""
        return 0.0

    @property
    def _doubts(self) -> bool:
        return self._has_option("doubt") and self.doubt is not None

    def init(self, known: Known) -> tuple[Policy, Tree]:
        policy, memory = super().init(known)
        if self._doubts:
            memory = memory._replace(rejected=jnp.array(False), rejection_time=jnp.zeros((), int))
        return policy, memory

    def _believe(self, fit: Fit, view: View) -> Belief:
        belief = self._informed(fit, view)
        if not self._doubts:
            return belief
        # This is tr(Σw⁻¹ d S dᵀ), for the hinted block's distance d from the free fit and that
        # block's Schur complement S in W, since the rest of the model has been fitted again.
        distance = (belief.model - fit.model) @ fit.root
        statistic = jnp.sum(distance * (precision(view.known.covariance) @ distance))
        statistic /= 1 + self._hint_noise(fit, view)
        rejected = is_unlikely(statistic, self._constraints(), 1 / view.time)
        return Belief(jnp.where(rejected, fit.model, belief.model), belief.ok | rejected, rejected)

    def _play_for(self, belief: Belief, view: View, guess: Array | None) -> tuple[Choice, Array]:
        choice, P = super()._play_for(belief, view, guess)
        if belief.rejected is None or self.doubt is None:
            return choice, P
        alpha = jnp.where(belief.rejected, _NO_HINT, self.doubt)
        size = view.known.sigma * view.time ** ((alpha - 1) / 2)
        own = 0.0 if choice.exploration is None else choice.exploration
        return choice._replace(exploration=jnp.maximum(size, own)), P

    def update(self, policy: Policy, state: Tree, view: View) -> tuple[Policy, Tree]:
        """Like the paper's algorithms, it has no last gain to keep."""
        if not self.stabilizing:
            return super().update(policy, state, view)
        choice, memory = self.decide(policy, state, view)
        return self.guarded(choice, memory), memory

    def guarded(self, choice: Choice, memory: Memory) -> Policy:
        """A model with no stabilizing Riccati solution trips the guard too."""
        policy = super().guarded(choice, memory)
        is_playable = choice.ok | (not self.stabilizing)
        return policy._replace(abort=jnp.where(is_playable, policy.abort, NO_SOLUTION))


def is_unlikely(statistic: Array, degrees: int, level: Array) -> Array:
    """Say whether a χ² of so many degrees reaches this statistic with a chance below the level."""
    if not degrees:
        return jnp.array(False)
    return gammaincc(degrees / 2, jax.lax.stop_gradient(statistic) / 2) < level


def noise_of_hint(hint: hints.Hint, block: Block, told: np.ndarray, fit: Fit, view: View) -> Array:
    """Bound the variance that a hint's noise adds to the statistic, in the columns `told`."""
    estimate = fit.model[:, columns(block, len(fit.model))]
    variance = jnp.max(view.ask(hints.StandardError(hint), block, estimate) ** 2)
    doubt = fit.whitener[:, told]
    half = cholesky(doubt.T @ doubt).inverse
    sizes = jnp.linalg.norm(half.T @ half) * jnp.linalg.norm(precision(view.known.covariance))
    return variance * sizes


class Hinted(Informed):
    """Its hint.

    Args:
        hint: One of `jaxlqr.hints`, or a function of a `hints.Query`. The default is the paper's,
            `hints.geometric()`, but for `known_a` and `known_b`, whose hint is exact.
    """

    _: KW_ONLY
    hint: hints.Hint = hints.Geometric()

    block: ClassVar[Block]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(hint=hints.as_hint("hint", self.hint))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        self.hint.check_shape((n, len(self._told())))

    def _told(self) -> np.ndarray:
        """Return the columns of (A B) that the hint is about."""
        n, m = self._sizes
        return np.arange(n + m)[columns(self.block, n)]

    def _constraints(self) -> int:
        return self._sizes[0] * len(self._told())

    def _hint_noise(self, fit: Fit, view: View) -> Real:
        return noise_of_hint(self.hint, self.block, self._told(), fit, view)
