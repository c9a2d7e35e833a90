"""Putting the layers that a learner's options ask for around it."""

from jaxlqr._base.node import assign
from jaxlqr.controllers.common.contract import Controller
from jaxlqr.controllers.common.forgetting import Forgetting
from jaxlqr.controllers.common.learner import Learner
from jaxlqr.controllers.common.opening import Opening
from jaxlqr.controllers.common.safe_start import SafeStart


def assembled(controller: Controller) -> Controller:
    """Return the controller that a run plays."""
    if not isinstance(controller, Learner):
        return controller
    played: Controller = controller
    if controller._forgets:  # only the layer needs the number, so one program serves every memory
        played = assign(controller, "memory", None, check=False)
    if controller._explores_until:
        played = Opening(
            controller.K0, played, controller.warmup_exploration, controller.explore_until
        )
    if controller._starts_safely:
        played = SafeStart(controller.K0, played)
    if controller._forgets and controller.memory:
        played = Forgetting(controller.K0, played, float(controller.memory))
    return played
