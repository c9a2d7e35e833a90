"""What partial knowledge buys."""

import itertools

import numpy as np
import pytest
from common import assert_mean_near, problem

import jaxlqr
from jaxlqr import controllers, theory

PLANT, K0 = problem()
EYE, ALL = np.eye(3, dtype=bool), np.ones((3, 3), bool)
ROWS = {
    275.74: np.hstack([~ALL, ALL]),
    261.04: np.hstack([ALL, ~ALL]),
    277.01: np.hstack([~EYE, EYE]),
    259.77: np.hstack([EYE, ~EYE]),
    214.76: np.hstack([PLANT.A == 0, ALL]),
}


@pytest.mark.parametrize("per_epoch", ROWS)
def test_the_formula(per_epoch):
    found = theory.sharp_constant(PLANT, entries=ROWS[per_epoch])
    assert found.per_epoch == pytest.approx(per_epoch, abs=0.005) and found.logarithmic
    mixed = np.tensordot(np.tri((~ROWS[per_epoch]).sum()), np.eye(18)[~ROWS[per_epoch].ravel()], 1)
    assert theory.sharp_constant(PLANT, basis=mixed.reshape(-1, 3, 6)).c == pytest.approx(found.c)


@pytest.mark.slow
@pytest.mark.parametrize("per_epoch", ROWS)
def test_the_simulation(per_epoch):
    ends = 200 * 4 ** np.arange(8, 22) - 1
    controller = controllers.hint_entries(K0, ROWS[per_epoch])
    runs = jaxlqr.simulate(PLANT, controller, ends[-1], 1024, times=ends, method="leap")
    assert_mean_near(runs.pseudo_regret.diff("time").mean("time"), per_epoch)


def test_too_little_is_singular_and_everything_is_free_of_regret():
    for mask in np.hstack([PLANT.A == 0, ~EYE]), np.hstack([~ALL, EYE]):
        found = theory.sharp_constant(PLANT, entries=mask)
        assert not found.logarithmic and found.conditioning == np.inf
    assert theory.sharp_constant(PLANT, entries=np.hstack([ALL, ALL])) == (0, 0)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_best_entries_are_those_of_an_exhaustive_search(count, monkeypatch):
    plant = problem("wang_janson")[0].replace(noise_cov=[[1, 0.5], [0.5, 2]])
    masks = [
        np.isin(range(6), known).reshape(2, 3) for known in itertools.combinations(range(6), count)
    ]
    best = min(theory.sharp_constant(plant, entries=mask).c for mask in masks)
    for limit in 10**5, 0:
        monkeypatch.setattr("jaxlqr.theory.advice._MOST_SETS", limit)
        found = theory.best_entries(plant, count)
        assert found.c == pytest.approx(best) and found.exhaustive == bool(limit)
    assert found.table.c.is_monotonic_decreasing and found.table.c.iloc[0] == np.inf
    assert len(found.plot().axes[0].texts) == found.entries.sum() == count
