"""Which engine plays a world."""

from typing import Any

from jaxlqr._base.errors import unknown
from jaxlqr.engines.bent import Bending
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.leap import Leaping
from jaxlqr.engines.linear import Stepping
from jaxlqr.engines.scan import Scanning

METHODS = ("step", "leap", "scan")


def engine_for(method: str, *, is_linear: bool, **options: Any) -> Engine:
    """Return the engine of a method. `options` are the fields of `Engine`."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method == "leap":
        return Leaping(**options)
    if method == "scan" or (options.get("longest") and not is_linear):
        return Scanning(**options)
    return Stepping(**options) if is_linear else Bending(**options)
