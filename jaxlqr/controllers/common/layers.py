"""A controller around another. Options that serve every learner are built this way."""

from jax import Array

from jaxlqr._base.checks import Tree
from jaxlqr.controllers.common.contract import Controller, Fallback, Traits, View
from jaxlqr.controllers.common.known import Known
from jaxlqr.controllers.common.sums import Sums


class Layer(Controller):
    """Answers as its `inner` controller does. Its state has the inner one's as `inner`."""

    inner: Controller

    def __post_init__(self) -> None:
        """The inner controller has been checked."""

    @property
    def retries(self) -> bool:  # type: ignore[override]
        return self.inner.retries

    def first_sums(self, known: Known) -> Sums:
        return self.inner.first_sums(known)

    def fallback(self, known: Known) -> Fallback:
        return self.inner.fallback(known)

    def run_traits(self) -> Traits:
        return self.inner.run_traits()

    def run_is_blind(self, view: View) -> Array:
        return self.inner.run_is_blind(view)

    def run_events(self, state: Tree) -> dict[str, Array]:
        return self.inner.run_events(state.inner)


def innermost(controller: Controller) -> Controller:
    """Return the controller under all layers."""
    return innermost(controller.inner) if isinstance(controller, Layer) else controller
