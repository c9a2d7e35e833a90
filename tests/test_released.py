"""What commit 074e1ca computed and stored still holds. Never regenerate tests/data."""

import importlib
import json
import shutil

import numpy as np
import pytest
import released
import xarray as xr
from common import DATA, mostly_slow, problem

import jaxlqr

QUICK = "hint_b", "certainty_equivalent", "aborts", "doubling"


@pytest.mark.parametrize("name", mostly_slow(released.CONTROLLERS, *QUICK))
def test_a_stepped_run_keeps_its_numbers(name):
    expected = json.loads((DATA / "numbers_v1.json").read_text())[name]
    for variable, found in released.numbers(name).items():
        np.testing.assert_allclose(found, expected[variable], 1e-9, 1e-11, err_msg=variable)


@pytest.mark.parametrize("name", ["", "_summary", "_coloured", "_aborts"])
def test_a_folder_opens_and_takes_more_seeds(name, tmp_path):
    folder = shutil.copytree(DATA / f"folder{name}_v1", tmp_path / "out")
    study = jaxlqr.read_study(DATA / f"study{name}_v1.toml")
    if name:
        assert jaxlqr.summarize(jaxlqr.load(folder)).seeds.tolist() == [4]
    extended, fresh = study.run(out=folder, seeds=10), study.run(seeds=10)
    known = [name for name in fresh if not name.startswith("peak_state")]  # it was not recorded
    xr.testing.assert_allclose(extended[known], fresh[known], rtol=1e-9)


def test_a_folder_whose_aborts_were_wrong_opens_but_is_not_extended(tmp_path):
    folder = shutil.copytree(DATA / "folder_rejected_v1", tmp_path / "out")
    study = jaxlqr.read_study(DATA / "study_rejected_v1.toml")
    with pytest.raises(jaxlqr.InputError, match="cannot be mixed"):
        study.run(out=folder, seeds=10)
    assert (jaxlqr.load(folder).status == "aborted").all()
    assert (study.run(out=folder, force=True).abort_reason != "gain").all()


@pytest.mark.parametrize("name", ["hint_a", "thompson", "aborted"])
def test_an_online_state_continues_as_it_would_have(name):
    plant, _ = problem("wang_janson")
    online = jaxlqr.Online.load(DATA / f"online_{name}_v1.npz")
    states = np.random.default_rng(1).normal(size=(120, 2))[30:]
    inputs = [online.step(x, plant.A if online.needs_hint else None) for x in states]
    expected = json.loads((DATA / "online_v1.json").read_text())[name]
    np.testing.assert_allclose(inputs, expected, rtol=1e-9, atol=1e-11)
    assert online.aborted == (name == "aborted")


PATHS = {
    "plant": "Plant",
    "plants": "load names about timid_gain",
    "analysis.theory": "constants controller sharp_constant",
    "analysis.theorems": "constants regret_bound strong_stability",
    "analysis.perturbation": "sharp_constant estimate_perturbation",
    "analysis.conditions": "hint_conditions",
    "analysis.audit": "audit",
    "analysis.comparison": "compare",
    "analysis.plotting": "plot",
    "analysis.sensitivity": "sensitivity",
    "analysis.summary": "summarize",
    "analysis.tuning": "tune",
    "core.errors": "InputError ResultWarning",
    "engine.advance": "Status",
    "linalg.lyapunov": "lyapunov",
    "linalg.riccati": "dare",
    "runner.online": "Online",
    "runner.results": "load save",
    "runner.simulate": "simulate",
    "runner.traced": "rollout expected_regret",
    "runner.trajectory": "trajectory",
    "study.matrices": "read_matrix",
    "study.models": "read_plant from_system",
    "study.study": "read_study",
}


@pytest.mark.parametrize("path", PATHS)
def test_a_public_name_is_still_where_it_was(path):
    module = importlib.import_module(f"jaxlqr.{path}")
    for name in PATHS[path].split():
        homes = jaxlqr, jaxlqr.plants, jaxlqr.theory
        assert getattr(module, name) in [getattr(home, name, None) for home in homes]
