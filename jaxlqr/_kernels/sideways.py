"""A function of one seed, run with the seeds side by side on the last axis.

`vmap` turns a small product into a batch of library calls with the seeds on the first axis, where a
CPU cannot vectorise over them. Here the function's trace is played again an operation at a time.
Small products and sums are written out, and all else is left to `vmap`, with the lanes kept last.

XLA fuses what is written out into its readers, and repeats it for each entry that they make. So
each value notes the work behind it, and is stored before much of that would be repeated.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_prng_impl

from jaxlqr._kernels.generator import words
from jaxlqr._kernels.lanes import stored

_MOST_TERMS = 32  # of a sum that is written out
_MOST_SHARED = 256  # entries of a matrix that all lanes share. The library is quicker beyond.
_MOST_REPEATED = 3  # operations for each entry
_MOST_FUSED = 48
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
_ENTRYWISE |= {"shift_left", "shift_right_logical"}
_FREE = {"slice", "split", "squeeze", "reshape", "transpose", "broadcast_in_dim", "concatenate"}
_SLOW = {"div", "rem", "pow", "sqrt", "rsqrt", "exp", "log", "log1p", "tanh", "logistic", "erf_inv"}
_SLOW |= {"sin", "cos", "tan", "atan2", "erf"}
_APART = {"scan", "while", "cond", "sort", "gather", "scatter", "jaxlqr_kernel"}  # never fused


class _Tile(NamedTuple):
    lanes: int
    anchor: Array  # for `stored`


@dataclasses.dataclass
class _Value:
    array: Any
    has_lanes: bool = True
    work: int = 0  # operations for each entry, since it was last in memory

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

    def store(self, tile: _Tile, most: int = _MOST_REPEATED) -> None:
        """Put it into memory, if there is more than so much work behind it."""
        if self.work > most and not jax.dtypes.issubdtype(self.array.dtype, jax.dtypes.extended):
            self.array, self.work = _stored(self.array, tile.anchor), 0


@jax.jit
def _stored(array: Array, anchor: Array) -> Array:
    return stored(lambda: array, anchor)


def _terms(array: Array, axes: Sequence[int], rest: Sequence[int]) -> Sequence[Array]:
    """Return the slices along some axes. They keep the other axes in this order, and the lanes."""
    moved = lax.transpose(array, (*axes, *rest, array.ndim - 1))
    return jnp.unstack(moved.reshape(-1, *moved.shape[len(axes) :]))


@functools.partial(jax.jit, static_argnums=2)
def _sum_of_products(left: Array, right: Array, axes: Any) -> Array:
    summed, batch = axes
    free = [
        [axis for axis in range(array.ndim - 1) if axis not in (*summed[k], *batch[k])]
        for k, array in enumerate((left, right))
    ]
    middle = len(batch[0]) + len(free[0])
    after = range(middle, middle + len(free[1]))
    before = range(len(batch[0]), middle)
    pairs = zip(
        *(_terms(array, summed[k], [*batch[k], *free[k]]) for k, array in enumerate((left, right))),
        strict=True,
    )
    products = (lax.mul(lax.expand_dims(a, after), lax.expand_dims(b, before)) for a, b in pairs)
    return functools.reduce(lax.add, products)


def _product(operation: Any, values: list[_Value], tile: _Tile) -> _Value | None:
    axes = operation.params["dimension_numbers"]
    result = operation.outvars[0].aval
    count = math.prod(values[0].padded.shape[axis] for axis in axes[0][0])
    shared = max(0 if value.has_lanes else np.size(value.array) for value in values)
    if not 0 < count <= _MOST_TERMS or shared > _MOST_SHARED or result.dtype == bool:
        return None
    for value, variable in zip(values, operation.invars, strict=True):
        if variable.aval.size < count * result.size:
            value.store(tile)
    array = _sum_of_products(*(value.padded.astype(result.dtype) for value in values), axes)
    return _Value(array, work=count * (1 + sum(value.work for value in values)))


def _reduction(operation: Any, value: _Value) -> _Value | None:
    axes = operation.params["axes"]
    count = math.prod(value.array.shape[axis] for axis in axes)
    if not 0 < count <= _MOST_TERMS:
        return None
    rest = [axis for axis in range(value.array.ndim - 1) if axis not in axes]
    total = functools.reduce(_REDUCTIONS[operation.primitive.name], _terms(value.array, axes, rest))
    return _Value(total, work=count * (1 + value.work))


def _scan(operation: Any, values: list[_Value], tile: _Tile) -> list[_Value]:
    """Write out the body of a loop too. All that it carries gets lanes."""
    params = operation.params
    body = params["jaxpr"].jaxpr

    def unsliced(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # Its operands are the fixed, the carried and the sliced ones, in that order.
    carried = unsliced(operation.outvars, body.outvars)
    fixed = unsliced(operation.invars, body.invars) - carried
    rows = values[fixed + carried :]

    def turn(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        given = [_Value(value.array, value.has_lanes) for value in values[:fixed]]
        given += map(_Value, carry)
        given += [_Value(a, whole.has_lanes) for a, whole in zip(row, rows, strict=True)]
        found = [value.spread(tile.lanes) for value in _replay(params["jaxpr"], given, tile)]
        return found[:carried], found[carried:]

    first = [value.spread(tile.lanes) for value in values[fixed : fixed + carried]]
    options = {name: params[name] for name in ("length", "reverse")}
    last, stacked = lax.scan(turn, first, [row.array for row in rows], **options)
    return list(map(_Value, [*last, *stacked]))


def _random_bits(operation: Any, key: _Value, tile: _Tile) -> list[_Value] | None:
    """Go into JAX's own generator, whose rounds are a slow loop on a CPU, to meet `_threefry`."""
    if operation.invars[0].aval.shape or jax.random.key_impl(key.array) != "threefry2x32":
        return None
    sizes = operation.params["bit_width"], operation.params["shape"]
    raw = jax.random.key_data(key.array).T
    closed = jax.make_jaxpr(lambda key: threefry_prng_impl.random_bits(key, *sizes))(raw[:, 0])
    return _replay(closed, [_Value(raw)], tile)


def _threefry(operation: Any, values: list[_Value], tile: _Tile) -> list[_Value]:
    shape = operation.outvars[0].aval.shape
    *key, a, b = (value.spread(tile.lanes, shape) for value in values)
    both = stored(lambda: words(key, a, b), tile.anchor)  # type: ignore[arg-type]
    return [_Value(both[..., k]) for k in range(2)]


def _own_form(operation: Any, values: list[_Value], tile: _Tile) -> Any:
    """Return the values of an operation that is written out for lanes, or else None."""
    name = operation.primitive.name
    if name == "dot_general":
        return _product(operation, values, tile)
    if name in _REDUCTIONS:
        return _reduction(operation, values[0])
    if name == "scan":
        return _scan(operation, values, tile)
    if name == "random_bits":
        return _random_bits(operation, values[0], tile)
    return _threefry(operation, values, tile) if name == "threefry2x32" else None


def _mapped(operation: Any, values: list[_Value], tile: _Tile) -> Any:
    """Return the arrays of any other operation. `vmap` would move the lanes of the first three."""
    name = operation.primitive.name
    params = operation.params
    bind = functools.partial(operation.primitive.bind, **params)
    if name in _ENTRYWISE or (name == "broadcast_in_dim" and len(values) == 1):
        result = operation.outvars[0].aval
        for value, variable in zip(values, operation.invars, strict=True):
            if variable.aval.size < result.size:
                value.store(tile)
        if name in _ENTRYWISE:
            return bind(*(value.spread(tile.lanes, result.shape) for value in values))
        axes = *params["broadcast_dimensions"], result.ndim
        return lax.broadcast_in_dim(values[0].array, (*result.shape, tile.lanes), axes)
    if name == "concatenate":
        return lax.concatenate([value.spread(tile.lanes) for value in values], params["dimension"])
    axes = tuple(-1 if value.has_lanes else None for value in values)
    return jax.vmap(bind, axes, -1)(*(value.array for value in values))


def _apply(operation: Any, values: list[_Value], tile: _Tile) -> list[_Value]:
    name = operation.primitive.name
    if inner := operation.params.get(_INLINED.get(name)):
        return _replay(inner, values, tile)
    has_lanes = any(value.has_lanes for value in values)
    if not has_lanes:
        found = operation.primitive.bind(*(value.array for value in values), **operation.params)
    elif own := _own_form(operation, values, tile):
        return own if isinstance(own, list) else [own]
    else:
        found = _mapped(operation, values, tile)
    behind = [value.work for value in values]
    work = max(behind, default=0) if name in _FREE else sum(behind) + (8 if name in _SLOW else 1)
    work *= has_lanes and name not in _APART
    arrays = found if operation.primitive.multiple_results else [found]
    return [_Value(array, has_lanes, work) for array in arrays]


def _replay(closed: Any, values: list[_Value], tile: _Tile) -> list[_Value]:
    jaxpr = closed.jaxpr
    given = [_Value(constant, False) for constant in closed.consts] + values
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> _Value:
        if hasattr(variable, "val"):  # a literal
            return _Value(np.asarray(variable.val, variable.aval.dtype), False)
        return known[variable]

    for operation in jaxpr.eqns:
        given = list(map(read, operation.invars))
        for value in given:
            value.store(tile, _MOST_FUSED)
        known.update(zip(operation.outvars, _apply(operation, given, tile), strict=True))
    return list(map(read, jaxpr.outvars))


def sideways(function: Callable[..., Any], *args: Any, anchor: Array, plain: bool = False) -> Any:
    """Call a function of one seed on arrays with a last axis of lanes. One lane stands for all.

    It is `vmap` over that axis. With `plain`, or with a JAX whose traces have another form, it is
    nothing else. Only the plain one keeps the function's own rules for derivatives. `anchor` is
    that of `stored`.
    """
    leaves, tree = jax.tree.flatten(args)
    lanes = max(leaf.shape[-1] for leaf in leaves)
    arrays = [leaf if leaf.shape[-1] > 1 else lax.squeeze(leaf, [-1]) for leaf in leaves]

    def flat(*arrays: Array) -> Any:
        return function(*jax.tree.unflatten(tree, arrays))

    if lanes == 1:
        return jax.tree.map(lambda a: jnp.asarray(a)[..., None], flat(*arrays))
    if not plain:
        shapes = (jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves)
        closed, like = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        values = [_Value(a, leaf.shape[-1] > 1) for a, leaf in zip(arrays, leaves, strict=True)]
        with contextlib.suppress(TypeError, ValueError, KeyError, AttributeError):
            found = _replay(closed, values, _Tile(lanes, anchor))
            return jax.tree.unflatten(jax.tree.structure(like), [v.spread(lanes) for v in found])
    return jax.vmap(flat, tuple(-1 if leaf.shape[-1] > 1 else None for leaf in leaves), -1)(*arrays)
