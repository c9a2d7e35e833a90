"""Calling an update rule that a user wrote: safely, on the host if need be, and checked."""

import operator
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._base.errors import InputError
from jaxlqr._base.types import SameTree, Tree
from jaxlqr._base.user_code import as_callback
from jaxlqr._compile.chunks import is_driven
from jaxlqr._kernels.lanes import namespace

_host = threading.RLock()  # many solvers cannot be called from two threads


def check_shape(what: str, value: Any, wanted: tuple[int, ...]) -> None:
    """Refuse a returned value that has neither this shape nor none."""
    shape = (0,) if value is None else np.shape(value)
    if shape not in ((), (1,), wanted, wanted[wanted[:1] == (1,) :]):
        found = "is None" if value is None else f"has shape {shape}"
        raise InputError(f"{what} {found}, but must have shape {wanted}.")


def like(what: str, value: Any, first: Any) -> Any:
    """Return a new state in the types of the first, provided that it has its structure."""
    found: Any = jax.tree.structure(value)
    if found != jax.tree.structure(first):
        raise InputError(
            f"{what} has the structure {found}, but began as {jax.tree.structure(first)}. Keep one "
            "structure."
        )

    def leaf(path: Any, new: Any, old: Any) -> Any:
        new = namespace(first).asarray(new)
        name = what + jax.tree_util.keystr(path)
        if new.shape != old.shape:
            raise InputError(f"{name} has shape {new.shape}, but must keep {old.shape}.")
        if jnp.issubdtype(new.dtype, jnp.floating) and not jnp.issubdtype(old.dtype, jnp.floating):
            raise InputError(f"{name} is a float, but began as {old.dtype}. Begin with a float.")
        return new.astype(old.dtype)

    return jax.tree.map_with_path(leaf, value, first)


def _as_words(value: Array) -> Array:
    """Return a 64-bit array as pairs of 32-bit words, and any other as it is.

    A callback may run in a thread in which JAX's 64-bit types are off, and would there be rounded.
    """
    return lax.bitcast_convert_type(value, jnp.uint32) if value.dtype.itemsize == 8 else value


def _of_words(words: Array, like: jax.ShapeDtypeStruct) -> Array:
    return lax.bitcast_convert_type(words, like.dtype) if like.dtype.itemsize == 8 else words


def _as_words_on_host(value: np.ndarray) -> np.ndarray:
    return value[..., None].view(np.uint32) if value.dtype.itemsize == 8 else value


def _of_words_on_host(words: Array, like: jax.ShapeDtypeStruct) -> np.ndarray:
    copied = np.array(words, order="C")
    return copied.view(like.dtype)[..., 0] if like.dtype.itemsize == 8 else copied


def _fill(results: SameTree, function: Callable[..., Any], live: np.ndarray, args: Any) -> SameTree:
    structure: Any
    places, structure = jax.tree.flatten(results)
    for seed in map(tuple, np.argwhere(live)):
        with _host:
            found = function(*jax.tree.map(operator.itemgetter(seed), args))
        for place, value in zip(places, structure.flatten_up_to(found), strict=True):
            place[seed] = value
    return results


def on_host(
    name: str, function: Callable[..., Any], blank: SameTree, live: Array, *args: Tree
) -> SameTree:
    """Call a NumPy function for each seed that is `live`. `blank` has its result's shapes.

    Between two programs it is called directly. A callback holds one of jaxlib's threads, so a
    function that itself calls JAX may there wait for ever.
    """
    if is_driven():
        results = jax.tree.map(np.zeros_like, jax.device_get(blank))
        return as_callback(_fill)(results, function, np.array(live), jax.tree.map(np.array, args))
    args = jax.tree.map(jnp.asarray, args)
    given, shapes = jax.eval_shape(lambda: (args, blank))

    @as_callback
    def call(live: Array, *words: Tree) -> Tree:
        results = jax.tree.map(lambda s: np.zeros(live.shape + s.shape, s.dtype), shapes)
        _fill(results, function, np.array(live), jax.tree.map(_of_words_on_host, words, given))
        return jax.tree.map(_as_words_on_host, results)

    @jax.custom_jvp
    def called(*args: Tree) -> SameTree:
        expected = jax.eval_shape(lambda result: jax.tree.map(_as_words, result), shapes)
        words = jax.tree.map(_as_words, args)
        answer = jax.pure_callback(call, expected, *words, vmap_method="broadcast_all")
        return jax.tree.map(_of_words, answer, shapes)

    @called.defjvp
    def refuse(*_: Any) -> Any:
        raise InputError(
            f"{name} runs on the host (on_host = True), so it has no gradient. Sweep its "
            "parameters, or write its rule with jax.numpy."
        )

    return called(live, *args)
