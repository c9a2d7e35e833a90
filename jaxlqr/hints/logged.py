"""The hint that a logged step test gives about the impulse response."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import static
from jaxlqr._base.types import Matrix
from jaxlqr.hints.contract import Hint, Query

_MOST_ORDER = 32


class Response(NamedTuple):
    """CB, CAB, … of a fit, of shape (samples, p, m), and the covariance of those numbers."""

    samples: Any
    covariance: Matrix


def _of_log(log: Any, order: int) -> Response:
    # The readers are slow to import.
    from jaxlqr.predictors.logged.doubts import checked_model
    from jaxlqr.readers.logs.reading import read_log
    from jaxlqr.readers.logs.steps import Log, of_outputs

    log = of_outputs(log) if isinstance(log, Log) else read_log(log, outputs=True)
    model = checked_model(log, order)
    for name in itertools.compress(log.inputs, ~model.used[model.p :]):
        raise InputError(
            f"The input {name} did not move on its own, so this log is no step test of it. Log "
            "from before its step, and step each input at other times than the rest."
        )
    # 2n samples tell the whole plant, so no learner of this order needs more.
    samples, errors = zip(*itertools.islice(model.responses(), 2 * order), strict=True)
    root = np.stack(errors, axis=1).reshape(len(errors[0]), -1)
    return Response(np.array(samples), root.T @ root)


class StepTest(Hint):
    """The first samples of the impulse response as a logged test gives them, with its errors.

    It is for `hint_response`, and does not look at the simulated plant. Its error never shrinks, so
    the learner begins to explore once that costs more than exploring does.

    Args:
        log: A log in which each input steps, or moves in any other way: a `Log`, or anything that
            `read_log` takes. The hint keeps only `log.samples` and their `log.covariance`.
        order: That of the model which is fitted to it. With too low a one, the hint is further off
            than its errors say.

    Raises:
        InputError: If an input did not move on its own, or the log is too short.

    Example:
        >>> u = np.repeat([0.0, 1.0, 0.0], 50)
        >>> v = 0.01 * np.random.default_rng(0).normal(size=150)
        >>> y = np.convolve(u, [0, *0.8 ** np.arange(150)])[:150] + v
        >>> hints.step_test((y, u), order=1).log.samples.round(1).ravel()
        array([1. , 0.8])
    """

    log: Any
    order: int = static()

    def __post_init__(self) -> None:
        self._set(order=checks.whole("order", self.order, high=_MOST_ORDER))
        if not _is_response(self.log):
            self._set(log=_of_log(self.log, self.order))
        self._set(log=Response(*(checks.array("log", part) for part in self.log)))
        if len(self.log.samples) != 2 * self.order:
            raise InputError("This step test was fitted with another order. Make it from its log.")

    def __call__(self, query: Query) -> Array:
        return self._first(self.log.samples, query)

    def standard_error(self, query: Query) -> Array:
        return self._first(jnp.sqrt(jnp.diag(self.log.covariance)), query)

    def _first(self, values: Matrix, query: Query) -> Array:
        return jnp.ravel(values)[: query.estimate.size].reshape(query.estimate.shape)

    def run_correlation(self, entries: int) -> Matrix:
        covariance = self.log.covariance[:entries, :entries]
        deviations = jnp.sqrt(jnp.diag(covariance))
        return covariance / jnp.outer(deviations, deviations)

    def check_shape(self, shape: tuple[int, int]) -> None:
        raise InputError("A step test is a hint about the response, so it is for hint_response.")

    def run_check_response(self, samples: int, p: int, m: int) -> None:
        held, outputs, inputs = self.log.samples.shape
        if (outputs, inputs) != (p, m):
            raise InputError(
                f"The step test has {outputs} outputs and {inputs} inputs, and the plant has {p} "
                f"and {m}."
            )
        if samples > held:
            raise InputError(
                f"A step test of order {self.order} gives {held} samples, not {samples}."
            )


def _is_response(value: Any) -> bool:
    """Tell what it stored, or a description of that, from a log."""
    if isinstance(value, Response) or not (isinstance(value, list) and len(value) == 2):
        return isinstance(value, Response)
    try:
        samples, covariance = map(np.shape, value)
    except ValueError:  # its rows differ in length
        return False
    return len(samples) == 3 and covariance == (np.prod(samples),) * 2
