"""Walking and replaying the equations of a traced function."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal

from jaxlqr.core.kernel import KERNEL

_LOOPS = "while", "scan"


def opened(jaxpr: Any) -> tuple[Any, list[Any], list[Any]]:
    """Return a closed jaxpr's body, the variables of its constants, and their values."""
    body, consts = getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))
    return body, list(body.constvars) if consts else [], consts


def bodies(equation: Any) -> Iterator[Any]:
    """Yield the jaxprs that an equation holds."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if hasattr(body := getattr(item, "jaxpr", item), "eqns"):
                yield body


def within(equation: Any) -> Iterator[Any]:
    """Yield an equation, and all those nested in it."""
    yield equation
    for body in bodies(equation):
        for inner in body.eqns:
            yield from within(inner)


def work(body: Any) -> int:
    """Return roughly how many numbers a jaxpr computes. A loop counts as ten turns."""
    return sum(
        sum(map(work, bodies(equation))) * (10 if equation.primitive.name in _LOOPS else 1)
        or sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
        * (300 if equation.primitive is KERNEL else 1)
        for equation in body.eqns
    )


def apply(equation: Any, *args: Any) -> list[Any]:
    """Trace or run one equation on new arguments."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def read(values: dict[Any, Any], atom: Any) -> Any:
    """Return the value of a variable or a literal."""
    return atom.val if isinstance(atom, Literal) else values[atom]
