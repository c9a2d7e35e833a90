"""Walking and replaying the equations of a traced function."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal


def opened(jaxpr: Any) -> tuple[Any, list[Any], list[Any]]:
    """Return a closed jaxpr's body, the variables of its constants, and their values."""
    body, consts = getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))
    return body, list(body.constvars) if consts else [], consts


def within(equation: Any) -> Iterator[Any]:
    """Yield an equation, and all those nested in it."""
    yield equation
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            for inner in getattr(getattr(item, "jaxpr", item), "eqns", ()):
                yield from within(inner)


def apply(equation: Any, *args: Any) -> list[Any]:
    """Trace or run one equation on new arguments."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def read(values: dict[Any, Any], atom: Any) -> Any:
    """Return the value of a variable or a literal."""
    return atom.val if isinstance(atom, Literal) else values[atom]
