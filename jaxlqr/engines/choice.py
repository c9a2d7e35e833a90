"""Which engine plays a world."""

from typing import Any

from jaxlqr._base.errors import InputError, unknown
from jaxlqr.controllers.contract.controller import Controller
from jaxlqr.engines.engine import Engine
from jaxlqr.engines.general import General, Scanning
from jaxlqr.engines.leap import Leaping
from jaxlqr.engines.linear import Stepping
from jaxlqr.plants.laws import check_gaussian
from jaxlqr.plants.world import World

METHODS = ("step", "leap", "scan")


def check_method(method: str) -> None:
    """Refuse an unknown method."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)


def engine_for(method: str, world: World, controller: Controller, **options: Any) -> Engine:
    """Return the engine that plays a world by a method. `options` are the fields of `Engine`."""
    check_method(method)
    traits = controller.run_traits()
    if method == "leap":
        if traits.acts_each_step:
            raise InputError(
                f"The leap needs one gain between updates, and {traits.name} acts at every "
                'step. Use method="step".'
            )
        if world.signals_move:
            raise InputError(
                "The leap needs a load and a target that are constant, and this plant's signal "
                'moves. Use method="step", or plants.switching between constant ones.'
            )
        if not world.is_linear:
            kind = "has a limit on its input" if world.limits_input else "is nonlinear"
            raise InputError(
                f'The leap needs a linear plant, and this one {kind}. Use method="step".'
            )
        check_gaussian(world.linear.noise, "The leap", 'Use method="step".')
        return Leaping(**options)
    if method == "scan":
        return Scanning(**options)
    is_linear = world.is_linear and not (world.signals_move or traits.acts_each_step)
    return (Stepping if is_linear else General)(**options)
