"""A GPU that was meant, and is not there."""

import os
import subprocess
import sys

import jax
import pytest
from common import cli

import jaxlqr
from jaxlqr._base import devices


@pytest.fixture(autouse=True)
def only_on_a_cpu_that_was_not_chosen():
    if devices.started()[0].platform != "cpu" or os.environ.get("JAX_PLATFORMS"):
        pytest.skip("JAX has an accelerator, or has been told which platform to use")


@pytest.mark.parametrize(
    ("arguments", "name", "value"),
    [(["run", "laplacian"], "JAX_PLATFORMS", "cuda"), (["devices"], "JAX_PLATFORM_NAME", "gpu")],
)
def test_one_that_is_asked_for_is_named(arguments, name, value, tmp_path):
    done = cli(*arguments, cwd=tmp_path, **{name: value})
    assert done.returncode == 2 and not list(tmp_path.iterdir())
    assert f"Error: {name} asks for {value!r}, which is not here" in done.stderr


@pytest.mark.parametrize(
    "call",
    [
        lambda plant: jaxlqr.simulate(plant, jaxlqr.controllers.fixed(-0.4), 10),
        lambda plant: jaxlqr.dare(plant.A, plant.B, 1, 1),
        jaxlqr.audit,
        lambda plant: jaxlqr.theory.best_entries(plant, 1),
    ],
)
def test_a_default_device_that_is_missing_is_named(call):
    with jax.default_device("gpu"), pytest.raises(jaxlqr.InputError, match="asks for 'gpu'"):
        call(jaxlqr.Plant(0.9, 1, 1, 1))


@pytest.mark.parametrize(
    ("visible", "plugins", "said"),
    [
        ("0", [], "CUDA_VISIBLE_DEVICES is '0'. JAX has no plugin"),
        (None, ["xla_cuda12"], "plugin xla_cuda12 did not load"),
        ("", ["xla_cuda12"], None),
    ],
)
def test_a_fallback_to_the_cpu_warns_unless_the_gpus_are_hidden(
    visible, plugins, said, monkeypatch, recwarn
):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if visible is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(devices, "gpu_plugins", lambda: plugins)
    jaxlqr.simulate(jaxlqr.Plant(0.9, 1, 1, 1), jaxlqr.controllers.hint_b(-0.4), 300, 64)
    assert [said in str(each.message) for each in recwarn] == [True] * bool(said)


def test_choosing_the_cpu_is_no_fallback():
    script = "from jaxlqr._base import devices; assert devices.fallback() is None"
    chosen = os.environ | {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": "0"}
    subprocess.run([sys.executable, "-c", script], env=chosen, check=True)
