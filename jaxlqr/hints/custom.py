"""A user's function as a hint."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._base.node import static
from jaxlqr.hints.contract import Hint, Query


class Custom(Hint):
    """Your own hint, as a function that is written with jax.numpy.

    Args:
        function: `function(query)`, or `function(query, params)`. It returns the hinted matrix.
        params: A number, an array or a pytree of them, which can be swept and differentiated; None.

    Example:
        >>> hints.custom(lambda query, gain: gain * query.truth, params=1.02).params
        1.02
    """

    function: Callable[..., Array] = static()
    params: Any = None

    def __call__(self, query: Query) -> Array:
        return self.function(query) if self.params is None else self.function(query, self.params)


def as_hint(name: str, value: Any) -> Hint:
    """Return a Hint, given one or a plain function of a Query."""
    if isinstance(value, Hint):
        return value
    if isinstance(value, type) or not callable(value):
        raise InputError(
            f"{name} must be a hint, such as hints.geometric(), or a function of a hints.Query, "
            f"but it is {value!r:.80}."
        )
    return Custom(value)
