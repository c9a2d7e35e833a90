"""The det trigger under the leap."""

import pytest
from common import assert_mean_near

import jaxlqr
from jaxlqr import controllers, schedules

PLANT = jaxlqr.Plant(0.5, 1, 1, 1)
RULE = controllers.certainty_equivalent(-0.1, trigger="det", schedule=schedules.every(1))


def run(horizon, seeds, method):
    return jaxlqr.simulate(PLANT, RULE, horizon, seeds, times=[horizon], method=method)


def test_it_leaps_and_gives_the_regret_of_stepping():
    stepped, leapt = (run(10**5, 256, method) for method in ("step", "leap"))
    assert leapt.leapt.min() > 0.5
    for name in "pseudo_regret", "model_error":
        assert_mean_near((leapt[name] - stepped[name]).values, 0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_reaches_horizons_that_no_steps_could():
    runs = run(10**12, 8, "leap")
    assert (runs.status == "ok").all() and runs.leapt.min() > 0.999999
