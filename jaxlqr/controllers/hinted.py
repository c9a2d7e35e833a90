"""Akbari, Gharesifard and Linder: Algorithms 1 and 2, and the variant of Appendix B."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlqr import hints
from jaxlqr.controllers.base import NO_SOLUTION, Block, Known, Policy, View, columns
from jaxlqr.controllers.learner import Belief, Choice, Learner, Memory
from jaxlqr.controllers.sums import Fit
from jaxlqr.core.checks import Real
from jaxlqr.core.node import THRESHOLD, real, select
from jaxlqr.linalg.factor import is_definite

# The derived μ₁, as a share of the mean eigenvalue of the first KKᵀ.
_MU_SHARE = 0.01


class Strict(Learner):
    """A learner that, like the paper's, has no last gain to keep."""

    def update(self, policy: Policy, state: Any, view: View) -> tuple[Policy, Any]:
        if not self.stabilizing:
            return super().update(policy, state, view)
        choice, memory = self.decide(policy, state, view)
        return self.guarded(choice, memory), memory

    def guarded(self, choice: Choice, memory: Memory) -> Policy:
        """A model with no stabilizing Riccati solution aborts too."""
        policy = super().guarded(choice, memory)
        return policy._replace(
            abort=jnp.where(choice.ok | (not self.stabilizing), policy.abort, NO_SOLUTION)
        )


class Hinted(Strict):
    """Fit (Â B̂), let the hint move one of them, refit the other, and play the Riccati gain."""

    _: KW_ONLY
    hint: hints.Hint = hints.Geometric()

    block: ClassVar[Block]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(hint=hints.as_hint("hint", self.hint))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        self.hint.check_shape((n, len(range(n + m)[columns(self.block, n)])))

    def _believe(self, fit: Fit, view: View) -> Belief:
        n = len(fit.model)
        moved, other = columns(self.block, n), columns("B" if self.block == "A" else "A", n)
        model = fit.model.at[:, moved].set(view.ask(self.hint, self.block, fit.model[:, moved]))
        return Belief(*view.sums.refit(model, other, *self.penalty(view.known)))


class HintB(Hinted):
    """Algorithm 1: a `hint` moves B̂, and A is refitted."""

    block = "B"


class HintA(Hinted):
    """Algorithm 2: a `hint` moves Â, and B is refitted.

    The warm-up goes on until the first epoch n_s with KᵢKᵢᵀ ⪰ 1.5 μᵢ I, for μᵢ = `mu` 2^−(i−1).
    None takes `mu` as 1% of the mean eigenvalue of the first KᵢKᵢᵀ that exists.
    """

    _: KW_ONLY
    mu: Real | None = real(THRESHOLD, default=None)

    block = "A"
    needs_full_rank_gain = True

    def init(self, known: Known) -> tuple[Policy, Any]:
        policy, memory = super().init(known)
        return policy, (memory, jnp.zeros_like(memory.log_det) if self.mu is None else self.mu)

    def due(self, state: Any, view: View) -> Array:
        return super().due(state[0], view)

    def update(self, policy: Policy, state: Any, view: View) -> tuple[Policy, Any]:
        choice, memory = self.decide(policy, state[0], view)
        square, mu = choice.gain @ choice.gain.T, state[1]
        if self.mu is None:
            mu = jnp.where(mu > 0, mu, _MU_SHARE * jnp.trace(square) / len(square))
        threshold = 1.5 * mu * 2 ** (1 - view.epoch) * jnp.eye(len(square), dtype=square.dtype)
        ready = choice.ok & ((mu == 0) | is_definite(square - threshold))
        warm = policy._replace(model=choice.model)
        return select(
            (policy.warming & ~ready) | (~choice.ok & (not self.stabilizing)),
            warm,
            self.guarded(choice, memory),
        ), (memory, mu)


class GivenEstimate(HintB):
    """Appendix B, in any dimension: B̂ is not fitted, but handed over by the hint `estimate`.

    `hint` then moves it, and A is refitted.
    """

    _: KW_ONLY
    estimate: hints.Hint = hints.Nearby()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(estimate=hints.as_hint("estimate", self.estimate))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        self.estimate.check_shape((n, m))

    def _believe(self, fit: Fit, view: View) -> Belief:
        B = columns("B", len(fit.model))
        given = view.ask(self.estimate, "B", jnp.zeros_like(fit.model[:, B]))
        return super()._believe(fit._replace(model=fit.model.at[:, B].set(given)), view)


class KnownB(HintB):
    """Cassel, Cohen and Koren (2020) with B known: Algorithm 1 with an exact hint."""

    _: KW_ONLY
    hint: hints.Hint = hints.Exact()


class KnownA(HintA):
    """Cassel, Cohen and Koren (2020) with A known: Algorithm 2 with an exact hint."""

    _: KW_ONLY
    hint: hints.Hint = hints.Exact()
