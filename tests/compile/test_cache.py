"""Programs are compiled once, and kept between processes."""

import os
import subprocess
import sys

import numpy as np
from common import problem

import jaxlqr
from jaxlqr import controllers
from jaxlqr._base import limits
from jaxlqr._compile import loaded, programs
from jaxlqr.execution.cell import Settings
from jaxlqr.simulation.job import make_job

SCRIPT = """
import jax, numpy
from jaxlqr._compile.programs import Program
seen, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
assert Program(lambda x: 2 * x)(numpy.float32(3)).item() == 6
assert all(jax.config.values[name] == value for name, value in before.items())
print(int(any("backend_compile" in event for event in seen)))
"""


def compiled_with(cache, **more):
    plain = {k: v for k, v in os.environ.items() if not k.startswith("JAX")}
    environment = plain | {"JAXLQR_CACHE": str(cache)} | more
    return int(subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment))


def test_a_kept_program_is_loaded_and_a_damaged_one_replaced(tmp_path):
    assert [compiled_with(tmp_path) for _ in range(2)] == [1, 0]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-50] + bytes(50))
    assert [compiled_with(tmp_path) for _ in range(2)] == [1, 0]


def test_programs_that_read_different_arguments_are_told_apart():
    values = np.float32(3), np.float32(5)
    assert programs.Program(lambda a, b: 2 * a)(*values) == 6
    assert programs.Program(lambda a, b: 2 * b)(*values) == 10


def test_a_foreign_entry_and_other_settings_cost_only_time(tmp_path):
    compiled_with(tmp_path)
    (first,) = tmp_path.iterdir()
    assert compiled_with(tmp_path, JAX_DISABLE_MOST_OPTIMIZATIONS="1") == 1
    (second,) = set(tmp_path.iterdir()) - {first}
    first.write_bytes(second.read_bytes())
    assert compiled_with(tmp_path) == 1


def test_it_can_be_off_or_out_of_reach(tmp_path):
    assert compiled_with("off", XDG_CACHE_HOME=str(tmp_path)) == 1
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    assert compiled_with(tmp_path / "file" / "cache") == 1


def test_checks_and_the_optimum_compile_nothing(compilations):
    before = len(compilations)
    plant = jaxlqr.plants.load("boeing747").replace(noise_cov=[1, 2, 3, 0])
    controller = controllers.hint_b(jaxlqr.plants.timid_gain(plant), units="natural")
    make_job(plant, controller, None, Settings(1000))
    assert len(compilations) == before


def test_a_further_controller_compiles_no_engine_and_no_solver(monkeypatch):
    class Further(controllers.Learner):
        def choose(self, fit, view):
            return controllers.Choice(-0.3 * fit.model[:, :3], fit.model, fit.ok)

    (plant, K0), lowered, lower = problem(), [], programs._lower
    jaxlqr.simulate(plant, controllers.hint_b(K0), 1000, 256)
    monkeypatch.setattr(programs, "_lower", lambda *a: lowered.append(lower(*a)) or lowered[-1])
    for further in Further(K0), controllers.certainty_equivalent(K0, min_epoch=2):
        assert np.isfinite(jaxlqr.simulate(plant, further, 1000, 256).regret).all()
    assert lowered and not any("stablehlo.while" in each.as_text() for each in lowered)


def test_code_is_let_go_before_the_process_runs_out_of_maps(monkeypatch):
    doubled = programs.Program(lambda x: 2 * x)
    assert doubled(np.float32(3)) == 6
    monkeypatch.setattr(loaded, "_code", dict(loaded._code))
    monkeypatch.setattr(loaded, "programs", {})
    held = set(loaded._code)
    monkeypatch.setattr(limits, "share_of_maps", lambda: 0.9)
    for size in range(1, 9):
        np.testing.assert_array_equal(doubled(np.ones((size, 7), np.float32)), 2)
    assert held and not held & set(loaded._code)
    assert doubled(np.float32(4)) == 8
