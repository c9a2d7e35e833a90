"""Which engine plays a world."""

from typing import Any

from jaxlqr._base.errors import InputError, unknown
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.general import SteppingNonlinear
from jaxlqr.engines.leap import Leaping
from jaxlqr.engines.linear import Stepping
from jaxlqr.engines.scan import Scanning
from jaxlqr.plants.laws import check_gaussian
from jaxlqr.plants.world import World

METHODS = ("step", "leap", "scan")


def check_method(method: str) -> None:
    """Refuse an unknown method."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)


def engine_for(method: str, world: World, **options: Any) -> Engine:
    """Return the engine that plays a world by a method. `options` are the fields of `Engine`."""
    check_method(method)
    if method == "leap":
        if not world.is_linear:
            kind = "has a limit on its input" if world.limits_input else "is nonlinear"
            raise InputError(
                f'The leap needs a linear plant, and this one {kind}. Use method="step".'
            )
        check_gaussian(world.linear.noise, "The leap", 'Use method="step".')
        return Leaping(**options)
    if method == "step" and world.is_linear:
        return Stepping(**options)
    if method == "step" and world.shows_state and not options.get("longest"):
        return SteppingNonlinear(**options)
    return Scanning(**options)
