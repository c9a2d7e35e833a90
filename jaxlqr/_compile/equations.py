"""Walking and replaying the equations of a traced function."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.extend

from jaxlqr._kernels.primitive import KERNEL

_LOOPS = "while", "scan"


# JAX's own classes for these are private, and move between its releases.
Jaxpr = Any  # a traced program, closed or not
Equation = Any  # one operation of it
Atom = Any  # a variable or a literal
Shape = Any  # the shape and the type of a value


class Opened(NamedTuple):
    """The parts of a closed jaxpr."""

    body: Jaxpr
    constant_variables: list[Atom]
    constants: list[Any]


def opened(jaxpr: Jaxpr) -> Opened:
    """Take a closed jaxpr apart."""
    body: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    consts = list(getattr(jaxpr, "consts", ()))
    return Opened(body, list(body.constvars) if consts else [], consts)


def bodies(equation: Equation) -> Iterator[Any]:
    """Yield the jaxprs that an equation holds."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            body = getattr(item, "jaxpr", item)
            if hasattr(body, "eqns"):
                yield body


def within(equation: Equation) -> Iterator[Any]:
    """Yield an equation, and all those nested in it."""
    yield equation
    for body in bodies(equation):
        for inner in body.eqns:
            yield from within(inner)


def work(body: Jaxpr) -> int:
    """Return roughly how many numbers a jaxpr computes. A loop counts as ten turns."""
    return sum(
        sum(map(work, bodies(equation))) * (10 if equation.primitive.name in _LOOPS else 1)
        or sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
        * (300 if equation.primitive is KERNEL else 1)
        for equation in body.eqns
    )


def apply(equation: Equation, *args: Any) -> list[Any]:
    """Trace or run one equation on new arguments."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def is_literal(atom: Atom) -> bool:
    """Say whether an equation's input is a number, and no variable."""
    return isinstance(atom, jax.extend.core.Literal)


def read(values: dict[Any, Any], atom: Atom) -> Any:
    """Return the value of a variable or a literal."""
    return atom.val if is_literal(atom) else values[atom]
