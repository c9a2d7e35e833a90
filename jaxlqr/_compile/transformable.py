"""`jax.jit` for the library's functions that users transform, and may hand their own code to.

JAX finds a compiled program by the trace that it came from, so a fresh trace is compiled again.
Here it is bound as one operation instead, which finds its program by its text. Under a bare `vmap`
or `grad`, the batched function and the derivative become such operations in their turn.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlqr._base.checks import is_traced
from jaxlqr._base.user_code import holds_user_code, in_scope, library
from jaxlqr._compile.programs import Effort, Lowered
from jaxlqr._kernels.transposable import linear_map

Flat = Callable[..., list[Any]]  # of arrays

_CALL = Primitive("jaxlqr_call")
_CALL.multiple_results = True


@library
def _has_own_program() -> bool:
    """Say whether a call made now would run by itself, and not within a user's jit or mesh."""
    return jax.sharding.get_abstract_mesh().empty and not is_traced(jax.lax.iota(np.int32, 1))


def _array(value: Any) -> Any:
    """Return a JAX array as it is, and a copy of anything else."""
    return value if isinstance(value, jax.Array) else np.array(value, jnp.result_type(value))


def _call(function: Callable[..., Any], *args: Any) -> Any:
    """Trace a function now, and run that trace. What it captured becomes further arguments."""
    if not _has_own_program():
        return jax.jit(lambda *args: function(*args))(*args)
    jaxpr, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    captured = list(jaxpr.consts)
    count = len(captured)
    body = jaxpr.jaxpr

    @in_scope  # a user's custom derivative is traced only when it is needed
    def flat(*values: Any) -> list[Any]:
        return jax.core.eval_jaxpr(body, values[:count], *values[count:])

    values = map(_array, [*captured, *jax.tree.leaves(args)])
    return jax.tree.unflatten(jax.tree.structure(result), _CALL.bind(*values, flat=flat))


def _run(*args: Any, flat: Flat) -> list[Any]:
    if any(isinstance(arg, jax.Array) and arg.committed for arg in args):  # JAX follows those
        return jax.jit(flat)(*args)
    values = tuple(map(_array, args))  # grad(f)(0.7) leaves a float
    return Lowered(flat, Effort.FULL, values).run([*values])


def _shapes(*args: Any, flat: Flat) -> list[Any]:
    return jax.make_jaxpr(flat)(*args).out_avals


def _batch(args: Any, axes: Any, *, flat: Flat) -> tuple[list[Any], list[int]]:
    results = _call(jax.vmap(flat, tuple(axes)), *args)
    return results, [0] * len(results)


def _jvp(args: Any, tangents: Any, *, flat: Flat) -> tuple[list[Any], list[Any]]:
    results = _CALL.bind(*args, flat=flat)
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    reals = [k for k, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.floating)]

    def near(point: Any) -> tuple[Callable[[Any], Any], dict[int, Any]]:
        """Return the real results as a function of the moving arguments, and their values."""

        def function(values: dict[int, Any]) -> dict[int, Any]:
            found = flat(*(values.get(k, arg) for k, arg in enumerate(point)))
            return {k: found[k] for k in reals}

        return function, {k: point[k] for k in moving}

    def forward(point: Any, change: Any) -> Any:
        function, values = near(point)
        return jax.jvp(function, (values,), (change,))[1]

    def backward(point: Any, weights: Any) -> Any:
        return jax.vjp(*near(point))[1](weights)[0]

    changes = linear_map(
        functools.partial(_call, forward),
        functools.partial(_call, backward),
        args,
        {k: tangents[k] for k in moving},
        {k: results[k] for k in reals},
    )
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [changes.get(k, zero) for k, zero in enumerate(zeros)]


_CALL.def_impl(_run)
_CALL.def_abstract_eval(_shapes)
mlir.register_lowering(_CALL, mlir.lower_fun(lambda *args, flat: flat(*args)))
batching.primitive_batchers[_CALL] = _batch
ad.primitive_jvps[_CALL] = _jvp


def jit(function: Callable[..., Any], statics: int = 0) -> Callable[..., Any]:
    """Jit a function whose first `statics` arguments are static."""
    kept = library(jax.jit(function, static_argnums=tuple(range(statics))))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not holds_user_code(args):
            return kept(*args)
        return in_scope(_call)(functools.partial(function, *args[:statics]), *args[statics:])

    return call
