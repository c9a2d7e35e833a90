"""A log as the `data` of a learner on outputs: the bank that it would have by the log's end."""

from typing import Any, NamedTuple

import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.types import Matrix, Real, Vector
from jaxlqr.controllers.learning.logged import is_stored
from jaxlqr.predictors.bank import ladder, repeats


class Past(NamedTuple):
    """A bank with its sums, and the fitted predictor. Its size does not depend on the log's."""

    steps: Real
    A: Matrix
    B: Vector
    gram: Matrix
    F: Matrix
    G: Matrix
    C: Matrix


def _of_log(data: Any, order: int, m: int, p: int) -> Past:
    # The readers are slow to import.
    from jaxlqr.predictors.logged.doubts import checked_model
    from jaxlqr.predictors.logged.regressed import summed
    from jaxlqr.readers.logs.prior_data import as_log

    model = checked_model(as_log(data, p, m, outputs=True), order)
    predictor = model.predictor()
    spare = ladder(repeats(order, p + m) - 2, order).diagonal(0, 1, 2).ravel()
    poles = np.r_[np.tile(np.linalg.eigvals(predictor.F), 2), spare]
    stretches = model.stretches(model.log, np.ones(p + m, bool))
    if stretches.usable(len(poles)) < 2:
        raise InputError(
            f"data needs unbroken stretches of over {len(poles)} steps here, and has none."
        )
    bank = summed(stretches, poles)
    sizes = np.r_[np.repeat(model.spread, len(poles)), model.spread[:p]]
    return Past(float(bank.steps), bank.A, bank.B, bank.gram * np.outer(sizes, sizes), *predictor)


def as_past(data: Any, order: int, m: int, p: int) -> Past:
    """Return a learner's `data` in that form."""
    if is_stored(data, len(Past._fields)):
        past = Past(*(checks.array("data", part) for part in data))
        if past.G.shape != (order, p + m) or len(past.C) != p:
            raise InputError(
                f"This data was summed for order {len(past.G)} and a K0 of its shape. To change "
                "those, make each learner anew from the log, and give simulate a dict of them."
            )
        return past
    if checks.is_traced(data):
        raise InputError("The data of a learner on outputs cannot be traced. Make it outside jit.")
    return _of_log(data, order, m, p)
