"""`devices --check`: the default device against the CPU, each in a process of its own."""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxlqr import controllers, plants
from jaxlqr.cli import output
from jaxlqr.gradients.sensitivity import sensitivity
from jaxlqr.linalg.riccati import dare
from jaxlqr.simulation.simulate import simulate

_TOLERANCE = 1e-8  # relative. Rounding in float64 stays well below it.


def _measure(platform: str | None, seeds: int) -> tuple[str, dict[str, tuple[np.ndarray, float]]]:
    """Return the device's name, and each case's numbers and seconds once it has compiled."""
    if platform:
        jax.config.update("jax_platforms", platform)
    jax.config.update("jax_enable_x64", True)
    plant = plants.load("laplacian")
    K0 = plants.timid_gain(plant)
    hinted = controllers.hint_b(K0)
    tripping = controllers.certainty_equivalent(K0, state_bound=40.0)
    A, B = np.random.default_rng(0).normal(size=(2, 2 * seeds, 3, 3))
    cases: dict[str, Any] = {
        "stepping": lambda: simulate(plant, hinted, 20_000, seeds).pseudo_regret,
        "exploring, with aborts": lambda: simulate(plant, tripping, 20_000, seeds).pseudo_regret,
        "leaping": lambda: simulate(plant, hinted, 10**12, seeds, method="leap").pseudo_regret,
        "a gradient": lambda: sensitivity(plant, hinted, 20_000, seeds // 4).gradient["plant.A"],
        "Riccati solves": lambda: dare(A / 2, B, np.eye(3), np.eye(3)).P,
    }
    found = {}
    for name, case in cases.items():
        np.asarray(case())
        started = time.perf_counter()
        found[name] = np.asarray(case()), time.perf_counter() - started
    return jax.local_devices()[0].device_kind, found


def _alone(platform: str | None, seeds: int) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, platform, seeds).result()


def compare(seeds: int = 4096) -> None:
    """Print each case's error and speed against the CPU's. Exit with 1 if an error is large."""
    output.say(f"Running {seeds:,} seeds on the device, and then on the CPU. It takes minutes.")
    kind, device = _alone(None, seeds)
    _, cpu = _alone("cpu", seeds)
    rows = []
    errors = []
    for name, (expected, reference) in cpu.items():
        values, seconds = device[name]
        errors.append(np.abs(values - expected).max() / np.abs(expected).max())
        rows.append((name, f"{errors[-1]:.0e}", f"{seconds:.3g} s", f"{reference / seconds:.2g}×"))
    output.table([kind, "relative error", "time", "speed over the CPU"], rows)
    if not np.max(errors) <= _TOLERANCE:
        output.complain("Error", f"{kind} and the CPU differ by over {_TOLERANCE:g}. Use the CPU.")
        sys.exit(1)
    output.say(
        "JAX found no accelerator, so both were the CPU." if kind == "cpu" else "They agree."
    )
