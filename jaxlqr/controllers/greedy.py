"""Certainty equivalence with no exploration after the warm-up.

It has no source of its own: it is the baseline that shows what exploring is for.

    at each update:
        play u = dare(Â, B̂, Q, R) x, for the ridge fit (Â B̂)
"""

from jaxlqr.controllers.learning.learner import Learner


class Greedy(Learner):
    """Play the fitted model's Riccati gain, and never explore after the warm-up.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.

    Example:
        >>> controllers.greedy([[-0.4]], warmup=1000).warmup
        1000
    """
