"""A plant given as a function of named parameters, such as a mass or a resistance."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import Node, Statics, fields
from jaxlqr._base.user_code import in_scope
from jaxlqr.plants.problem import Plant, copied
from jaxlqr.plants.world import World


class Physical(Node):
    """Its fields are the function's parameters, so they are swept and differentiated as any are."""

    _function: ClassVar[Callable[..., Plant]]


@functools.lru_cache(64)
def _family(key: Statics) -> type[Physical]:
    function, *names = key
    body: dict[str, Any] = {
        "__annotations__": dict.fromkeys(names, Any),
        "_function": staticmethod(function),
    }
    body["__module__"] = "<a user's plant>"  # so that it counts as a user's code
    return type("Physical", (Physical,), body)


def as_physical(plant: Any, values: Any = None) -> Any:
    """Return a function as a Physical, at its defaults or at given values. Leave all else alone."""
    if not callable(plant):
        return plant
    found = {}
    given = values if isinstance(values, Mapping) else {}
    for name, parameter in inspect.signature(plant).parameters.items():
        value = given.get(name, given.get(f"plant.{name}", parameter.default))
        if value is parameter.empty and parameter.kind.name[:3] != "VAR":
            raise InputError(f"The plant's parameter {name} has no value. Give it a default.")
        if not isinstance(value, type | str | bool | None):
            found[name] = checks.array(name, value)
    return _family(Statics([plant, *found]))(**found)


def built(plant: Any) -> Any:
    """Return the plant of a Physical. Leave all else alone."""
    if not isinstance(plant, Physical):
        return plant
    with jax.enable_x64(True):
        made = in_scope(type(plant)._function)(
            **{name: getattr(plant, name) for name in fields(plant)}
        )
    if not isinstance(made, World):
        raise InputError(f"The plant's function must return a Plant, but returned {made!r:.60}.")
    return copied(made)
