"""Nothing that is kept, whether a trace, a program, a folder or a saved loop, hides an edit."""

import dataclasses
import gc
import json
import os
import subprocess
import sys
from typing import NamedTuple

import edits
import every_kind
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, KINDS, mostly_slow
from edits import K0, PLACES, PLANT, RULES, Scaled, edit, regret

import jaxlqr
from jaxlqr import InputError, controllers
from jaxlqr._base import user_code
from jaxlqr.execution import chunk
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.program_text import check_text, with_text
from jaxlqr.online import live
from jaxlqr.plants.physical import as_physical, built
from jaxlqr.plants.table import tabulated
from jaxlqr.results import description
from jaxlqr.simulation.job import make_job

GENERATOR = np.random.default_rng(21)
PAIRS = {p: (GENERATOR.uniform(0.6, 1), GENERATOR.uniform(0.15, 0.45)) for p in PLACES}


def truth(level):
    return regret(PLANT, Scaled(K0, warmup=20, level=level))


@pytest.mark.parametrize("place", RULES)
def test_an_edited_rule_runs_as_it_stands(place):
    for level in *PAIRS[place], PAIRS[place][0]:
        assert regret(*edit(place, level)) == pytest.approx(truth(level), rel=1e-12)


@pytest.mark.parametrize("entry", mostly_slow(["simulate", "rollout"], "simulate"))
def test_unchanged_code_is_not_compiled_again(entry, compilations):
    every_kind.result("rule", entry)
    before = len(compilations)
    every_kind.result("rule", entry)
    assert len(compilations) == before


@pytest.mark.parametrize("run", [jaxlqr.simulate, jaxlqr.expected_regret, jaxlqr.sensitivity])
def test_a_law_that_is_edited_to_another_variance_is_refused(run):
    scale = np.ones(())
    plant = jaxlqr.plants.saturating(PLANT.replace(noise=lambda z: scale * z), 5.0)
    scale *= 2
    with pytest.raises(InputError, match="the variance 4"):
        run(plant, controllers.fixed(K0), 50, 2)


def test_nothing_of_a_call_stays_behind():
    gc.collect()
    before = set(user_code._scopes)
    regret(*edit("helper", 0.7))
    gc.collect()
    assert set(user_code._scopes) <= before


@pytest.mark.slow
def test_a_rule_may_capture_what_is_being_differentiated_or_batched(x64):
    def captured(level):
        class Own(controllers.Learner):
            def choose(self, fit, view):
                return controllers.Choice(self.K0 * level, fit.model, fit.ok)

        return jaxlqr.expected_regret(PLANT, Own(K0, warmup=20), 60, seeds=2, method="scan")

    low, high = jax.vmap(captured)(jnp.array([0.7 - 1e-5, 0.7 + 1e-5]))
    assert jax.grad(captured)(0.7) == pytest.approx(float(high - low) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_callable_objects_that_hold_arrays_are_told_apart():
    steps = [every_kind.Step(np.array([a, 1.0])) for a in (0.9, 0.89)]
    worlds = [jaxlqr.plants.nonlinear(step, PLANT) for step in steps]
    assert jax.tree.structure(worlds[0]) != jax.tree.structure(worlds[1])
    runs = jaxlqr.simulate(worlds[0], Scaled(K0), 50, 4, sweep={"plant.step": steps})
    for world, swept in zip(worlds, runs.regret.values, strict=True):
        np.testing.assert_allclose(swept, jaxlqr.simulate(world, Scaled(K0), 50, 4).regret, 1e-12)
    assert not np.allclose(*runs.regret.values)


class Over(NamedTuple):
    size: float

    def __call__(self, query):
        return query.truth * (1 + self.size)


class Under(NamedTuple):
    size: float

    def __call__(self, query):
        return query.truth * (1 - self.size)


@dataclasses.dataclass(frozen=True, slots=True)
class Holding:
    inner: tuple

    def __call__(self, query):
        return self.inner(query)


@pytest.mark.parametrize("held", mostly_slow([None, Holding], None))
def test_named_tuples_of_two_classes_are_told_apart(held):
    hints = {"over": Over(0.5), "under": Under(0.5)}
    pair = {
        k: controllers.hint_b(K0, warmup=20, hint=held(h) if held else h) for k, h in hints.items()
    }
    together = jaxlqr.simulate(PLANT, pair, 100, 4).regret
    for name, controller in pair.items():
        alone = jaxlqr.simulate(PLANT, controller, 100, 4).regret
        np.testing.assert_allclose(together.sel(controller=name), alone, rtol=1e-10)


def test_a_plants_class_that_is_defined_again_runs_as_it_stands():
    for B in 1.0, 0.5:

        class Rig(NamedTuple):
            A: float

            def __call__(self, R=1.0, B=B):
                return jaxlqr.Plant(self.A, B, 1, R)

        assert built(as_physical(Rig(0.9))).B == B


class Stopping(jaxlqr.schedules.every):
    def times(self, first, horizon):
        return super().times(first, min(horizon, 40))


@pytest.mark.slow
def test_a_subclass_of_an_even_schedule_keeps_its_times_under_the_det_trigger():
    learner = controllers.certainty_equivalent(K0, warmup=20, trigger="det")
    sweep = {"controller.schedule": [Stopping(10), jaxlqr.schedules.at([20, 30, 40])]}
    runs = jaxlqr.simulate(PLANT, learner, 2000, 8, sweep=sweep)
    np.testing.assert_allclose(*runs.regret.values, rtol=1e-10)


@pytest.mark.slow
def test_a_loop_keeps_its_rule_whatever_jax_is_told_later():
    K = np.array([[-0.5]])
    helper = jax.jit(lambda: jnp.ones((1, 1)) @ K)

    class Rule(controllers.Learner):
        def choose(self, fit, view):
            return controllers.Choice(helper(), fit.model, fit.ok)

    online = jaxlqr.Online(Rule(K0, warmup=20), 1, 1)
    K[:] = -0.7
    with jax.default_device(jax.devices()[0]), jax.threefry_partitionable(False):
        every_kind.play(online)
    assert online.gain == -0.5


@dataclasses.dataclass
class Part:
    parent: object = None


def test_a_hint_may_read_any_object():
    key, poles, part = jax.random.key(0), np.array([0.3 + 0.4j]), Part()
    part.parent = part
    draw = float(jax.random.normal(key, dtype="float32"))

    def hint(query):
        return query.truth + jax.random.normal(key, dtype="float32") * np.abs(poles).item()

    def linked(query):
        return query.truth + 0.5 * draw * (part.parent is part)

    named = {f.__name__: controllers.hint_b(K0, warmup=20, hint=f) for f in (hint, linked)}
    np.testing.assert_allclose(*jaxlqr.simulate(PLANT, named, 50, 2).regret.values, rtol=1e-6)


def test_a_function_of_time_may_reuse_its_array():
    buffer = np.zeros(())

    def reusing(t):
        buffer[...] = t
        return every_kind.Limited(jaxlqr.plants.nonlinear(every_kind.noise, PLANT, buffer))

    assert tabulated(jaxlqr.plants.varying(reusing, 10), 30).pieces.plant.params.tolist() == [
        1,
        11,
        21,
    ]


def test_a_worker_with_other_code_is_refused():
    cell = with_text(make_job(*edit("helper", 0.7), None, Settings(300)).cells[0])
    check_text(dataclasses.replace(cell, scope=user_code.Scope()))
    edit("helper", 0.3)
    with pytest.raises(InputError, match="another version of your code"):
        check_text(dataclasses.replace(cell, scope=user_code.Scope()))


@pytest.mark.parametrize("place", mostly_slow(PLACES, "helper", "on_host", "plant"))
@pytest.mark.parametrize("summary_only", mostly_slow([False, True], False))
@pytest.mark.exhaustive(but=["False-jitted", "True-helper"])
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


def test_an_edit_that_touches_one_late_seed_is_found_and_no_edit_costs_one_chunk(
    tmp_path, monkeypatch
):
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
    monkeypatch.setattr(live.witness, "versions", lambda: "a later JAX")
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
@pytest.mark.exhaustive
def test_built_in_controllers_keep_their_numbers_in_any_order(tmp_path):
    """The reference is each controller alone, in a process with nothing kept."""

    def in_a_process(kinds, cache):
        environment = {"JAXLQR_CACHE": str(tmp_path / cache), "PYTHONPATH": str(DATA.parent)}
        command = [sys.executable, "-c", _IN_ORDER, *kinds]
        return json.loads(subprocess.check_output(command, env=os.environ | environment))

    alone = json.loads((DATA / "alone_v2.json").read_text())
    assert set(alone) <= set(KINDS)
    for newer in set(KINDS) - set(alone):
        alone |= in_a_process([newer], cache=newer)
    for seed in range(2):
        order = np.random.default_rng(seed).permutation(list(KINDS))
        found = in_a_process(order, cache="shared")
        for kind in order:
            np.testing.assert_allclose(found[kind], alone[kind], rtol=1e-7, err_msg=kind)
