"""A function of one seed, run with the seeds side by side on the last axis.

`vmap` turns a small product into a batch of library calls with the seeds on the first axis, where a
CPU cannot vectorise over them. Here the function's trace is played again an operation at a time.
Small products and sums are written out, and all else is left to `vmap`, with the lanes kept last.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._kernels.lanes import stored

_MOST_TERMS = 32  # of a sum that is written out
_MOST_SHARED = 256  # entries of a matrix that all lanes share. The library is quicker beyond.
_INLINED = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_ENTRYWISE = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "atan2", "clamp"}
_ENTRYWISE |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "select_n"}


class _Tile(NamedTuple):
    lanes: int
    anchor: Array  # for `stored`


class _Value(NamedTuple):
    array: Any
    has_lanes: bool

    @property
    def padded(self) -> Array:
        """The array with a last axis, of one lane if all share it."""
        return self.array if self.has_lanes else lax.expand_dims(self.array, [-1])

    def spread(self, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
        """Return it for every lane, and broadcast to a shape."""
        padded = self.padded
        shape = padded.shape[:-1] if shape is None else shape
        axes = range(len(shape) + 1 - padded.ndim, len(shape) + 1)
        return lax.broadcast_in_dim(padded, (*shape, lanes), tuple(axes))


def _terms(array: Array, axes: Sequence[int], rest: Sequence[int]) -> Sequence[Array]:
    """Return the slices along some axes. They keep the other axes in this order, and the lanes."""
    moved = lax.transpose(array, (*axes, *rest, array.ndim - 1))
    return [moved[index] for index in np.ndindex(moved.shape[: len(axes)])]


def _product(operation: Any, values: list[_Value], anchor: Array) -> Array | None:
    summed, batch = operation.params["dimension_numbers"]
    arrays = [value.padded.astype(operation.outvars[0].aval.dtype) for value in values]
    count = math.prod(arrays[0].shape[axis] for axis in summed[0])
    shared = max(0 if value.has_lanes else np.size(value.array) for value in values)
    if not 0 < count <= _MOST_TERMS or shared > _MOST_SHARED:
        return None
    free = [
        [axis for axis in range(array.ndim - 1) if axis not in (*summed[k], *batch[k])]
        for k, array in enumerate(arrays)
    ]
    middle = len(batch[0]) + len(free[0])
    after = range(middle, middle + len(free[1]))
    before = range(len(batch[0]), middle)

    def compute() -> Array:
        left, right = (_terms(arrays[k], summed[k], [*batch[k], *free[k]]) for k in range(2))
        pairs = zip(left, right, strict=True)
        products = (lax.expand_dims(a, after) * lax.expand_dims(b, before) for a, b in pairs)
        return functools.reduce(jnp.add, products)

    return stored(compute, anchor)


def _reduction(operation: Any, array: Array) -> Array | None:
    axes = operation.params["axes"]
    if not 0 < math.prod(array.shape[axis] for axis in axes) <= _MOST_TERMS:
        return None
    rest = [axis for axis in range(array.ndim - 1) if axis not in axes]
    return functools.reduce(_REDUCTIONS[operation.primitive.name], _terms(array, axes, rest))


def _scan(operation: Any, values: list[_Value], tile: _Tile) -> list[Array] | None:
    """Write out the body of a loop too. All that it carries gets lanes."""
    params = operation.params
    lanes = tile.lanes
    if "num_consts" not in params:
        return None
    fixed, carried = params["num_consts"], params["num_carry"]
    rows = values[fixed + carried :]

    def turn(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        given = [_Value(a, True) for a in carry]
        given += [_Value(a, whole.has_lanes) for a, whole in zip(row, rows, strict=True)]
        found = [v.spread(lanes) for v in _replay(params["jaxpr"], values[:fixed] + given, tile)]
        return found[:carried], found[carried:]

    first = [value.spread(lanes) for value in values[fixed : fixed + carried]]
    options = {name: params[name] for name in ("length", "reverse")}
    last, stacked = lax.scan(turn, first, [row.array for row in rows], **options)
    return [*last, *stacked]


def _written_out(operation: Any, values: list[_Value], tile: _Tile) -> Any:
    """Return the result of an operation that has a form of its own for lanes, or else None."""
    name = operation.primitive.name
    lanes = tile.lanes
    if name == "dot_general":
        return _product(operation, values, tile.anchor)
    if name in _REDUCTIONS:
        return _reduction(operation, values[0].array)
    if name == "scan":
        return _scan(operation, values, tile)
    if name == "broadcast_in_dim" and len(values) == 1:
        shape = operation.outvars[0].aval.shape
        axes = *operation.params["broadcast_dimensions"], len(shape)
        return lax.broadcast_in_dim(values[0].array, (*shape, lanes), axes)
    if name in _ENTRYWISE:
        shape = operation.outvars[0].aval.shape
        arrays = (value.spread(lanes, shape) for value in values)
        return operation.primitive.bind(*arrays, **operation.params)
    if name == "concatenate":
        return lax.concatenate([v.spread(lanes) for v in values], operation.params["dimension"])
    return None


def _apply(operation: Any, values: list[_Value], tile: _Tile) -> list[_Value]:
    if inner := operation.params.get(_INLINED.get(operation.primitive.name)):
        return _replay(inner, values, tile)
    bind = functools.partial(operation.primitive.bind, **operation.params)
    arrays = [value.array for value in values]
    has_lanes = any(value.has_lanes for value in values)
    found = _written_out(operation, values, tile) if has_lanes else bind(*arrays)
    if found is None:
        found = jax.vmap(bind, tuple(-1 if v.has_lanes else None for v in values), -1)(*arrays)
    return [
        _Value(a, has_lanes) for a in (found if operation.primitive.multiple_results else [found])
    ]


def _replay(closed: Any, values: list[_Value], tile: _Tile) -> list[_Value]:
    jaxpr = closed.jaxpr
    given = [_Value(constant, False) for constant in closed.consts] + values
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> _Value:
        if hasattr(variable, "val"):  # a literal
            return _Value(jnp.asarray(variable.val, variable.aval.dtype), False)
        return known[variable]

    for operation in jaxpr.eqns:
        found = _apply(operation, list(map(read, operation.invars)), tile)
        known.update(zip(operation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def sideways(function: Callable[..., Any], *args: Any, anchor: Array, plain: bool = False) -> Any:
    """Call a function of one seed on arrays with a last axis of lanes. One lane stands for all.

    It is `vmap` over that axis. With `plain`, or with a JAX whose traces have another form, it is
    nothing else. Only the plain one keeps the function's own rules for derivatives. `anchor` is
    that of `stored`.
    """
    leaves, tree = jax.tree.flatten(args)
    lanes = max(leaf.shape[-1] for leaf in leaves)
    values = [
        _Value(leaf, True) if leaf.shape[-1] > 1 else _Value(lax.squeeze(leaf, [-1]), False)
        for leaf in leaves
    ]

    def flat(*arrays: Array) -> Any:
        return function(*jax.tree.unflatten(tree, arrays))

    if lanes > 1 and not plain:
        shapes = (jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves)
        closed, like = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        with contextlib.suppress(TypeError, KeyError, AttributeError):
            found = _replay(closed, values, _Tile(lanes, anchor))
            return jax.tree.unflatten(jax.tree.structure(like), [v.spread(lanes) for v in found])
    arrays = [value.array for value in values]
    if lanes == 1:
        return jax.tree.map(lambda a: jnp.asarray(a)[..., None], flat(*arrays))
    return jax.vmap(flat, tuple(-1 if v.has_lanes else None for v in values), -1)(*arrays)
