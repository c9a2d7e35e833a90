"""The machine code that this process holds.

Each kernel of a program takes a few memory maps, and Linux allows a process about 65,000. Beyond
that XLA crashes, and a long session with many sizes of plant gets there. So all code is let go
before then, and what is needed again is loaded again.
"""

import collections
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxlqr._base import limits

FULL = 0.6  # of the maps that are allowed. The rest is room for what is loaded between two looks.
_LOOK_EVERY = 8  # programs, since to count the maps takes milliseconds

programs: dict[Any, Any] = {}  # that hold no user's code, by their function and arguments
_code: dict[str, Any] = {}  # by name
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
    try:
        return make()
    finally:
        _count("finished")


def find_or_make(name: str, make: Callable[[], Any]) -> Any:
    """Return the code of this name. Of several threads that ask at once, one makes it."""
    with _locks[name]:
        code = _code.get(name)
        if code is None:
            code = _code[name] = make_alone(make)
        return code
