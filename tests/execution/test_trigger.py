"""The det trigger under the leap, and within one program."""

import numpy as np
import pytest
from common import assert_mean_near

import jaxlqr
from jaxlqr import controllers, schedules, simulate

PLANT = jaxlqr.Plant(0.5, 1, 1, 1)
RULE = controllers.certainty_equivalent(-0.1, trigger="det", schedule=schedules.every(1))


def run(horizon, seeds, method):
    return simulate(PLANT, RULE, horizon, seeds, times=[horizon], method=method)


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


@pytest.mark.slow
def test_a_brief_run_finds_in_one_program_the_updates_that_the_host_finds():
    options = {"warmup": 10, "schedule": schedules.every(2), "trigger": "det", "recover": True}
    learner = controllers.greedy(-0.4, state_bound=9.0, **options)
    plant = jaxlqr.Plant(0.9, 1, 1, 1)
    brief = simulate(plant, learner, 200, 8)
    asking = learner.replace(schedule=schedules.at(range(10, 201, 2)))
    for other in learner, asking:
        driven = simulate(plant, other, 200, 70).isel(seed=slice(8))
        np.testing.assert_allclose(brief.regret, driven.regret, rtol=1e-9, atol=1e-9)
    assert brief.trips.any()
