"""Several runs as one log."""

import dataclasses
from typing import Any

import numpy as np

from jaxlqr._base.errors import InputError
from jaxlqr.readers.logs.origin import of_runs
from jaxlqr.readers.logs.series import check_one_rate
from jaxlqr.readers.logs.steps import Log, origin_of

_COUNTS = "rows", "runs", "gaps", "missing", "damaged", "outliers"


def _check_same_columns(first: Log, other: Log) -> None:
    """Runs may call their columns something else altogether, but not mix up the same names."""
    for ours, theirs in (first.states, other.states), (first.inputs, other.inputs):
        if ours != theirs and set(ours) & set(theirs):
            raise InputError(
                f"One run has the columns {', '.join(ours)}, and another {', '.join(theirs)}. Give "
                "them the same names, and pick them with states= and inputs=."
            )
    points = (log.operating_point and np.concatenate(log.operating_point) for log in (first, other))
    if not np.array_equal(*points):  # type: ignore[arg-type]
        raise InputError("The logs were given different operating points. Give one for all.")


def together(logs: list[Log]) -> Log:
    """Return the steps of all the runs, which must be of one plant."""
    first, *others = logs
    if not others:
        return first
    if len({(len(log.states), len(log.inputs)) for log in logs}) > 1:
        raise InputError("The runs differ in their numbers of states or of inputs.")
    for other in others:
        _check_same_columns(first, other)
    check_one_rate([log.dt for log in logs], "The runs")
    joined = {
        k: np.concatenate([getattr(log, k) for log in logs])
        for k in ("x", "u", "next_x", "continues")
    }
    counts = {k: sum(getattr(log, k) for log in logs) for k in _COUNTS}
    changes: dict[str, Any] = {**joined, **counts}
    changes["_of_outputs"] = any(log.outputs for log in logs)
    if len({log.keep_outliers for log in logs}) > 1:
        raise InputError("Only some of the logs keep their outliers. Give keep_outliers for all.")
    notes = tuple(dict.fromkeys(note for log in logs for note in log.notes))
    origin = of_runs([origin_of(log) for log in logs])
    return dataclasses.replace(first, **changes, notes=notes, _origin=origin)
