"""Bad input is refused by name before anything compiles, and sloppy input is understood."""

import jax
import numpy as np
import pytest
import scipy.sparse
from common import lqr, problem

import jaxlqr
from jaxlqr import InputError, Plant, controllers, hints, plants, schedules, simulate

PLANT, K0 = problem()
HINTED = controllers.hint_b(K0)
A, B = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.0], [0.1]])

REFUSED = {
    "A must be square": lambda: Plant(np.ones((2, 3)), B, 1, 1),
    "B has shape.*transposed": lambda: Plant(A, B.T, 1, 1),
    "Q has shape": lambda: Plant(A, B, np.eye(3), 1),
    r"A has NaN.*\[0, 1\]": lambda: Plant([[1, np.nan], [0, 1]], B, 1, 1),
    "A has complex": lambda: Plant(A + 1j, B, 1, 1),
    "rows of A differ": lambda: Plant([[1, 2], [3]], B, 1, 1),
    "Q is not symmetric": lambda: Plant(A, B, [[1, 0.5], [0.4, 1]], 1),
    "Q is not positive semidefinite": lambda: Plant(A, B, [[1, 2], [2, 1]], 1),
    "Q is not positive semi": lambda: Plant(A, B, [1e10, -1e-10], 1),
    "R is not positive definite": lambda: Plant(A, B, 1, 0),
    "sigma must be above 0": lambda: Plant(A, B, 1, 1, sigma=-1),
    "sigma or noise_cov": lambda: Plant(A, B, 1, 1, sigma=2, noise_cov=1),
    "x1 has shape": lambda: Plant(A, B, 1, 1, x1=[1, 2, 3]),
    "limited to 256": lambda: Plant(scipy.sparse.eye_array(10**6), B, 1, 1),
    "not stabilizable.*1.2": lambda: simulate(
        Plant(np.diag([1.2, 0.5]), B, 1, 1), controllers.optimal(), 10
    ),
    "not detectable": lambda: simulate(Plant(A, B, [0, 1], 1), controllers.optimal(), 10),
    "K0 does not stabilize.*timid_gain": lambda: simulate(PLANT, controllers.hint_b(0 * K0), 10),
    "second: K0 does not.*-K0 is stabilizing": lambda: simulate(
        PLANT, {"first": HINTED, "second": controllers.hint_b(-K0)}, 10
    ),
    "K0 has shape": lambda: simulate(PLANT, controllers.hint_b(K0[:2]), 10),
    "horizon must be a positive whole": lambda: simulate(PLANT, HINTED, 10.5),
    "horizon must be.*nan": lambda: simulate(PLANT, HINTED, np.nan),
    "limit is 1e.15": lambda: simulate(PLANT, HINTED, 1e16, method="leap"),
    "seeds must be a positive whole": lambda: simulate(PLANT, HINTED, 10, 0),
    "seeds must be.*True": lambda: simulate(PLANT, HINTED, 10, True),
    "times must hold": lambda: simulate(PLANT, HINTED, 10, times=[11]),
    "Did you mean 'leap'": lambda: simulate(PLANT, HINTED, 10, method="leep"),
    "Did you mean 'laplacian'": lambda: plants.load("laplasian"),
    "Did you mean 'controller.hint.decay'": lambda: simulate(
        PLANT, HINTED, 10, sweep={"controller.hint.dekay": [0.1]}
    ),
    "decay must be at least 0 and at most 1": lambda: simulate(
        PLANT, HINTED, 10, sweep={"controller.hint.decay": [0.1, 2]}
    ),
    "sweep has 1,000,000,000 points": lambda: simulate(
        PLANT, HINTED, 10, sweep={"controller.warmup": range(10**9)}
    ),
    "summary_only=True": lambda: simulate(PLANT, HINTED, 1e5, 2e9),
    "float32 cannot carry": lambda: simulate(PLANT, HINTED, 1e8, precision="float32"),
    "jax_enable_x64": lambda: jaxlqr.expected_regret(PLANT, HINTED, 1e12, method="leap"),
    "updates up to the horizon": lambda: simulate(
        PLANT, HINTED.replace(schedule=schedules.every(1)), 1e12, method="leap"
    ),
    "no data to fit": lambda: simulate(PLANT, controllers.greedy(K0, warmup=1), 10),
    "r must be above 1": lambda: controllers.hint_b(K0, r=1),
    "hint must be a hint": lambda: controllers.hint_b(K0, hint=hints.geometric),
    "bias has shape": lambda: simulate(
        PLANT, controllers.hint_b(K0, hint=hints.biased(np.ones((3, 2)))), 10
    ),
    "Expected a controller": lambda: simulate(PLANT, K0, 10),
    "warmup is a whole number.*Sweep": lambda: jax.eval_shape(
        lambda w: controllers.hint_b(K0, warmup=w).K0, 200.0
    ),
    "whole-number.*no gradient. Sweep": lambda: jaxlqr.sensitivity(
        PLANT, HINTED, 10, parameters="warmup"
    ),
    "threshold of inf": lambda: jaxlqr.tune(
        PLANT, HINTED.replace(state_bound=np.inf), "state_bound", 10
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_before_anything_compiles(message, compilations):
    before = len(compilations)
    with pytest.raises(InputError, match=message):
        REFUSED[message]()
    assert len(compilations) == before


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_scalars_integers_lists_matrices_and_a_flat_B_are_understood():
    plant = Plant(np.matrix([[1, 1], [0, 1]]), [0, 1], [2, 3], 4)
    assert type(plant.A) is np.ndarray and plant.A.dtype == np.float64
    assert (plant.B.tolist(), plant.Q.tolist(), plant.R.tolist()) == (
        [[0], [1]],
        [[2, 0], [0, 3]],
        [[4]],
    )
    assert Plant(0.9, 1, 1, 1).A.tolist() == [[0.9]]


def test_rounding_in_a_weight_is_tolerated():
    C = np.array([[100.0, -1.0 / 3]])
    Q = C.T @ C + [[0, 1e-14], [0, 0]]
    np.testing.assert_array_equal(Plant(A, B, Q, 1).Q, (Q + Q.T) / 2)


def test_the_catalogue_states_the_published_plants(shared):
    small = {name: entry for name, entry in shared("plants").items() if len(entry["A"]) <= 4}
    assert plants.names() == list(small)
    for name, entry in small.items():
        plant = plants.load(name)
        assert plant.sigma == entry["sigma"]
        assert np.trace(lqr(plant.A, plant.B, plant.Q, plant.R)[0]) == pytest.approx(
            entry["trace_P"], rel=1e-9
        )


def test_the_timid_gain_is_in_float64_whatever_jax_says():
    assert not jax.config.jax_enable_x64
    np.testing.assert_allclose(plants.timid_gain(PLANT), K0, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize(
    ("schedule", "times"),
    [
        (schedules.geometric(4), [10, 40, 160]),
        (schedules.geometric((2**0.5) ** 2), [10, 20, 40, 80, 160]),
        (schedules.geometric(2.25), [10, 23, 51, 114]),
        (schedules.linear(20), [10, 30, 70, 130]),
        (schedules.every(50), [10, 60, 110, 160]),
        (schedules.at([70, 5, 161]), [5, 70]),
    ],
)
def test_schedules_give_their_times(schedule, times):
    assert (
        controllers.thompson(K0, warmup=10, schedule=schedule).update_times(160).tolist() == times
    )


def test_update_times_are_exact_at_the_longest_horizon():
    times = controllers.hint_b(K0, r=3).update_times(10**15)
    assert times.tolist() == [200 * 9**i for i in range(14)]
