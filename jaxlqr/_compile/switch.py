"""Whether this folder's compiler is used, or plain `jax.jit`.

The compiler reads jaxprs by JAX's internal names. It only saves time: with it off, every function
is one `jax.jit`, and no program is kept on disk.
It is off if the environment has JAXLQR_PLAIN_JIT=1, on a JAX newer than the one tested, and from
the moment that an internal which it needs turns out to be missing.
"""

import os
import re
import threading
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax

Result = TypeVar("Result")

NEWEST_TESTED = 0, 12, 1
_MISSING = AttributeError, ImportError, KeyError, TypeError  # what a changed internal raises
_reasons: list[str] = []
_lock = threading.Lock()


def _fall_back(reason: str) -> None:
    with _lock:
        is_first = not _reasons
        _reasons.append(reason)
    if is_first:
        warnings.warn(
            f"{reason}, so jaxlqr runs under plain jax.jit. The numbers are the same, and "
            "compiling takes longer. JAXLQR_PLAIN_JIT=1 does the same without this message.",
            stacklevel=2,
        )


def is_on() -> bool:
    """Say whether the compiler is to be used."""
    if _reasons or os.environ.get("JAXLQR_PLAIN_JIT", "").lower() not in ("", "0", "false", "no"):
        return False
    if tuple(map(int, re.findall(r"\d+", jax.__version__)[:3])) > NEWEST_TESTED:
        tested = ".".join(map(str, NEWEST_TESTED))
        _fall_back(f"JAX {jax.__version__} is newer than {tested}, the last that was tested")
    return not _reasons


def either(with_internals: Callable[[], Result], plain: Callable[[], Result]) -> Result:
    """Return the first function's result, or the second's if the compiler is off or fails.

    The first must call no code of a user's, whose errors would be taken for JAX's.
    """
    if is_on():
        try:
            return with_internals()
        except _MISSING as error:
            _fall_back(f"This JAX lacks an internal that jaxlqr's compiler needs ({error!r:.80})")
    return plain()
