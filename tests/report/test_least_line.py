"""The least regret in a result, in its summary and on the terminal."""

import numpy as np
import pytest
from common import problem

import jaxlqr
from jaxlqr import controllers, plants, simulate, theory
from jaxlqr.cli import summaries

PLANT, K0 = problem("wang_janson")
FIXED = controllers.fixed(K0)


def test_each_point_of_a_sweep_is_read_against_its_own_plant(capsys):
    weights = [0.1, 10.0]
    runs = simulate(PLANT, FIXED, 400, 4, times=[400], sweep={"plant.R": weights})
    lines = [20 * theory.least_regret(PLANT.replace(R=R)) for R in weights]
    table = summaries.show(runs)
    np.testing.assert_allclose(table.least, lines)
    np.testing.assert_allclose(table.over_least, runs.pseudo_regret.mean(["seed", "time"]) / lines)
    assert f"{table.over_least.iloc[1]:.3g}" in capsys.readouterr().out.split("mean over least")[1]


@pytest.mark.slow
def test_the_line_of_many_plants_is_the_mean_of_those_that_ran():
    members = [PLANT, PLANT.replace(R=2 * PLANT.R), PLANT.replace(Q=100 * PLANT.Q)]
    runs, ran = (
        simulate(plants.Plants(some), FIXED, 400, 2, times=[400], summary_only=True)
        for some in (members, members[:2])
    )
    mean = np.mean([theory.least_regret(plant) for plant in members[:2]])
    assert jaxlqr.summarize(runs).least.item() == pytest.approx(20 * mean)
    assert runs.optimal_cost == ran.optimal_cost and runs.abort_cost == ran.abort_cost


@pytest.mark.slow
def test_a_plant_that_is_not_linear_or_not_fixed_has_no_line(capsys):
    drifting = plants.varying(lambda t: PLANT.replace(B=(1 + t / 1e4) * PLANT.B), every=200)
    for world in plants.saturating(PLANT, 1.0), drifting:
        assert "least" not in summaries.show(simulate(world, FIXED, 400, 4, times=[400]))
    assert "least" not in capsys.readouterr().out


def test_where_kappa_is_zero_it_says_that_no_exploration_is_needed(capsys):
    runs = simulate(PLANT.replace(A=0 * PLANT.A), FIXED, 400, 4, times=[400])
    table = summaries.show(runs)
    assert table.least.item() == 0 and np.isnan(table.over_least.item())
    assert "No exploration is needed" in capsys.readouterr().out
