"""The base of plants, controllers and hints: frozen dataclasses that are pytrees."""

import copy
import dataclasses
import functools
import inspect
import math
import numbers
import operator
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.types import Real, SameTree, Tree


class Range(NamedTuple):
    """The values that a real parameter may take."""

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False  # `low` itself is excluded
    threshold: bool = False  # it only decides a branch, so it may be inf, and has only jumps

    def check(self, name: str, value: Any) -> Real:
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


def real(
    allowed: Range, *, default: float | None, added: bool = False, yields: bool = False
) -> Any:
    """Declare a real scalar leaf. A default of None stands for a derived value.

    A field `added` to a released class is left out of stored descriptions while it has its default.
    One that `yields` came after users could subclass, so a subclass may have that name for its own.
    """
    metadata = {"range": allowed, "added": added, "yields": yields}
    return dataclasses.field(default=default, metadata=metadata)


def static(
    *,
    default: Any = dataclasses.MISSING,
    timing: bool = False,
    added: bool = False,
    yields: bool = False,
) -> Any:
    """Declare a field that is not a leaf. A `timing` field only sets the update times."""
    metadata = {"static": True, "timing": timing, "added": added, "yields": yields}
    return dataclasses.field(default=default, metadata=metadata)


def _yields(field: Any) -> bool:
    return isinstance(field, dataclasses.Field) and bool(field.metadata.get("yields"))


def _as_dataclass(cls: Any) -> None:
    """Make a class a frozen dataclass, as if it had never inherited the fields that yield to it."""
    inherited = getattr(cls, "__dataclass_fields__", {})
    own = {*vars(cls), *inspect.get_annotations(cls)}
    own -= {k for k, value in vars(cls).items() if _yields(value)}  # it only has another default
    cls._taken = cls._taken | {k for k in own & set(inherited) if _yields(inherited[k])}
    tables = [vars(base).get("__dataclass_fields__") for base in cls.__mro__[1:]]
    hidden = [
        (base, table)
        for base, table in zip(cls.__mro__[1:], tables, strict=True)
        if any(_yields(table[name]) for name in cls._taken & set(table or ()))
    ]
    for base, table in hidden:
        base.__dataclass_fields__ = {k: v for k, v in table.items() if k not in cls._taken}
    try:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
    finally:
        for base, table in hidden:
            base.__dataclass_fields__ = table


def _layout(cls: type) -> tuple[list[str], list[str]]:
    """Return the names of a class's static attributes, and those of its leaves."""
    every = dataclasses.fields(cls)
    fixed = [field.name for field in every if field.metadata.get("static")]
    return fixed, [field.name for field in every if field.name not in fixed]


def _parts(value: Any) -> list[Any]:
    """Return a value's items, and the names and values of its attributes."""
    items = value.items() if isinstance(value, dict) else ()
    held = value if isinstance(value, tuple | list) else items
    slots = getattr(type(value), "__slots__", ())
    attributes = getattr(value, "__dict__", {}) | {k: getattr(value, k, None) for k in slots}
    return [*held, *attributes.items()]


def _are_equal(a: Any, b: Any) -> bool:
    """Like `==`, which can overlook an attribute, and takes all named tuples for one class."""
    if a is b:
        return True
    try:
        if isinstance(a, numbers.Number | str):
            return bool(a == b)
        return type(a) is type(b) and bool(a == b) and Statics(_parts(a)) == Statics(_parts(b))
    except (ValueError, TypeError, RecursionError):  # an array's == gives no single answer
        return False


class Statics(tuple[Any, ...]):
    """Static values as a key. A user's callable object may have no hash, or an `==` that raises
    or overlooks an attribute. Two such objects then count as different."""

    __slots__ = ()

    def __eq__(self, other: Any) -> bool:
        if len(self) != len(other):
            return False
        return all(map(operator.is_, self, other)) or all(map(_are_equal, self, other))

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(tuple(value for value in self if isinstance(value, str | int | float)))


# Not declared frozen: mypy would then read an inherited `Given` field as what was given for it.
@dataclass_transform(eq_default=False, field_specifiers=(real, static))
class Node:
    """Subclasses are frozen dataclasses and pytrees. JAX rebuilds them without the checks."""

    _taken: ClassVar[frozenset[str]] = frozenset()  # names of yielding fields that a subclass uses
    _wraps: ClassVar[str | None] = None  # a field whose parameters count as this node's own

    def __init_subclass__(cls) -> None:
        _as_dataclass(cls)

        # A class that is sent to a Dask worker is made empty, and gets its fields afterwards.
        layout = functools.cache(lambda: _layout(cls))

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            fixed, leaves = layout()
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
            return children, Statics([getattr(node, name) for name in fixed])

        def unflatten(settings: tuple[Any, ...], children: Any) -> Node:
            fixed, leaves = layout()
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

    def replace(self, **changes: object) -> Self:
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


def _members(value: Any) -> dict[str, Any] | None:
    """Return the parts of a tuple of Nodes, or of a dict, by their names in a path."""
    if isinstance(value, dict):
        return value
    is_nodes = isinstance(value, tuple) and value and isinstance(value[0], Node)
    return {str(place): member for place, member in enumerate(value)} if is_nodes else None


def _first_name(node: Tree, path: str) -> tuple[str, str]:
    """Split a path at its first dot. A name that a wrapper lacks belongs to what it wraps."""
    name, _, rest = path.partition(".")
    if isinstance(node, Node) and node._wraps and name not in fields(node):
        return node._wraps, path
    return name, rest


class Found(NamedTuple):
    """A value within a Node, and the field that holds it."""

    value: Any
    field: dataclasses.Field[Any]


def lookup(node: Tree, path: str) -> Found:
    """Return the value and the field at a dotted path such as "hint.decay"."""
    name, rest = _first_name(node, path)
    members = _members(node)
    if members is not None:
        field = dataclasses.field()
        value = members[name]
    else:
        field = _field(node, name)
        value = getattr(node, name)
    return lookup(value, rest) if rest else Found(value, field)


def assign(node: Any, path: str, value: Any, *, check: bool = True) -> Any:
    """Return a copy of a Node with the value at a dotted path changed."""
    name, rest = _first_name(node, path)
    if rest:
        value = assign(lookup(node, name).value, rest, value, check=check)
    members = _members(node)
    if members is not None:
        members = members | {name: value}
        return members if isinstance(node, dict) else tuple(members.values())
    _field(node, name)
    if check:
        return node.replace(**{name: value})
    changed = copy.copy(node)
    changed._set(**{name: value})
    return changed


def paths(node: Any) -> Iterator[str]:
    """Yield the dotted path of every parameter, static ones too."""
    members = _members(node)
    for name in fields(node) if members is None else members:
        value = lookup(node, name).value if members is None else members[name]
        if isinstance(value, dict) and members is None:
            yield name  # a dict can be replaced whole, too
        if isinstance(node, Node) and name == node._wraps:
            for path in paths(value):
                is_hidden = path.partition(".")[0] in fields(node)
                yield f"{name}.{path}" if is_hidden else path
        elif isinstance(value, Node) or _members(value):
            yield from (f"{name}.{path}" for path in paths(value))
        elif not isinstance(value, dict):
            yield str(name)


def without_timing(node: Any) -> Any:
    """Blank the fields that only set update times, so that they cause no new compilation."""
    for name, field in fields(node).items():
        if field.metadata.get("timing"):
            node = assign(node, name, None, check=False)
        elif isinstance(getattr(node, name), Node):
            node = assign(node, name, without_timing(getattr(node, name)), check=False)
    return node


def select(condition: Any, chosen: SameTree, otherwise: Tree) -> SameTree:
    """Apply `where` to every leaf of two pytrees."""
    where = np.where if isinstance(condition, np.ndarray | np.bool_) else jnp.where
    return jax.tree.map(lambda a, b: where(condition, a, b), chosen, otherwise)
