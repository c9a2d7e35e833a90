"""Leaving the solvers' second tier out of a program that will seldom need it.

That tier is larger than the first, and most plants never reach it. So within `flagging`, a solver
only raises a flag where its answer is doubtful, and the caller then runs a program that has both.
A flag cannot leave a loop or a jitted function, so a solver within one has both tiers anyway.
"""

import contextvars
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")

# Within `with careful(False)`, the first tier's answer stands, and no flag is raised.
careful = jax.make_user_context(default_value=True)


class _Flags(NamedTuple):
    trace: object  # in which they can be raised
    raised: list[Array]


_flags = contextvars.ContextVar[_Flags | None]("flags", default=None)


def flagging(compute: Callable[[], Result]) -> tuple[Result, Array | None]:
    """Return compute(), and whether it needs the second tier. That is None if it never could."""
    flags = _Flags(get_opaque_trace_state(), [])
    token = _flags.set(flags)
    try:
        result = compute()
    finally:
        _flags.reset(token)
    return result, functools.reduce(operator.or_, flags.raised) if flags.raised else None


def can_flag() -> bool:
    """Say whether a flag that is raised here reaches `flagging`."""
    flags = _flags.get()
    return flags is not None and flags.trace == get_opaque_trace_state()


def raise_flag(where: Array) -> None:
    """Ask for the second tier where this holds. Call it only if `can_flag`."""
    flags = _flags.get()
    assert flags is not None
    flags.raised.append(where)
