"""A catalogue of plants from the literature."""

import functools
import json
from importlib import resources
from typing import Any

import numpy as np

from jaxlqr.core.checks import Matrix, is_traced
from jaxlqr.core.errors import unknown
from jaxlqr.linalg.riccati import dare
from jaxlqr.plant import Plant, checked_optimum

__all__ = ["about", "load", "names", "timid_gain"]

_TIMIDITY = 100


@functools.cache
def _catalogue() -> dict[str, dict[str, Any]]:
    return json.loads(resources.files("jaxlqr").joinpath("catalogue.json").read_text("utf-8"))


def _entry(name: str) -> dict[str, Any]:
    if name not in names():
        raise unknown("plant", name, names())
    return _catalogue()[name]


def names() -> list[str]:
    """Return the names of the catalogue's plants."""
    return list(_catalogue())


def about(name: str) -> dict[str, str]:
    """Return a catalogue plant's description and source."""
    return {key: _entry(name)[key] for key in ("description", "source")}


def load(name: str) -> Plant:
    """Return a plant of the catalogue."""
    return Plant(**{key: _entry(name)[key] for key in ("A", "B", "Q", "R", "sigma")})


def timid_gain(plant: Plant) -> Matrix:
    """Return the LQR gain for (Q, 100 R), with u = K x: a stabilizing but poor K0.

    It is computed from the true plant, so it is a set-up for experiments and no controller.
    """
    if is_traced(plant):
        return dare(plant.A, plant.B, plant.Q, _TIMIDITY * plant.R).K
    return np.array(checked_optimum(plant.replace(R=_TIMIDITY * plant.R)).K)
