"""Algorithm 2 of Akbari, Gharesifard and Linder: adaptive control with a hint about A.

Source: as for Algorithm 1, in `hint_b.py`. The roles of A and B are swapped, and B can be told
from the closed loop only through a gain of full rank. So the warm-up goes on until there is one.

    for t < τ₁: play u = K0 x + η
    for i = 1, 2, …:
        (Â B̂) = argmin Σ‖x' − Ax − Bu‖² + λ‖(A B)‖²
        Aᵢ = Â − γᵢ(Â − A*) + Eᵢ                               the hint
        Bᵢ = argmin Σ‖x' − Aᵢx − Bu‖² + λ‖B‖²
        Kᵢ = dare(Aᵢ, Bᵢ, Q, R)
        until the first i with KᵢKᵢᵀ ⪰ 1.5 μᵢ I: play u = K0 x + η
        from then on: play u = Kᵢ x, under the guard of Algorithm 1
"""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxlqr import hints
from jaxlqr._base.node import THRESHOLD, real, select
from jaxlqr._base.types import Real, UserTree
from jaxlqr._compile.chunks import program
from jaxlqr.controllers.contract.controller import Choice, Policy, Traits, View, columns, in_kind
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.hinted import Hinted
from jaxlqr.controllers.parts.part import Belief
from jaxlqr.linalg.factor import is_definite

_MU_SHARE = 0.01  # the derived μ₁, as a share of the mean eigenvalue of the first KKᵀ
_MARGIN = 1.5  # the paper's factor on μᵢ


class HintA(Hinted):
    """Algorithm 2: a hint moves the fitted A, B is fitted again, and their Riccati gain is played.

    It needs an optimal gain of full row rank. The warm-up goes on until the first epoch n_s with
    KᵢKᵢᵀ ⪰ 1.5 μᵢ I, for μᵢ = `mu` 2^−(i−1).

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        mu: μ₁. None, the default, is 1% of the mean eigenvalue of the first KᵢKᵢᵀ that exists.

    Example:
        >>> controllers.hint_a([[-0.4]], mu=0.01).mu
        0.01
    """

    _: KW_ONLY
    mu: Real | None = real(THRESHOLD, default=None)

    block = "A"
    needs_full_rank_gain = True

    def _believe(self, fit: Fit, view: View) -> Belief:
        A = columns("A", len(fit.model))
        B = columns("B", len(fit.model))
        hinted = fit.model.at[:, A].set(view.ask(self.hint, "A", fit.model[:, A]))
        model, ok = view.sums.refit(hinted, B, *self.penalty(view.known))
        return Belief(model, ok)

    def run_traits(self) -> Traits:
        traits = super().run_traits()
        return traits._replace(decisions=(*traits.decisions, "the end of its warm-up"))

    def init(self, known: Known) -> tuple[Policy, UserTree]:
        policy, own = super().init(known)
        mu = jnp.zeros_like(own.log_det) if self.mu is None else self.mu
        return policy, (own, mu)  # saved loops hold this pair by position

    def due(self, state: UserTree, view: View) -> Array:
        own, _ = state
        return super().due(own, view)

    def update(self, policy: Policy, state: UserTree, view: View) -> tuple[Policy, UserTree]:
        own, mu = state
        choice, own = self.decide(policy, own, view)
        policy, mu = self.__once_ready(policy, choice, self.guarded(choice, own), mu, view)
        return policy, (own, mu)

    @program
    def __once_ready(
        self, last: Policy, choice: Choice, chosen: Policy, mu: Array, view: View
    ) -> tuple[Policy, Array]:
        """Return the chosen policy, unless the warm-up must go on. Also return μ₁."""
        square = choice.gain @ choice.gain.T
        if self.mu is None:
            mu = jnp.where(mu > 0, mu, _MU_SHARE * jnp.trace(square) / len(square))
        threshold = _MARGIN * mu * 2 ** (1 - view.epoch) * jnp.eye(len(square), dtype=square.dtype)
        is_ready = choice.ok & ((mu == 0) | is_definite(square - threshold))
        stays = (last.warming & ~is_ready) | (~choice.ok & (not self.stabilizing))
        both = last._replace(model=choice.model), chosen
        like = max(both, key=lambda policy: jnp.ndim(policy.exploration)), ()
        return select(stays, *(in_kind(view.known, (policy, ()), like)[0] for policy in both)), mu


class KnownA(HintA):
    """Cassel, Cohen and Koren (2020) with A known: Algorithm 2 with an exact hint.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        mu: As in `hint_a`.

    Example:
        >>> controllers.known_a([[-0.4]]).hint
        Exact()
    """

    _: KW_ONLY
    hint: hints.Hint = hints.Exact()
