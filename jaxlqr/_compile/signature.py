"""What a traced function does, as a value that can be compared with another trace's."""

import hashlib
import itertools
import re
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr._compile import equations
from jaxlqr._compile.equations import Equation, Jaxpr
from jaxlqr._kernels.lanes import SHARED

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
# A batching rule must agree with the function that it batches, so the function says it all.
_IMPLIED = {("custom_vmap_call", "rule")}
_DERIVATIVE = "custom_jvp_call", "jvp_jaxpr_fun"

# The library's shared functions are traced once, so each is read once.
_shared: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Signature(NamedTuple):
    """Every operation and constant of a trace. Equal signatures are of one computation.

    What cannot be read stands for itself, and equals nothing else.
    """

    operations: Hashable

    def digest(self) -> str:
        """Return a digest that another process with the same JAX arrives at too.

        It leaves out what cannot be read, so equal digests do not prove equal computations.
        """
        return hashlib.sha256(_ADDRESS.sub("", repr(self.operations)).encode()).hexdigest()


def signature_of(jaxpr: Jaxpr, *, derivatives: bool) -> Signature | None:
    """Read a closed jaxpr. With `derivatives`, also read the custom rules of its derivative.

    One that calls back to Python has no signature, since its operations do not say what it does.
    """
    for equation in equations.opened(jaxpr).body.eqns:
        if any("callback" in inner.primitive.name for inner in equations.within(equation)):
            return None
    return Signature(_read(jaxpr, derivatives))


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()


def _parameter(value: Any, derivatives: bool) -> Hashable:
    if hasattr(getattr(value, "jaxpr", value), "eqns"):
        return _read(value, derivatives)
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, derivatives) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _constant(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _derivative(equation: Equation) -> Hashable:
    """Trace a custom derivative, which JAX otherwise leaves until it is needed."""
    varying = len(equation.invars) - equation.params["num_consts"]
    try:
        rule, constants, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * varying)
    except Exception:  # a rule may refuse to be differentiated
        return object()
    return _read(rule, False), tuple(map(_constant, constants))


def _parameters(equation: Equation, derivatives: bool) -> Hashable:
    found = []
    for name, value in sorted(equation.params.items()):
        place = equation.primitive.name, name
        if place == _DERIVATIVE:
            found.append(_derivative(equation) if derivatives else None)
        elif place not in _IMPLIED:
            found.append((name, _parameter(value, derivatives)))
    return tuple(found)


def _operation(equation: Equation, derivatives: bool) -> Hashable:
    if equation.primitive.name == "jit" and equation.params["name"].startswith(SHARED):
        body = equation.params["jaxpr"]
        if body not in _shared:
            _shared[body] = _read(body, False)
        return _shared[body]
    return equation.primitive.name, _parameters(equation, derivatives)


def _read(jaxpr: Jaxpr, derivatives: bool) -> Hashable:
    body, _, constants = equations.opened(jaxpr)
    numbers: dict[Any, int] = {}
    counter = itertools.count()

    def declared(variables: Any) -> Hashable:
        for variable in variables:
            numbers[variable] = next(counter)
        return tuple(str(variable.aval) for variable in variables)

    def used(atoms: Any) -> Hashable:
        return tuple(
            (str(atom.aval), _constant(atom.val)) if equations.is_literal(atom) else numbers[atom]
            for atom in atoms
        )

    inputs = declared([*body.constvars, *body.invars])
    steps = tuple(
        (used(equation.invars), _operation(equation, derivatives), declared(equation.outvars))
        for equation in body.eqns
    )
    return inputs, tuple(map(_constant, constants)), steps, used(body.outvars)
