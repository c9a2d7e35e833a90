"""Fitting a chunk of seeds into a device's memory.

XLA knows what each compiled program needs, so one that is too large is never started. If memory
runs out all the same, the chunk is halved.
"""

import contextvars
import dataclasses
import gc
import math
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxlqr._base import devices, limits

Part = TypeVar("Part")

_SLIGHT = 2**25  # bytes of main memory, which a process that can go on at all will find
# In the errors of XLA, CUDA and its libraries. Their class varies.
_SIGNS = "resource_exhausted", "out of memory", "out_of_memory", "alloc_failed", "bad_alloc"


@dataclasses.dataclass
class _Attempt:
    size: int
    most_needed: int = 0  # by any of its programs so far


_attempt = contextvars.ContextVar[_Attempt | None]("attempt", default=None)


class _TooLargeError(MemoryError):
    def __init__(self, excess: float) -> None:
        self.excess = excess  # what a program needs, over what it may have


def bytes_needed(code: jax.stages.Compiled) -> int:
    """Return the memory that a call takes besides its arguments, or 0 if XLA does not say."""
    found = code.memory_analysis()
    return found.temp_size_in_bytes + found.output_size_in_bytes if found else 0


def check(needed: int, device: jax.Device) -> None:
    """Have the chunk cut, if one of its programs needs over half of the memory that is free."""
    attempt = _attempt.get()
    if attempt is None or attempt.size == 1:
        return
    attempt.most_needed = max(attempt.most_needed, needed)
    free = devices.free_memory(device)
    if free is None and needed > _SLIGHT:
        free = limits.free_memory()
    if free is not None and 2 * needed > max(free, 1):
        raise _TooLargeError(2 * needed / max(free, 1))


def may_run_out(device: jax.Device) -> bool:
    """Say whether to await each result. On a CPU, NumPy waits for ever for one that found no
    memory, where `block_until_ready` raises."""
    attempt = _attempt.get()
    return attempt is not None and attempt.most_needed > _SLIGHT and device.platform == "cpu"


def is_lacking(error: Exception) -> bool:
    """Say whether an error tells of too little memory."""
    is_of_jax = isinstance(error, RuntimeError | ValueError)
    return isinstance(error, MemoryError) or (
        is_of_jax and any(sign in str(error).lower() for sign in _SIGNS)
    )


class Room:
    """Runs the chunks of one computation, and remembers how many seeds fit at once."""

    def __init__(self) -> None:
        self._most = math.inf

    def in_parts(
        self, compute: Callable[[int, int, int], Part], count: int, size: int
    ) -> list[Part]:
        """Return [compute(0, count, size)], or as many parts (first, count, size) as it takes."""
        parts = []
        done = 0
        while done < count:
            size = int(min(size, self._most))
            token = _attempt.set(_Attempt(size))
            try:
                parts.append(compute(done, min(size, count - done), size))
                done += size
                continue
            except Exception as error:
                if not is_lacking(error):
                    raise
                if size == 1:
                    raise OSError("The device has no memory for even one seed") from error
                excess = error.excess if isinstance(error, _TooLargeError) else 2
                self._most = min(self._most, max(size >> math.ceil(math.log2(excess)), 1))
            finally:
                _attempt.reset(token)
            gc.collect()  # the failed attempt's arrays
        return parts
