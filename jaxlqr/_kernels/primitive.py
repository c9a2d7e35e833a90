"""Kernels: hot loops with the batch on the last axis, under an ordinary `vmap`.

`vmap` puts a loop's batch axis first, where a CPU cannot vectorise over it. A kernel is written
over one trailing axis of *lanes* instead, and every enclosing `vmap` adds to that axis. To JAX's
transformations it is one opaque operation, so it is traced only when compiled, at its final width.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec, auto_axes

from jaxlqr._base.types import Tree
from jaxlqr._base.user_code import holds_user_code, in_scope, library
from jaxlqr._kernels.lanes import TraceSettings, precise, trace_settings

_KERNEL = Primitive("jaxlqr_kernel")
_KERNEL.multiple_results = True


def _flat(
    bound: Callable[..., Callable[..., Any]],
    kernel: Callable[..., Tree],
    like: Callable[..., Tree] | None,
    tree: Any,
    settings: TraceSettings,
    *shapes: jax.ShapeDtypeStruct,
) -> tuple[Any, Any]:
    """Return the kernel on flat arguments, and its result's shapes for one lane."""
    jitted = jax.jit(precise(kernel))

    @bound
    def call(*args: Array) -> list[Array]:
        with jax.enable_x64(settings.x64):  # as where it was called
            return jax.tree.leaves(jitted(*tree.unflatten(args)))

    return call, bound(jax.eval_shape)(like or jitted, *tree.unflatten(shapes))


_kept_flat = functools.cache(functools.partial(_flat, library))
_fresh_flat = functools.partial(_flat, in_scope)


def over_lanes(
    kernel: Callable[..., Any],
    like: Callable[..., Any] | None = None,
    calls: Any = None,
    *,
    sharing: bool = False,
) -> Callable[..., Any]:
    """Return the kernel as a function of one lane. Its callers supply its derivative.

    `like` is a cheap function whose results have its shapes.
    `calls` is what the kernel calls besides its arguments, if that could be a user's code.
    A kernel that is `sharing` gets one lane of each argument that no `vmap` maps.
    """

    def one_lane(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        leaves = [lax.expand_dims(jnp.asarray(leaf), [-1]) for leaf in leaves]
        shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        flat = _fresh_flat if holds_user_code((calls, args)) else _kept_flat
        call, result = flat(kernel, like, tree, trace_settings(), *shapes)
        results, structure = jax.tree.flatten(result)
        values = _KERNEL.bind(
            *leaves,
            call=call,
            sharing=sharing,
            shapes=tuple((value.shape[:-1], value.dtype) for value in results),
        )
        return jax.tree.unflatten(structure, [lax.squeeze(value, [-1]) for value in values])

    return one_lane


def _apply(*args: Any, call: Any, **_: Any) -> Any:
    return call(*args)


def _shapes(*args: Any, shapes: Any, **_: Any) -> Any:
    like = next((arg for arg in args if not arg.sharding.mesh.empty), args[0])
    whole = like.sharding.update(spec=PartitionSpec())
    lanes = max(arg.shape[-1] for arg in args)
    return [jax.core.ShapedArray((*shape, lanes), dtype, sharding=whole) for shape, dtype in shapes]


def _bind(*args: Any, **params: Any) -> Any:
    """Where the lanes' sharding is part of their type, leave the kernel's to the compiler."""
    for sharding in (jax.typeof(arg).sharding for arg in args):
        lanes = sharding.spec[-1]
        if lanes is not None:
            specs = (PartitionSpec(*[None] * len(shape), lanes) for shape, _ in params["shapes"])
            results = [NamedSharding(sharding.mesh, spec) for spec in specs]
            return auto_axes(params["call"], out_sharding=results)(*args)
    return _KERNEL.bind(*args, **params)


def _fold(args: Any, axes: Any, **params: Any) -> Any:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)

    pairs = zip(args, axes, strict=True)
    lanes = max(arg.shape[-2 if axis == arg.ndim - 1 else -1] for arg, axis in pairs)

    def merge(value: Array, axis: int | None) -> Array:
        if axis is None and params["sharing"] and value.shape[-1] == 1:
            return value
        value = value[..., None, :] if axis is None else jnp.moveaxis(value, axis, -2)
        value = jnp.broadcast_to(value, (*value.shape[:-2], size, lanes))
        return value.reshape(*value.shape[:-2], -1)

    values = _bind(*map(merge, args, axes), **params)
    unfolded = [jnp.moveaxis(v.reshape(*v.shape[:-1], size, -1), -2, 0) for v in values]
    return unfolded, [0] * len(unfolded)


_KERNEL.def_impl(_apply)
_KERNEL.def_abstract_eval(_shapes)
mlir.register_lowering(_KERNEL, mlir.lower_fun(_apply))
batching.primitive_batchers[_KERNEL] = _fold
ad.primitive_jvps[_KERNEL] = lambda args, tangents, *, call, **_: jax.jvp(
    call, tuple(args), tuple(map(ad.instantiate_zeros, tangents))
)
