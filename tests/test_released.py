"""What 074e1ca (v1), 41dbe91 (v2) and 6df2369 (v3) left in tests/data holds. Never redo those."""

import json
import shutil
import sys

import numpy as np
import pytest
import released
import xarray as xr
from common import DATA, mostly_slow, problem
from own_rule import Halved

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


def stored_v2(name):
    return json.loads((DATA / "stored_v2.json").read_text())[name]


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.parametrize("name", ["", "_summary"])
def test_a_folder_of_version_2_has_its_summary_and_takes_more_seeds(name, tmp_path):
    folder = shutil.copytree(DATA / f"folder{name}_v2", tmp_path / "out")
    stored, expected = jaxlqr.load(folder), stored_v2(f"summary{name}")
    summary = jaxlqr.summarize(stored).iloc[0]
    assert summary[list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)

    study = jaxlqr.read_study(DATA / f"study{name}_v2.toml")
    again = study.run(out=folder)
    xr.testing.assert_allclose(again[binding(stored)], stored[binding(stored)], rtol=1e-9)
    xr.testing.assert_allclose(study.run(out=folder, seeds=10), study.run(seeds=10), rtol=1e-9)


def test_a_folder_of_version_2_with_a_users_rule_takes_more_seeds(tmp_path):
    folder = shutil.copytree(DATA / "folder_own_v2", tmp_path / "out")
    job = jaxlqr.Plant(0.9, 1, 1, 1), Halved([[-0.4]], warmup=20), 300, 8
    xr.testing.assert_allclose(jaxlqr.simulate(*job, out=folder), jaxlqr.simulate(*job), rtol=1e-9)


@pytest.mark.parametrize("name", ["hint_b", "own"])
def test_an_online_state_of_version_2_continues_as_it_would_have(name):
    controller = Halved([[-0.4]], warmup=20) if name == "own" else None
    if controller and sys.version_info[:2] != (3, 11):
        pytest.skip("version 2 knows a rule only by its bytecode, here that of Python 3.11")
    online = jaxlqr.Online.load(DATA / f"online_{name}_v2.npz", controller)
    states = np.random.default_rng(1).normal(size=(120, 1))[30:]
    inputs = [online.step(x, [[1.0]] if online.needs_hint else None) for x in states]
    np.testing.assert_allclose(inputs, stored_v2(name), rtol=1e-9, atol=1e-11)


def stored_v3(name):
    return json.loads((DATA / "stored_v3.json").read_text())[name]


def binding(stored):
    """Name what a later release must keep. Releases put an abort_cost of 0 if none could abort."""
    return [name for name in stored if name != "abort_cost" or np.all(stored[name])]


def assert_holds(found, expected):
    """Compare each stored variable or column. A later release may have more of them."""
    for name in binding(expected):
        values = expected[name]
        if np.asarray(values).dtype.kind == "f":
            np.testing.assert_allclose(found[name], values, 1e-9, 1e-11, err_msg=name)
        else:
            assert found[name].values.tolist() == values, name


@pytest.mark.parametrize("name", mostly_slow(released.RUNS_V3, "safe"))
def test_a_stepped_run_of_version_3_keeps_its_numbers(name):
    assert_holds(released.run_v3(name), json.loads((DATA / "numbers_v3.json").read_text())[name])


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.parametrize("name", mostly_slow(released.FOLDERS_V3, "rule"))
def test_a_folder_of_version_3_opens_whole_and_takes_more_seeds(name, tmp_path):
    folder = shutil.copytree(DATA / f"folder_{name}_v3", tmp_path / "out")
    stored = jaxlqr.load(folder)
    assert_holds(jaxlqr.summarize(stored), stored_v3(f"folder {name}"))
    for again in released.folder_v3(name), released.folder_v3(name, out=folder):
        xr.testing.assert_allclose(again[binding(stored)], stored[binding(stored)], rtol=1e-9)

    folder = shutil.copytree(DATA / f"folder_{name}_v3", tmp_path / "more")
    extended, fresh = (released.folder_v3(name, seeds=10, out=out) for out in (folder, None))
    xr.testing.assert_allclose(extended, fresh, rtol=1e-9)
    xr.testing.assert_allclose(jaxlqr.load(folder), fresh, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["switch", "drift", "log"])
def test_a_study_of_version_3_keeps_its_numbers(name):
    runs = jaxlqr.read_study(DATA / f"study_{name}_v3.toml").run()
    assert_holds(runs, stored_v3(f"study {name}"))


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
def test_a_result_of_version_3_opens_whole():
    runs = jaxlqr.load(DATA / "runs_v3.nc")
    assert_holds(runs, stored_v3("study switch"))
    assert_holds(jaxlqr.summarize(runs), stored_v3("result"))
    assert runs.attrs["rig"] == "bench 2" and runs["plant.limit"].values.tolist() == [1.5, 3]
    assert runs.controller.values.tolist() == ["doubting", "blind"]


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.parametrize("name", mostly_slow(released.LOOPS_V3, "host"))
def test_an_online_state_of_version_3_continues_as_it_would_have(name):
    (controller, steps), expected = released.LOOPS_V3[name], stored_v3(f"online {name}")
    own = None if controller is released.DOUBTING else controller
    online = jaxlqr.Online.load(DATA / f"online_{name}_v3.npz", own)
    assert online.time == steps + 1
    inputs, _ = released.drive(online, np.array(expected["x"]), released.LIVE_STEPS)
    np.testing.assert_allclose(inputs[::10], expected["every tenth input"], 1e-9, 1e-11)
    assert {key: getattr(online, key) for key in expected["end"]} == expected["end"]
