"""Certainty equivalence with fading exploration (Mania, Tu and Recht 2019).

at each update:
    (Â B̂) = the ridge fit
    play u = dare(Â, B̂, Q, R) x + σ τ^−¼ η
"""

from jaxlqr.controllers.learning.exploring import Exploring


class CertaintyEquivalent(Exploring):
    """Play the fitted model's Riccati gain, and explore. The default decay of ¼ gives √T regret.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.

    Example:
        >>> controllers.certainty_equivalent([[-0.4]], exploration=0.5).decay
        0.25
    """
