"""Nothing that is kept, whether a trace, a program, a folder or a saved loop, hides an edit."""

import json
import os
import subprocess
import sys

import edits
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KINDS, mostly_slow
from edits import K0, PLACES, PLANT, RULES, Scaled, edit, regret

import jaxlqr
from jaxlqr import InputError, controllers
from jaxlqr.execution import chunk
from jaxlqr.online import live
from jaxlqr.results import description
from jaxlqr.simulation import resume

GENERATOR = np.random.default_rng(21)
PAIRS = {p: (GENERATOR.uniform(0.6, 1), GENERATOR.uniform(0.15, 0.45)) for p in PLACES}


def truth(level):
    return regret(PLANT, Scaled(K0, warmup=20, level=level))


def in_a_process(changes, cache):
    printed = subprocess.check_output(
        [sys.executable, edits.__file__, json.dumps(changes)],
        env=os.environ | {"JAXLQR_CACHE": str(cache)},
    )
    return json.loads(printed)


@pytest.mark.parametrize("place", RULES)
def test_an_edited_rule_runs_as_it_stands(place):
    for level in *PAIRS[place], PAIRS[place][0]:
        assert regret(*edit(place, level)) == pytest.approx(truth(level), rel=1e-12)


@pytest.mark.slow
def test_after_an_edit_each_result_is_that_of_a_fresh_process(tmp_path):
    first, second = ([(place, pair[k]) for place, pair in PAIRS.items()] for k in (0, 1))
    before = in_a_process(first, tmp_path)
    in_two = in_a_process(second, tmp_path)
    in_one = in_a_process([c for pair in zip(first, second, strict=True) for c in pair], "off")
    fresh = [in_a_process([change], "off")[0] for change in second]
    np.testing.assert_allclose(in_two, fresh, rtol=1e-12)
    np.testing.assert_allclose(in_one[1::2], fresh, rtol=1e-12)
    np.testing.assert_allclose(in_one[::2], before, rtol=1e-12)
    assert not np.isclose(before, fresh, rtol=1e-6).any()


def test_unchanged_code_is_not_compiled_again(compilations):
    regret(*edit("helper", 0.7))
    before = len(compilations)
    regret(*edit("helper", 0.7))
    assert len(compilations) == before


@pytest.mark.slow
def test_a_gradient_and_a_rollout_see_an_edit(x64):
    def both(plant, controller):
        slope = jax.grad(lambda c: jaxlqr.expected_regret(plant, c, 60, seeds=2))(controller)
        return slope.K0.item(), jaxlqr.rollout(plant, controller, jax.random.key(0), 60).regret[-1]

    for level in PAIRS["helper"]:
        expected = both(PLANT, Scaled(K0, warmup=20, level=level))
        np.testing.assert_allclose(both(*edit("helper", level)), expected, rtol=1e-10)


@pytest.mark.parametrize("place", mostly_slow(PLACES, "helper", "on_host", "plant"))
@pytest.mark.parametrize("summary_only", mostly_slow([False, True], False))
def test_a_folder_grows_only_by_the_same_computation(tmp_path, place, summary_only):
    options = {"out": tmp_path, "chunk_size": 4, "summary_only": summary_only}

    def run(level, seeds, **more):
        runs = jaxlqr.simulate(*edit(place, level), 300, seeds, times=[300], **options | more)
        return runs["pseudo_regret_mean" if summary_only else "pseudo_regret"].mean().item()

    first, second = PAIRS[place]
    run(first, 4)
    stored = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=r"different study.*(is now|differs)"):
        run(second, 8)
    assert stored == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert run(first, 8) == pytest.approx(run(first, 8, out=None), rel=1e-12)
    assert run(second, 8, force=True) == pytest.approx(run(second, 8, out=None), rel=1e-12)


class Capped(controllers.Learner):
    def choose(self, fit, view):
        is_rare = jnp.abs(fit.model[0, 1] - edits.helper.level()) < 1e-9
        return controllers.Choice(self.K0 * jnp.where(is_rare, 0.5, 1), fit.model, fit.ok)


def test_an_edit_that_touches_one_late_seed_is_found_and_an_upgrade_resumes(tmp_path, monkeypatch):
    rule = Capped(K0, warmup=20, schedule=jaxlqr.schedules.at([20]))
    edit("helper", 100.0)
    fitted = jaxlqr.trajectory(PLANT, rule, 20, index=9).B[-1].item()
    regret(PLANT, rule, 12, out=tmp_path, chunk_size=4)
    edit("helper", fitted)
    with pytest.raises(InputError, match="seed 9,"):
        regret(PLANT, rule, 16, out=tmp_path, chunk_size=4)

    edit("helper", 100.0)
    firsts, compute = [], chunk.compute
    monkeypatch.setattr(chunk, "compute", lambda *task: firsts.append(task[1]) or compute(*task))
    monkeypatch.setattr(resume, "versions", lambda: "a later JAX")
    regret(PLANT, rule, 16, out=tmp_path, chunk_size=4)
    assert firsts == [0, 12]


@pytest.mark.parametrize("place", mostly_slow(RULES[1:], "helper", "on_host"))
def test_a_saved_loop_goes_on_only_with_its_own_rule(tmp_path, place):
    first, second = PAIRS[place]
    online = jaxlqr.Online(edit(place, first)[1], 1, 1)
    for x in np.sin(np.arange(25)):
        online.step(x)
    online.save(tmp_path / "loop.npz")
    with pytest.raises(InputError, match="different controller: its rule"):
        jaxlqr.Online.load(tmp_path / "loop.npz", edit(place, second)[1])
    resumed = jaxlqr.Online.load(tmp_path / "loop.npz", edit(place, first)[1])
    for x in np.cos(np.arange(60)):
        np.testing.assert_array_equal(resumed.step(x), online.step(x))
    assert resumed.gain == pytest.approx(-0.4 * first)


def test_a_saved_loop_outlasts_a_new_python_and_a_new_jax(tmp_path, monkeypatch):
    first, second = PAIRS["helper"]
    jaxlqr.Online(edit("helper", first)[1], 1, 1).save(tmp_path / "loop.npz")
    monkeypatch.setattr(live, "versions", lambda: "a later JAX")
    monkeypatch.setattr(description, "_code", lambda *_: ["other bytecode"])
    monkeypatch.setattr(live.platform, "python_version", lambda: "a later Python")
    assert jaxlqr.Online.load(tmp_path / "loop.npz", edit("helper", first)[1]).time <= 1
    with pytest.raises(InputError, match="other answers"):
        jaxlqr.Online.load(tmp_path / "loop.npz", edit("helper", second)[1])


@pytest.mark.slow
def test_dask_workers_run_an_edited_helper():
    from jaxlqr.execution.cluster import local_cluster

    with local_cluster(1) as cluster, cluster.get_client() as client:
        for place in "field", "helper", "on_host":
            for level in PAIRS[place]:
                assert regret(*edit(place, level), client=client) == pytest.approx(truth(level))


_IN_ORDER = """
import json, sys, warnings
import jaxlqr
from common import KINDS, problem
warnings.simplefilter("ignore")
plant, K0 = problem("wang_janson")
run = lambda kind: jaxlqr.simulate(plant, KINDS[kind](K0), 1000, 4, times=[1000])
print(json.dumps({kind: run(kind).regret.values.ravel().tolist() for kind in sys.argv[1:]}))
"""


@pytest.mark.slow
def test_built_in_controllers_keep_their_numbers_in_any_order(tmp_path):
    """The stored numbers are of each controller alone, in a process with nothing kept."""
    alone = json.loads((DATA / "alone_v2.json").read_text())
    assert set(alone) == set(KINDS)
    environment = {"JAXLQR_CACHE": str(tmp_path), "PYTHONPATH": str(DATA.parent)}
    for seed in range(2):
        order = np.random.default_rng(seed).permutation(list(KINDS))
        command = [sys.executable, "-c", _IN_ORDER, *order]
        found = json.loads(subprocess.check_output(command, env=os.environ | environment))
        for kind in order:
            np.testing.assert_allclose(found[kind], alone[kind], rtol=1e-7, err_msg=kind)
