"""The arguments of the learners that get a hint about A or about B."""

from dataclasses import KW_ONLY
from typing import ClassVar

import numpy as np

from jaxlqr import hints
from jaxlqr._base.types import Real
from jaxlqr.controllers.contract.controller import Block, View, columns
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.learner import Learner
from jaxlqr.controllers.parts import doubt as doubts


class Hinted(Learner):
    """Its hint.

    Args:
        hint: One of `jaxlqr.hints`, or a function of a `hints.Query`. The default is the paper's,
            `hints.geometric()`, but for `known_a` and `known_b`, whose hint is exact.
    """

    _: KW_ONLY
    doubt: Real | None = doubts.option()
    hint: hints.Hint = hints.Geometric()

    block: ClassVar[Block]
    _needs_a_gain = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(hint=hints.as_hint("hint", self.hint))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        self.hint.check_shape((n, len(self._hinted_columns())))

    def _hinted_columns(self) -> np.ndarray:
        n, m = self._sizes
        return np.arange(n + m)[columns(self.block, n)]

    def _numbers_told(self) -> int:
        return self._sizes[0] * len(self._hinted_columns())

    def _hint_noise(self, fit: Fit, view: View) -> Real:
        return doubts.noise_of_hint(self.hint, self.block, self._hinted_columns(), fit, view)
