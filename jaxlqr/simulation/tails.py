"""Noise under which a mean over seeds has no standard error.

A cost is a square of the noise, so its variance is the noise's fourth moment. Student's t has none
up to four degrees of freedom. The seeds' spread then says little: most runs of many seeds miss the
rare ones that carry the mean, and their interval lies below it.
"""

import json
from collections.abc import Iterator
from typing import Any

import xarray as xr

_MOST_FREEDOM = 4
NO_INTERVAL = (
    f"Student's noise of at most {_MOST_FREEDOM} degrees of freedom gives the cost no variance, so "
    "no interval or standard error holds for a mean, and the mean of the seeds is most often too "
    f"low. Read the median, or give noise_freedom above {_MOST_FREEDOM}."
)


def is_heavy(world: Any) -> bool:
    """Say whether a plant of any kind has such noise. One that changes keeps its law."""
    freedom = world.linear.noise_freedom
    return freedom is not None and freedom <= _MOST_FREEDOM


def flags(worlds: list[Any]) -> list[dict[str, Any]]:
    """Return each cell's variable `heavy_tails`, which only results with Student's noise have."""
    is_student = any(world.linear.noise_freedom for world in worlds)
    return [{"heavy_tails": ((), is_heavy(world))} if is_student else {} for world in worlds]


def _freedoms(record: Any, name: str = "") -> Iterator[float]:
    if isinstance(record, dict):
        for key, value in record.items():
            yield from _freedoms(value, key)
    elif isinstance(record, list):
        for value in record:
            yield from _freedoms(value, name)
    elif name.endswith("noise_freedom") and isinstance(record, int | float):
        yield record


def is_heavy_cell(cell: xr.Dataset) -> bool:
    """Say whether one cell of a result has such noise."""
    if "heavy_tails" in cell:
        return bool(cell.heavy_tails == 1)
    # A file from before that variable has only its sweep, and its record of the study.
    study = str(cell.attrs.get("study"))
    if "noise_freedom" not in study:
        return False
    swept = _freedoms({str(name): value.values.tolist() for name, value in cell.coords.items()})
    record = {key: value for key, value in json.loads(study).items() if key != "controllers"}
    return any(freedom <= _MOST_FREEDOM for freedom in list(swept) or _freedoms(record))
