"""The base of plants, controllers and hints: frozen dataclasses that are pytrees."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr.core import checks
from jaxlqr.core.errors import InputError, unknown


class Range(NamedTuple):
    """The values that a real parameter may take."""

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False  # `low` itself is excluded
    threshold: bool = False  # it only decides a branch, so it may be inf and has no gradient

    def check(self, name: str, value: Any) -> checks.Real:
        """Return the value as a real scalar in this range."""
        number = checks.array(name, value, finite=not self.threshold)
        if number.ndim:
            raise InputError(f"{name} must be one number, but its shape is {number.shape}.")
        if checks.is_traced(number):
            return number
        if not self.low <= number <= self.high or (self.strict and number == self.low):
            wanted = f"{'above' if self.strict else 'at least'} {self.low:g}"
            wanted += f" and at most {self.high:g}" if self.high < math.inf else ""
            raise InputError(f"{name} must be {wanted}, but it is {number:g}.")
        return float(number)


POSITIVE = Range(0, strict=True)
NONNEGATIVE = Range(0)
FRACTION = Range(0, 1)
THRESHOLD = Range(0, threshold=True)


def real(allowed: Range, *, default: float | None, added: bool = False) -> Any:
    """Declare a real scalar leaf. A default of None stands for a derived value.

    A field `added` to a released class is left out of stored descriptions while it has its default.
    """
    return dataclasses.field(default=default, metadata={"range": allowed, "added": added})


def static(*, default: Any = dataclasses.MISSING, timing: bool = False, added: bool = False) -> Any:
    """Declare a field that is not a leaf. A `timing` field only sets the update times."""
    metadata = {"static": True, "timing": timing, "added": added}
    return dataclasses.field(default=default, metadata=metadata)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(real, static))
class Node:
    """Subclasses are frozen dataclasses and pytrees. JAX rebuilds them without the checks."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        every = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in every if field.metadata.get("static")]
        leaves = [field.name for field in every if field.name not in fixed]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(settings: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)
            node._set(**dict(zip(fixed + leaves, (*settings, *children), strict=True)))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, field in fields(self).items():
            value = getattr(self, name)
            if "range" in field.metadata and not (value is None and field.default is None):
                self._set(**{name: field.metadata["range"].check(name, value)})

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with these arguments changed, checked as the constructor checks them."""
        for name in changes:
            _field(self, name)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def fields(node: Any) -> dict[str, dataclasses.Field[Any]]:
    """Return the fields of a Node, or of its class, that are arguments."""
    return {field.name: field for field in dataclasses.fields(node) if field.init}


def _field(node: Any, name: str) -> dataclasses.Field[Any]:
    choices = fields(node) if isinstance(node, Node) else {}
    if name not in choices:
        raise unknown(f"{type(node).__name__} parameter", name, choices)
    return choices[name]


def lookup(node: Node, path: str) -> tuple[Any, dataclasses.Field[Any]]:
    """Return the value and the field at a dotted path such as "hint.decay"."""
    name, _, rest = path.partition(".")
    field, value = _field(node, name), getattr(node, name)
    return lookup(value, rest) if rest else (value, field)


def assign(node: Any, path: str, value: Any, *, check: bool = True) -> Any:
    """Return a copy of a Node with the value at a dotted path changed."""
    name, _, rest = path.partition(".")
    _field(node, name)
    if rest:
        value = assign(getattr(node, name), rest, value, check=check)
    if check:
        return node.replace(**{name: value})
    changed = copy.copy(node)
    changed._set(**{name: value})
    return changed


def paths(node: Node) -> Iterator[str]:
    """Yield the dotted path of every parameter, static ones too."""
    for name in fields(node):
        value = getattr(node, name)
        if isinstance(value, Node):
            yield from (f"{name}.{path}" for path in paths(value))
        else:
            yield name


def without_timing(node: Any) -> Any:
    """Blank the fields that only set update times, so that they cause no new compilation."""
    timing = [name for name, field in fields(node).items() if field.metadata.get("timing")]
    return functools.reduce(lambda last, name: assign(last, name, None, check=False), timing, node)


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Apply `where` to every leaf of two pytrees."""
    where = np.where if isinstance(condition, np.ndarray | np.bool_) else jnp.where
    return jax.tree.map(lambda a, b: where(condition, a, b), chosen, otherwise)
