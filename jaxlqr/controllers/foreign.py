"""Calling an update rule that a user wrote: safely, on the host if need be, and checked."""

import functools
import operator
import threading
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxlqr.core import equations
from jaxlqr.core.errors import InputError
from jaxlqr.core.lanes import is_wide, namespace

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve", "ormqr"),
}
_host = threading.RLock()  # many solvers cannot be called from two threads


def is_foreign(node: Any) -> bool:
    """Say whether a controller's or a hint's class is a user's."""
    return not type(node).__module__.startswith("jaxlqr.")


def check_shape(what: str, value: Any, wanted: tuple[int, ...]) -> None:
    """Refuse a returned value that has neither this shape nor none."""
    try:
        array = np.zeros(np.shape(value)) if value is not None else np.zeros((0,))
        if array.shape not in ((), (1,), wanted[wanted[:1] == (1,) :]):
            chex.assert_shape(array, wanted)
    except AssertionError:
        found = "is None" if value is None else f"has shape {array.shape}"
        raise InputError(f"{what} {found}, but must have shape {wanted}.") from None


def like(what: str, value: Any, first: Any) -> Any:
    """Return a new state in the types of the first, provided that it has its structure."""
    found: Any = jax.tree.structure(value)
    if found != jax.tree.structure(first):
        raise InputError(
            f"{what} has the structure {found}, but began as "
            f"{jax.tree.structure(first)}. Keep one structure."
        )

    def leaf(path: Any, new: Any, old: Any) -> Any:
        new, name = namespace(first).asarray(new), what + jax.tree_util.keystr(path)
        try:
            chex.assert_equal_shape([new, old])
        except AssertionError:
            raise InputError(f"{name} has shape {new.shape}, but must keep {old.shape}.") from None
        if jnp.issubdtype(new.dtype, jnp.floating) and not jnp.issubdtype(old.dtype, jnp.floating):
            raise InputError(f"{name} is a float, but began as {old.dtype}. Begin with a float.")
        return new.astype(old.dtype)

    return jax.tree.map_with_path(leaf, value, first)


def _seed_by_seed(function: Callable[..., Any]) -> Callable[..., Any]:
    looped = jax.custom_jvp(lambda *args: sequential_vmap(function)(*args))
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return looped


def unbatched_lapack(compute: Callable[[], Any]) -> Any:
    """Return compute(), with its LAPACK calls made for one seed at a time on a CPU.

    Batched, they can deadlock there; see `linalg.elimination`.
    """
    if is_wide():
        return compute()
    jaxpr, result = jax.make_jaxpr(compute, return_shape=True)()
    body, names, consts = equations.opened(jaxpr)
    values = dict(zip(names, consts, strict=True))
    for equation in body.eqns:
        function: Any = functools.partial(equations.apply, equation)
        if any(inner.primitive.name in _LAPACK for inner in equations.within(equation)):
            function = _seed_by_seed(function)
        results = function(*(equations.read(values, atom) for atom in equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return jax.tree.unflatten(
        jax.tree.structure(result), [equations.read(values, v) for v in body.outvars]
    )


def on_host(name: str, function: Callable[..., Any], blank: Any, live: Any, *args: Any) -> Any:
    """Call a NumPy function for each seed that is `live`. `blank` has its result's shapes."""
    shapes = jax.eval_shape(lambda: blank)
    structure: Any = jax.tree.structure(shapes)

    def call(live: Any, *args: Any) -> Any:
        live, args = jax.tree.map(np.array, (live, args))
        results = jax.tree.map(lambda s: np.zeros(live.shape + s.shape, s.dtype), shapes)
        for seed in map(tuple, np.argwhere(live)):
            with _host:
                found = function(*jax.tree.map(operator.itemgetter(seed), args))
            for place, value in zip(
                jax.tree.leaves(results),
                structure.flatten_up_to(found),
                strict=True,
            ):
                place[seed] = value
        return results

    @jax.custom_jvp
    def called(*args: Any) -> Any:
        return jax.pure_callback(call, shapes, *args, vmap_method="broadcast_all")

    @called.defjvp
    def refuse(*_: Any) -> Any:
        raise InputError(
            f"{name} runs on the host (on_host = True), so it has no gradient. Sweep its "
            "parameters, or write its rule with jax.numpy."
        )

    return called(live, *args)
