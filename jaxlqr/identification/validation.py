"""Whether a model of outputs holds on data that it has not seen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlqr.predictors.logged.estimate import highest_order
from jaxlqr.predictors.logged.exact import Errors, Misses
from jaxlqr.predictors.logged.model import LogModel
from jaxlqr.predictors.logged.stretches import EXACT, Stretches

_FITTED_SHARE = 2 / 3
_WORSE = 2.0  # a ratio of errors
_FEWEST_HELD_OUT = 10  # steps


def scores(data: Stretches, missed: Misses, names: tuple[str, ...], since: int = 0) -> pd.DataFrame:
    """Return 100 (1 − ‖y − ŷ‖ / ‖y − mean‖) for each output, and three ways to predict it."""
    rows = np.isfinite(missed.free[:, 0]) & (np.arange(len(data.z)) >= since)
    y = data.next_y[rows]
    errors = {
        "free_run": missed.free[rows],
        "one_step": missed.one_step[rows],
        "last_sample": y - data.z[rows, : data.p],
    }
    size = np.linalg.norm(y - y.mean(0), axis=0) if len(y) else np.zeros(data.p)
    size = np.where(size**2 > EXACT * len(y), size, np.nan)
    found = {way: 100 * (1 - np.linalg.norm(e, axis=0) / size) for way, e in errors.items()}
    return pd.DataFrame(found, pd.Index(names, name="output"))


class HeldOut(NamedTuple):
    """How a model of the first two thirds does on the last."""

    scores: pd.DataFrame
    reach: int | None = None  # the steps for which it ran freely, if it is unstable
    growth: float = 1.0  # of its errors of one step, over those on the first two thirds

    def doubts(self) -> Iterator[str]:
        """Yield a sentence for each."""
        if self.growth > _WORSE:
            yield (
                f"Fitted to the first two thirds, the model errs {self.growth:.2g} times as much "
                "on the rest. The plant may have changed or may not be linear, or those thirds "
                "tell too little."
            )
        if self.scores.free_run.isna().all():
            yield "Nothing could be held out: the first two thirds of the log do not give a model."


def held_out(model: LogModel) -> HeldOut:
    """Fit the model again to the first two thirds. The scores are NaN if those are too few."""
    whole, data, names = model.estimate, model.data, model.log.states
    split = int(_FITTED_SHARE * len(data.z))
    first = data.before(split)
    is_enough = highest_order(first, whole.order) == whole.order and np.ptp(first.z, axis=0).all()
    if not is_enough or np.isfinite(model.residuals[split:, 0]).sum() < _FEWEST_HELD_OUT:
        return HeldOut(scores(data, whole.own, names, len(data.z)))
    own = Errors(first, whole.errors.scales, whole.errors.blur, roughly=True).fitted(
        whole.point.model
    )
    missed = own.missed(data, split)
    before, after = (np.nanmean(part**2, axis=0) for part in np.split(missed.one_step, [split]))
    growth = np.sqrt(after / (before + EXACT)).max()
    return HeldOut(scores(data, missed, names, split), missed.reach, growth)
