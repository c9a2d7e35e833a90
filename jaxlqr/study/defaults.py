"""A study's [defaults]: arguments for every learner of one kind, or of one way of exploring."""

from collections.abc import Mapping
from typing import Any

from jaxlqr import controllers
from jaxlqr._base.node import fields
from jaxlqr.controllers.learning.exploring import Exploring
from jaxlqr.controllers.optimism.confidence import OpeningPhase
from jaxlqr.results.description import kinds

Defaults = dict[str, dict[str, Any]]

# A later table wins over an earlier one.
GROUPS: dict[str, type[controllers.Learner]] = {"opening": OpeningPhase, "fading": Exploring} | {
    name: kind for name, kind in kinds(controllers).items() if issubclass(kind, controllers.Learner)
}


def defaults_for(kind: Any, defaults: Defaults, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that a kind of learner gets, unless it is `given` them."""
    if not (isinstance(kind, type) and issubclass(kind, controllers.Learner)):
        return {}
    wanted = fields(kind)
    size = given.get("exploration", getattr(wanted.get("exploration"), "default", None))
    found: dict[str, Any] = {}
    for group, base in GROUPS.items():
        # A learner that adds no noise unless it is asked to is not made to.
        if issubclass(kind, base) and not (base is Exploring and size is None):
            table = defaults.get(group, {})
            found |= {k: v for k, v in table.items() if k not in kind._taken - base._taken}
    fading = defaults.get("fading", {})
    has_own_size = size is not None and not issubclass(kind, Exploring | OpeningPhase)
    if has_own_size and "exploration" in fading:
        found["exploration"] = fading["exploration"]
    return found
