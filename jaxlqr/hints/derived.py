"""Hints that a learner builds from the one that it was given."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.node import static
from jaxlqr._base.types import Real
from jaxlqr.hints.contract import Hint, Query


class Masked(Hint):
    """Another hint, at some entries only. The rest stay the controller's estimate."""

    inner: Hint
    entries: Any = static()

    def _within(self, query: Query) -> Query:
        mask = np.array(self.entries)

        class Within(type(query)):  # type: ignore[misc]
            def hinted(self) -> Any:
                return mask

        return Within(*query)

    def __call__(self, query: Query) -> Array:
        mask = np.array(self.entries)
        hinted = jnp.asarray(self.inner(self._within(query)))
        checks.check_shape("The hint", hinted, mask.shape, "it stands for (A B)")
        return jnp.where(mask, hinted, query.estimate)

    def standard_error(self, query: Query) -> Real:
        return self.inner.standard_error(self._within(query))


class StandardError(Hint):
    """Answers with the standard error of another hint's entries, and tells nothing of the plant."""

    of: Hint

    def __call__(self, query: Query) -> Array:
        error = self.of.standard_error(query) * jnp.ones_like(query.estimate)
        return query.scaled(jnp.asarray(error))
