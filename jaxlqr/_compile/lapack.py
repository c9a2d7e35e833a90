"""Making the LAPACK calls of a user's rule one seed at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import sequential_vmap

from jaxlqr._compile import equations, switch
from jaxlqr._compile.equations import Jaxpr
from jaxlqr._kernels.lanes import is_wide

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve", "ormqr"),
}


def _seed_by_seed(function: Callable[..., Any]) -> Callable[..., Any]:
    looped = jax.custom_jvp(lambda *args: sequential_vmap(function)(*args))
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return looped


def unbatched_lapack(compute: Callable[[], Any]) -> Any:
    """Return compute(), with its LAPACK calls made for one seed at a time on a CPU.

    Batched, they can deadlock there; see `linalg.elimination`.
    """
    if is_wide() or not switch.is_on():
        return compute()
    jaxpr, result = jax.make_jaxpr(compute, return_shape=True)()
    return switch.either(lambda: _replayed(jaxpr, result), compute)


def _replayed(jaxpr: Jaxpr, result: Any) -> Any:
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
