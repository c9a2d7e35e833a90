"""What a fit of states and a fit of outputs both offer."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import Range
from jaxlqr._base.types import Matrix
from jaxlqr.plants.optimum import checked_optimum
from jaxlqr.plants.population import Plants
from jaxlqr.plants.world import World
from jaxlqr.readers.logs.screening.screen import Outliers
from jaxlqr.readers.logs.steps import Log, OperatingPoint, origin_of

_MOST_REDRAWS = 100  # of one plant, while the draw is no valid problem


def width(confidence: float, freedom: float) -> float:
    """Return the half-width of an interval, in standard errors."""
    level = Range(0, 1, strict=True).check("confidence", confidence)
    return float(scipy.special.stdtrit(freedom, (1 + level) / 2))


def drawn_plants(draw: Callable[[np.random.Generator], World], count: int, seed: int) -> Plants:
    """Return plants of which each has an optimal controller."""
    count = checks.whole("count", count)
    seed = checks.whole("seed", seed, low=0)
    members = []
    redrawn = 0
    for number in range(count):
        generator = np.random.default_rng([seed, number])
        for _ in range(_MOST_REDRAWS):
            drawn = draw(generator)
            try:
                drawn.check()
                checked_optimum(drawn.linear)
            except InputError:
                redrawn += 1
                continue
            members.append(drawn)
            break
        else:
            raise InputError("Plants near this fit cannot be stabilized. Log more steps.")
    if redrawn:
        warn(f"{redrawn:,} draws had no optimal stabilizing gain, and were made again.")
    return Plants(tuple(members))


def outlier_table(log: Log, found: Outliers) -> pd.DataFrame:
    """Return a row for each step that was left out."""
    origin = origin_of(log)
    places = [origin.at(place) for place in found.places]
    return pd.DataFrame(
        {
            "source": [source.name for source, _ in places],
            "row": [row for _, row in places],
            "column": np.array([*log.states, *log.inputs])[found.columns],
            "value": found.values,
        }
    )


def about_point(log: Log, point: OperatingPoint) -> str:
    """Return a report's line on the operating point."""
    values = zip((*log.states, *log.inputs), np.concatenate(point), strict=True)
    return "Operating point: " + ", ".join(f"{name} = {value:.6g}" for name, value in values)


def as_control(A: Matrix, B: Matrix, C: Matrix, log: Log) -> Any:
    """Return a discrete system of python-control, with the log's step and names."""
    try:
        import control
    except ImportError:
        raise InputError("to_control needs python-control. Run: pip install control") from None
    inputs, outputs = ([k.replace(".", "_") for k in names] for names in (log.inputs, log.states))
    return control.ss(A, B, C, 0, log.dt or True, inputs=inputs, outputs=outputs)
