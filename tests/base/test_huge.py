"""A number of steps that no run reaches means "never". A size that cannot be had is refused."""

import numpy as np
import pytest

import jaxlqr
from jaxlqr import InputError, Plant, controllers, plants, schedules
from jaxlqr.plants.varying import Drifting

PLANT, LEARNER, HUGE = Plant(0.9, 1, 1, 1), controllers.greedy(-0.4, warmup=20), 1e30


@pytest.mark.parametrize(
    ("world", "changes"),
    [
        (plants.switching([PLANT] * 3, [5, HUGE]), [5]),
        (plants.varying(lambda t: PLANT, every=HUGE), []),
        (Drifting(PLANT, PLANT, 100, HUGE), []),
    ],
)
def test_a_change_beyond_every_horizon_never_comes(world, changes):
    assert world.changes(10**15).tolist() == changes and world.at(10**15).A == 0.9


@pytest.mark.parametrize(
    ("options", "updates"),
    [
        ({"schedule": schedules.every(HUGE)}, [20]),
        ({"schedule": schedules.linear(HUGE)}, [20]),
        ({"schedule": schedules.every(3), "warmup": HUGE}, []),
        ({"schedule": schedules.linear(3), "warmup": HUGE}, []),
        ({"warmup": 10**400}, []),
        ({"memory": HUGE}, [20, 80]),
    ],
)
def test_an_update_beyond_every_horizon_never_comes(options, updates):
    assert LEARNER.replace(**options).update_times(300).tolist() == updates


def test_an_epoch_may_be_told_to_last_for_ever():
    once, never = LEARNER.replace(schedule=schedules.at([20])), LEARNER.replace(min_epoch=HUGE)
    runs = jaxlqr.simulate(PLANT, {"once": once, "never": never}, 300, 4, times=[300])
    np.testing.assert_allclose(*runs.regret.values, rtol=1e-12)


def test_a_memory_beyond_every_horizon_forgets_nothing():
    pair = {"none": LEARNER, "huge": LEARNER.replace(memory=HUGE)}
    np.testing.assert_allclose(*jaxlqr.simulate(PLANT, pair, 300, 4).regret.values, rtol=1e-12)


def large(t):
    assert t == 1, "the table was begun"
    return Plant(0.5 * np.eye(200), np.eye(200, 1), 1, 1)


REFUSED = {
    "1,000,000 plants.*GB.*every": lambda: jaxlqr.simulate(
        plants.varying(large, every=1), controllers.fixed(np.zeros((1, 200))), 10**6, 1
    ),
    "times would need": lambda: jaxlqr.simulate(PLANT, LEARNER, 1e12, times=range(1, 10**12)),
    "at once would need": lambda: jaxlqr.expected_regret(
        large(1), controllers.fixed(np.zeros((1, 200))), 5, seeds=2 * 10**9
    ),
    "plants would need": lambda: plants.random(2, 1, count=10**15),
    "index is": lambda: jaxlqr.trajectory(PLANT, LEARNER, 5, index=2**32),
    "index is 1e": lambda: jaxlqr.Online(LEARNER, 1, 1, index=HUGE),
    "threads is": lambda: jaxlqr.simulate(PLANT, LEARNER, 5, threads=HUGE),
    "free_warmup is": lambda: LEARNER.replace(free_warmup=HUGE),
    "iterations is": lambda: controllers.ofu(-0.4, iterations=HUGE),
    "draws is": lambda: controllers.thompson(-0.4, draws=HUGE),
    "candidates is": lambda: controllers.med(-0.4, candidates=HUGE),
    "candidates would need": lambda: jaxlqr.simulate(
        large(1), controllers.med(np.zeros((1, 200)), candidates=10**9), 5
    ),
    "horizon is": lambda: jaxlqr.theory.hint_conditions(PLANT, controllers.hint_b(-0.4), HUGE),
    "errors would need": lambda: jaxlqr.theory.estimate_perturbation(PLANT, samples=HUGE),
    "infinite": lambda: LEARNER.replace(r=1e200).update_times(300),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        REFUSED[message]()
