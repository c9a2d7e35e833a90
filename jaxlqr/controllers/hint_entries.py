"""A hint about some entries of (A B). It extends the algorithms of `hint_b.py` and `hint_a.py`.

at each update:
    Θ̂ = the ridge fit
    set the hinted entries by the hint
    fit the other entries again, by least squares weighed with Σw⁻¹
    play that model's Riccati gain
"""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from jax import Array

from jaxlqr import hints
from jaxlqr._base.node import static
from jaxlqr._base.types import Matrix, Real
from jaxlqr.controllers.contract import structure
from jaxlqr.controllers.contract.controller import View
from jaxlqr.controllers.contract.sums import Fit
from jaxlqr.controllers.learning.partial import Partial
from jaxlqr.controllers.parts.doubt import noise_of_hint


class HintEntries(Partial):
    """A hint gives some entries of (A B), and the rest are fitted.

    If the optimal loop does not identify the rest, give `exploration`. It is None by default.

    Args:
        K0: A stabilizing gain of shape (m, n), with u = K0 x.
        entries: A mask of shape (n, n + m), true where the hint is used.
        hint: One of `jaxlqr.hints`, about all of (A B); `hints.exact()`.

    Example:
        >>> controllers.hint_entries([[-0.4]], entries=[[False, True]]).hint
        Exact()
    """

    entries: Any = static()
    _: KW_ONLY
    hint: hints.Hint = hints.Exact()

    def __post_init__(self) -> None:
        super().__post_init__()
        mask = structure.as_mask(self.entries, *self._sizes)
        self._set(entries=tuple(map(tuple, mask.tolist())), hint=hints.as_hint("hint", self.hint))

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        self.hint.check_shape((n, n + m))

    def free(self) -> Matrix:
        return structure.free_basis(np.array(self.entries))

    def _hint_noise(self, fit: Fit, view: View) -> Real:
        if not np.any(self.entries):
            return 0.0
        # In natural units an entry's error spreads to other columns, so all of them count there.
        told = np.flatnonzero(np.any(self.entries, axis=0) | (self.frame is not None))
        return noise_of_hint(hints.Masked(self.hint, self.entries), "AB", told, fit, view)

    def _start(self, fit: Fit, view: View) -> Array:
        return view.ask(hints.Masked(self.hint, self.entries), "AB", fit.model)
