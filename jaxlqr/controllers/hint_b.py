"""Algorithm 1 of Akbari, Gharesifard and Linder: adaptive control with a hint about B.

Source: "Logarithmic Regret in Adaptive Control of Noisy Linear Quadratic Regulator Systems Using
Hints". The numbers are the paper's lines, and each is marked in the code.

    1–2    τᵢ = τ₁ r^(2(i−1))
    3–6    for t < τ₁: play u = K0 x + η
    7      for i = 1, 2, …:
    8          (Â B̂) = argmin Σ‖x' − Ax − Bu‖² + λ‖(A B)‖²
    9          Bᵢ = B̂ − γᵢ(B̂ − B*) + Eᵢ                         the hint
    10         Aᵢ = argmin Σ‖x' − Ax − Bᵢu‖² + λ‖A‖²
    11         Kᵢ = dare(Aᵢ, Bᵢ, Q, R)
    12         for τᵢ ≤ t < τᵢ₊₁:
    13–14          if ‖x‖² > x_b or ‖Kᵢ‖ > k: abort, and play u = K0 x to the end
    15–16          else: play u = Kᵢ x

Only lines 9 and 10 are its own. The rest is the frame of every learner, and is marked in
`learning/learner.py`. The two least-squares fits are in `contract/sums.py`.
"""

from dataclasses import KW_ONLY

from jaxlqr import hints
from jaxlqr.controllers.contract.controller import View, columns
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.hinted import Hinted
from jaxlqr.controllers.parts.part import Belief


class HintB(Hinted):
    """Algorithm 1: a hint moves the fitted B, A is fitted again, and their Riccati gain is played.

    After the warm-up it does not explore, and its regret grows as log T.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.

    Example:
        >>> learner = controllers.hint_b([[-0.4]], hint=hints.measured(noise=0.1), start="safe")
        >>> learner.hint.noise
        0.1
    """

    block = "B"

    def _believe(self, fit: Fit, view: View) -> Belief:
        A = columns("A", len(fit.model))
        B = columns("B", len(fit.model))
        estimate = fit.model  # line 8
        hinted = estimate.at[:, B].set(view.ask(self.hint, "B", estimate[:, B]))  # line 9
        model, ok = view.sums.refit(hinted, A, *self.penalty(view.known))  # line 10
        return Belief(model, ok)  # line 11 solves for its gain


class KnownB(HintB):
    """Cassel, Cohen and Koren (2020) with B known: Algorithm 1 with an exact hint.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.

    Example:
        >>> controllers.known_b([[-0.4]]).hint
        Exact()
    """

    _: KW_ONLY
    hint: hints.Hint = hints.Exact()
