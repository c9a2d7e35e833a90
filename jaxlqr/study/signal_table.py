"""A study file's [plant.disturbance] and [plant.target]."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr._base.errors import InputError, naming, unknown
from jaxlqr._base.node import fields
from jaxlqr.plants.signals import Sine, Step
from jaxlqr.plants.world import World
from jaxlqr.readers.delimited import Expected
from jaxlqr.readers.logs.columns import listed
from jaxlqr.readers.matrices import matrix_value, number_or_text
from jaxlqr.readers.text import spelled, with_keys
from jaxlqr.study.log_table import read_columns

_SHAPES: dict[str, Any] = {"step": Step, "sine": Sine}
_KEYS = {
    "constant": ("value",),
    "recording": ("file", "time", "dayfirst", "sheet", "column", "repeat"),
    **{kind: tuple(fields(shape)) for kind, shape in _SHAPES.items()},
}


def _needs(kind: str, table: Mapping[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in table:
            raise InputError(f"A {kind} needs {key}.")


def _recording(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    _needs("recording", table, "file", "column")
    log = read_columns(table, listed(table["column"]), folder)
    return {"signal": log, "column": list(log.states), "repeat": table.get("repeat", False)}


def _arguments(kind: str, table: dict[str, Any], folder: Path) -> dict[str, Any]:
    if kind == "recording":
        return _recording(table, folder)
    numbers = {key: number_or_text(value) for key, value in table.items()}
    if kind == "constant":
        _needs(kind, table, "value")
        return {"signal": numbers["value"]}
    shape = _SHAPES[kind]
    _needs(kind, table, *(k for k, f in fields(shape).items() if f.default is dataclasses.MISSING))
    return {"signal": shape(**numbers)}


def with_signal(
    wrap: Callable[..., World], world: World, key: str, value: Any, folder: Path
) -> World:
    """Return a world with the signal that a key of [plant] states."""
    with naming(f"[plant.{key}]"):
        table = value if isinstance(value, Mapping) else {"kind": "constant", "value": value}
        written = spelled("kind", table)
        if written is None:
            raise InputError(f"It needs a kind: {', '.join(_KEYS)}.")
        kind = spelled(str(table[written]), _KEYS)
        if kind is None:
            raise unknown("kind", table[written], _KEYS)
        table = with_keys(table, ("kind", "into", *_KEYS[kind]), f"A {kind}")
        del table["kind"]
        into = table.pop("into", None)
        if into == "B" and world.can_change:
            raise InputError('into = "B" needs a plant that does not change. Give the matrix.')
        if into == "B":
            into = world.linear.B
        elif into is not None:
            into = matrix_value("into", into, folder, Expected(world.n))
        arguments = _arguments(kind, table, folder)
        wrapped = wrap(world, arguments.pop("signal"), into=into, **arguments)
        if kind == "constant" and wrapped.signals_move > world.signals_move:
            raise InputError("A constant is a number, or one number for each state.")
        wrapped.at(1).signals(np.ones(1, int), 1)  # its width must fit
        return wrapped
