"""What the public solvers share: argument checks, broadcasting and implicit derivatives."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxlqr._base import checks, devices
from jaxlqr._base.errors import InputError
from jaxlqr._kernels.lanes import continuous, in_tiles, is_wide, traced_once
from jaxlqr._kernels.tiers import can_flag

_WIDEST_TILE = 104  # lanes. Wider tiles leave the cache, and at 128 their rows share its sets.
_VECTOR = 8  # lanes, of which a tile is a whole multiple
_CAREFUL_TILE = 16  # lanes that are solved again at a time: few need it
_LARGEST_SIDE_BY_SIDE = 16  # rows. A larger problem fills the cache by itself, and is solved alone.


def _as_array(name: str, value: Any) -> Any:
    """Leave a concrete value in NumPy, since JAX would wrap a large whole number around."""
    if isinstance(value, Array | int | float):
        return value
    if hasattr(value, "toarray") or np.ma.is_masked(value):
        return checks.array(name, value, finite=False)
    with contextlib.suppress(TypeError, ValueError):
        is_traced = isinstance(value, list | tuple) and checks.is_traced(value)
        array = jnp.asarray(value) if is_traced else np.asarray(value)
        if array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number):
            return array
    raise InputError(f"{name} must be a rectangle of real numbers, but it is {value!r:.80}.")


def as_floats(**values: Any) -> list[Array]:
    """Return JAX arrays of one floating type. They may hold NaN, which fails only its member."""
    devices.started()
    arrays = [_as_array(name, value) for name, value in values.items()]
    dtype = jnp.result_type(*arrays, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise InputError(f"{', '.join(values)} must be real, but they are {dtype}.")
    return [jnp.asarray(a if isinstance(a, Array) else np.asarray(a, dtype), dtype) for a in arrays]


def check_broadcast(**arrays: tuple[Array, int]) -> None:
    """Refuse arrays whose leading axes do not broadcast. Each comes with its count of own axes."""
    try:
        np.broadcast_shapes(*(a.shape[: a.ndim - own] for a, own in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {a.shape}" for name, (a, _) in arrays.items())
        raise InputError(f"The leading batch axes do not broadcast: {shapes}.") from None


def _in_full(value: Array, axes: str, sizes: dict[str, int]) -> Array:
    """Return the matrix that a number or a flat list stands for, as `Plant` reads it."""
    rows = sizes.get(axes[0], 1)
    if axes[0] == axes[1] and value.shape in ((), (rows,)):
        return jnp.diag(jnp.broadcast_to(value, (rows,)))
    if axes[0] not in sizes and sizes.get(axes[1], 1) > 1:  # its columns are known, as C's are
        return value.reshape(1, -1)
    is_row = rows == 1 and axes[0] != axes[1] and (axes[0] in sizes or axes[1] not in sizes)
    return value.reshape((1, -1) if is_row else (-1, 1))


def as_matrices(layout: dict[str, str], *values: Any) -> list[Array]:
    """Return floating arrays whose last two axes fit a layout such as {"A": "nn", "B": "nm"}."""
    arrays = dict(zip(layout, as_floats(**dict(zip(layout, values, strict=True))), strict=True))
    sizes: dict[str, int] = {}
    for name, axes in layout.items():
        given = arrays[name]
        a = arrays[name] = _in_full(given, axes, sizes) if given.ndim < 2 else given
        wanted = tuple(sizes.setdefault(x, k) for x, k in zip(axes, a.shape[-2:], strict=True))
        if a.shape[-2:] != wanted:
            raise InputError(
                f"{name} has shape {given.shape}, but must end in {wanted}: it is {'×'.join(axes)}."
            )
    check_broadcast(**{name: (a, 2) for name, a in arrays.items()})
    return list(arrays.values())


def _over_leading_axes(solver: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a solver of one problem across the broadcast leading axes of its matrices."""
    batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in matrices))
    if not batch:
        return solver(*matrices)
    flat = [
        jnp.broadcast_to(a, batch + a.shape[-2:]).reshape(math.prod(batch), *a.shape[-2:])
        for a in matrices
    ]
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), jax.vmap(solver)(*flat))


def batched(solver: Callable[..., Any]) -> Callable[..., Any]:
    """Return a solver for any leading axes. It is jitted, unless that would hold back a flag."""
    whole = functools.partial(_over_leading_axes, solver)
    jitted = traced_once(whole)
    return continuous(lambda *matrices: (whole if can_flag() else jitted)(*matrices))


def in_groups(function: Callable[..., Any], least: int) -> Callable[..., Any]:
    """Return a function that a CPU maps over groups of about `least` members, or more.

    A group's arrays stay in the cache. The function has no reverse derivative.
    """
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def _(size: int, is_batched: Any, *args: Any) -> tuple[Any, Any]:
        groups = 1 if is_wide() else max(size // least, 1)
        width = -(-size // groups)
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        mapped = jax.jit(jax.vmap(function, axes))

        def run_group(k: Array, result: Any) -> Any:
            def cut(flag: bool, value: Array) -> Array:  # a short last group overlaps another
                return lax.dynamic_slice_in_dim(value, k * width, width) if flag else value

            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=k * width, axis=0)
            return jax.tree.map(put, result, mapped(*jax.tree.map(cut, tuple(is_batched), args)))

        if groups == 1:
            result = mapped(*args)
        else:
            empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped, *args))
            result = lax.fori_loop(0, groups, run_group, empty)
        return result, jax.tree.map(lambda _: True, result)

    return grouped


def no_tangent(value: Array) -> Any:
    """Return the zero tangent of a flag, a count or a diagnostic."""
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def tile_width(matrices: Array) -> int:
    """Return how many of these (n, n, lanes) problems a solver takes at a time on a CPU."""
    n, _, lanes = matrices.shape
    if n > _LARGEST_SIDE_BY_SIDE:
        return 1
    tiles = max(math.ceil(lanes / _WIDEST_TILE), 1)
    return _VECTOR * max(math.ceil(lanes / tiles / _VECTOR), 1)


def careful_width(matrices: Array) -> int:
    """Likewise for the solvers' second tier."""
    return min(tile_width(matrices), _CAREFUL_TILE)


def alone_if_large(kernel: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Return a kernel of one matrix over lanes that takes large ones one at a time."""
    return lambda X: in_tiles(kernel, (X,), 1) if tile_width(X) == 1 else kernel(X)
