"""A catalogue of plants from the literature."""

import functools
import json
from importlib import resources
from typing import Any

from jaxlqr.core.errors import unknown
from jaxlqr.plants.problem import Plant


@functools.cache
def _catalogue() -> dict[str, dict[str, Any]]:
    return json.loads(resources.files(__package__).joinpath("catalogue.json").read_text("utf-8"))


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
