"""What a log of outputs leads to: a study, drawn plants, a learner's data, and a step test."""

import tomllib

import jax
import logged
import numpy as np
import pandas as pd
import pytest
from common import cli
from logged import fitted, looped, step_response
from typer.testing import CliRunner

import jaxlqr
from jaxlqr import InputError, controllers, hints, plants
from jaxlqr.cli.commands import app

A, B, C, L = MODEL = tuple(map(np.array, ([[0.9]], [[0.5]], [[1.0]], [[0.4]])))
PLANT = jaxlqr.OutputPlant(A, B, C, 1, 1, L @ L.T, 1, cross_cov=L)
NAMES = ["$\\frac{", '"\x1b[plant]']


def made(seed=0, rows=4000, hold=1):
    r, e = np.random.default_rng(seed).normal(size=(2, rows, 1))
    y, u = looped(MODEL, 0.0, np.repeat(2 * r, hold, axis=0)[:rows], e)
    return y + 20, u + 50


def identify(folder, *flags):
    pd.DataFrame(np.hstack(made()), columns=NAMES).to_csv(folder / "rig.csv", index=False)
    arguments = "identify", folder / "rig.csv", "--out", folder / "rig.toml", "--force", *flags
    done = CliRunner().invoke(app, [*map(str, arguments), "--inputs", "1"])
    assert done.exit_code == 0 and "\x1b" not in done.output, done.output
    return " ".join(done.output.split()), jaxlqr.read_study(folder / "rig.toml")


def test_the_command_writes_the_fitted_plant_and_names_stay_text(tmp_path):
    said, study = identify(tmp_path, "--outputs", "0")
    assert "Order: 1" in said and (tmp_path / "rig.png").read_bytes().startswith(b"\x89PNG")
    assert set(tomllib.loads((tmp_path / "rig.toml").read_text())["controllers"]) == {
        "hint",
        "no hint",
    }
    expected = fitted(made()).plant
    for ours, theirs in zip(*map(jax.tree.leaves, (study.plant, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_a_fit_of_states_that_shows_sensor_noise_leads_to_one_of_outputs(tmp_path):
    said, study = identify(tmp_path, "--states", "0")
    assert "--outputs in place of --states" in said and "--keep-states" in said
    assert study.plant.output_plant and study.plant.A.item() == pytest.approx(0.9, abs=0.01)
    _, study = identify(tmp_path, "--states", "0", "--keep-states")
    assert not study.plant.output_plant and "--outputs" in (tmp_path / "rig.toml").read_text()


def test_a_study_takes_a_log_for_its_plant_its_data_and_its_hint(tmp_path):
    pd.DataFrame(np.hstack(made()), columns=["y", "u"]).to_csv(tmp_path / "rig.csv", index=False)
    (tmp_path / "study.toml").write_text(
        '[plant]\nlog = "rig.csv"\norder = 1\ndraws = 4\n[learners]\ndata = "rig.csv"\n'
        '[controllers.a]\nkind = "hint_response"\nhint = { kind = "step_test", log = "rig.csv" }'
    )
    study = jaxlqr.read_study(tmp_path / "study.toml")
    expected = controllers.hint_response(0.0, 1, data=made(), hint=hints.step_test(made(), 1))
    own = study.controllers["a"].replace(K0=0.0)
    assert len(study.plant) == 4
    for ours, theirs in zip(*map(jax.tree.leaves, (own, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


def test_a_step_tests_errors_are_its_own():
    truth = np.diff(step_response(A, B, C, 2), axis=0, prepend=0).ravel()
    tests = [hints.step_test(made(seed, 400, 50), 1).log for seed in range(100)]
    misses = [(np.ravel(samples) - truth, covariance) for samples, covariance in tests]
    squares = [miss @ np.linalg.solve(covariance, miss) for miss, covariance in misses]
    assert np.mean(squares) == pytest.approx(2, abs=3 * 2 / np.sqrt(len(tests)))  # a χ² of two


def test_a_hint_and_data_pass_on_the_doubts_of_their_fit():
    noise = tuple(np.random.default_rng(0).normal(size=(2, 500)))
    for make in lambda: hints.step_test(noise, 1), lambda: controllers.lqg(0.0, 1, data=noise):
        with pytest.warns(jaxlqr.ResultWarning) as caught:
            make()
        assert any("no better than its mean" in str(one.message) for one in caught)


def test_each_seed_runs_on_its_own_drawn_plant():
    drawn = fitted(made(rows=300)).draw(3)
    runs = jaxlqr.simulate(drawn, controllers.fixed(plants.timid_gain(drawn)), 500)
    own = controllers.fixed(plants.timid_gain(drawn[2]))
    alone = jaxlqr.simulate(drawn[2], own, 500, 3)
    np.testing.assert_allclose(runs.regret[2], alone.regret[2], rtol=1e-9)
    assert not np.allclose(runs.regret[1], alone.regret[1])


@pytest.mark.slow
def test_data_replace_the_start_and_a_longer_step_test_costs_less():
    told = controllers.hint_response(0.0, 1)
    named = {
        "exact": told,
        "data": told.replace(data=made(), warmup=1),
        "short": told.replace(hint=hints.step_test(made(1, 200, 50), 1)),
        "long": told.replace(hint=hints.step_test(made(1, 50_000, 50), 1)),
        "none": controllers.lqg(0.0, 1),
    }
    runs = jaxlqr.simulate(PLANT, named, 1e9, 32, times=[1000, 1e9], method="leap")
    early, late = (runs.pseudo_regret.mean("seed").isel(time=k).to_pandas() for k in (0, 1))
    assert (runs.status == "ok").all() and early["data"] < early["exact"] / 20
    assert (runs.hint_rejection_time.sel(controller="data") > 0).sum() <= 2
    assert late["exact"] < late["long"] < late["short"] / 2 and late["short"] < 2 * late["none"]


@pytest.mark.slow
def test_a_live_loop_plays_what_its_log_taught_and_is_saved_with_it(tmp_path):
    test = hints.step_test(made(1), 1)
    learner = controllers.hint_response(0.0, 1, data=made(), hint=test, warmup=1)
    online = jaxlqr.Online(learner, Q=1, R=1)
    for y in np.random.default_rng(0).normal(size=4):
        assert not online.needs_hint
        online.step(y)
    best = plants.lqg_compensator(PLANT)
    assert online.gain.D.item() == pytest.approx(best.D.item(), rel=0.1)
    online.save(tmp_path / "loop.npz")
    again = jaxlqr.Online.load(tmp_path / "loop.npz")
    assert [online.step(0.3) for _ in range(9)] == [again.step(0.3) for _ in range(9)]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hints.step_test((made()[0], np.ones(4000)), 1), "no step test of it"),
        (lambda: controllers.lqg(0.0, 1, data=made()).replace(order=2), "summed for order 1"),
        (lambda: controllers.lqg(np.zeros((2, 1)), 1, data=fitted(made()).log), "2 inputs"),
        (
            lambda: run(controllers.hint_response(0.0, 1, 3, hint=step_test())),
            "gives 2 samples, not 3",
        ),
        (
            lambda: run(controllers.hint_b(0.0, hint=step_test()), jaxlqr.Plant(A, B, 1, 1)),
            "response",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, words):
    with pytest.raises(InputError, match=words):
        call()


def step_test():
    return hints.step_test(made(), 1)


def run(controller, plant=PLANT):
    return jaxlqr.simulate(plant, controller, 100, 2)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["dcmotor_prbs.csv"])
@pytest.mark.parametrize("name", ["dcmotor_prbs.csv", "tclab_two_heaters.txt"])
def test_a_real_log_ends_in_a_regret_curve(name, tmp_path, shared):
    columns = ["--outputs", "3,4", "--inputs", "1,2"] * name.startswith("tclab")
    for arguments in (
        ["identify", logged.FILES / name, "--out", "a.toml", *columns],
        ["run", "a.toml"],
    ):
        done = cli(*map(str, arguments), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (jaxlqr.load(tmp_path / "jaxlqr-results" / "a").status == "ok").all()
