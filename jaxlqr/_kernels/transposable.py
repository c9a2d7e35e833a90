"""A linear map with a hand-written transpose, so that one derivative serves jvp and grad.

`jax.custom_vjp` rules out forward mode, and JAX's own `linear_call` cannot be vmapped.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlqr._base.types import Tree

_primitive = Primitive("jaxlqr_linear")
_primitive.multiple_results = True


def linear_map(
    forward: Callable[..., Any], backward: Callable[..., Any], point: Tree, vector: Tree, like: Tree
) -> Any:
    """Return forward(point, vector), shaped `like`. backward(point, ·) must be its transpose."""
    points, point_tree = jax.tree.flatten(point)
    vectors, vector_tree = jax.tree.flatten(vector)
    results, result_tree = jax.tree.flatten(like)

    def flat(function: Callable[..., Any], tree: Any) -> Callable[..., list[Any]]:
        def call(*args: Any) -> list[Any]:
            fixed = args[: len(points)]
            moving = args[len(points) :]
            return jax.tree.leaves(
                function(jax.tree.unflatten(point_tree, fixed), tree.unflatten(moving))
            )

        return call

    values = _primitive.bind(
        *points,
        *vectors,
        forward=flat(forward, vector_tree),
        backward=flat(backward, result_tree),
        points=len(points),
        shapes=tuple((result.shape, result.dtype) for result in results),
    )
    return jax.tree.unflatten(result_tree, values)


def _apply(*args: Any, forward: Any, **_: Any) -> Any:
    return forward(*args)


def _shapes(*args: Any, shapes: Any, **_: Any) -> Any:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in shapes]


def _transpose(weights: Sequence[Any], *args: Any, backward: Any, points: int, **_: Any) -> Any:
    pulled = backward(*args[:points], *map(ad.instantiate_zeros, weights))
    wanted = map(ad.is_undefined_primal, args[points:])
    return [None] * points + [g if want else None for g, want in zip(pulled, wanted, strict=True)]


def _batch(args: Any, axes: Any, *, forward: Any, backward: Any, points: int, shapes: Any) -> Any:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    values = _primitive.bind(
        *map(functools.partial(batching.bdim_at_front, size=size), args, axes),
        forward=jax.vmap(forward),
        backward=jax.vmap(backward),
        points=points,
        shapes=tuple(((size, *shape), dtype) for shape, dtype in shapes),
    )
    return values, [0] * len(values)


_primitive.def_impl(_apply)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply))
ad.primitive_jvps[_primitive] = lambda args, tangents, *, forward, **_: jax.jvp(
    forward, tuple(args), tuple(map(ad.instantiate_zeros, tangents))
)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
