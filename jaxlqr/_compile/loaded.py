"""The machine code that this process holds.

Each kernel of a program takes a few memory maps, and Linux allows a process about 65,000. Beyond
that XLA crashes, and a long session with many sizes of plant gets there. So all code is let go
before then, and what is needed again is loaded again.
"""

import collections
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxlqr._base import limits
from jaxlqr._compile import cache, portable

FULL = 0.6  # of the maps that are allowed. The rest is room for what is loaded between two looks.
_LOOK_EVERY = 8  # programs, since to count the maps takes milliseconds

programs: dict[Any, Any] = {}  # that hold no user's code, by their function and arguments
_code: dict[tuple[str, jax.Device], Any] = {}  # by name and device
_bytes: dict[str, bytes] = {}  # by name, where there are other devices to load them
_locks: collections.defaultdict[str, threading.Lock] = collections.defaultdict(threading.Lock)
_counts: collections.Counter[str] = collections.Counter()
_counting = threading.Lock()


class Activity(NamedTuple):
    """How many programs this process has begun to compile or load, and how many it has finished."""

    begun: int
    finished: int


def activity() -> Activity:
    """Return the counts, which a progress bar shows."""
    return Activity(_counts["begun"], _counts["finished"])


def _count(event: str) -> int:
    with _counting:
        _counts[event] += 1
        return _counts[event]


def make_alone(make: Callable[[], Any]) -> Any:
    """Return new code that only its caller will hold."""
    if _count("begun") % _LOOK_EVERY == 0 and limits.share_of_maps() > FULL:
        programs.clear()
        _code.clear()
        _bytes.clear()
    try:
        return make()
    finally:
        _count("finished")


def _loaded_or_compiled(name: str, device: jax.Device, compile: Callable[[], Any]) -> Any:
    data = _bytes.get(name) or cache.read(name)
    code = data and portable.load(data, device)
    if not code:
        code = compile()
        # What JAX's own cache has served may not be written out again.
        is_fresh = code and not jax.config.values["jax_compilation_cache_dir"]
        data = portable.dump(code, device) if is_fresh else None
        if data:
            cache.write(name, data)
    if data and len(device.client.local_devices()) > 1:
        _bytes[name] = data
    return code


def find_or_make(name: str, device: jax.Device, compile: Callable[[], Any]) -> Any:
    """Return the code of this name for a device. It is compiled only if none can be loaded.

    Of several threads that ask at once, one makes it.
    """
    with _locks[name]:
        code = _code.get((name, device))
        if code is None:
            code = make_alone(lambda: _loaded_or_compiled(name, device, compile))
            _code[name, device] = code
        return code
