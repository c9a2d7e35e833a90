"""`devices --check`: the default device against the CPU, each in a process of its own."""

import multiprocessing
import platform
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr import controllers, plants, schedules
from jaxlqr._base import devices
from jaxlqr.cli import output
from jaxlqr.gradients.sensitivity import sensitivity
from jaxlqr.linalg.riccati import dare
from jaxlqr.plants.problem import Plant
from jaxlqr.simulation.simulate import simulate

# Relative errors, which rounding stays well below.
_TOLERANCE = {"float64": 1e-8, "float32": 1e-3}
_STEPS = 10**5  # of the run that times a step
_LEAPT = 10**7  # and of the one that times a leap, which float32 can still carry
_FROM_OUTPUTS = "learning from outputs"

Case = tuple[str, str]  # what is run, and its precision


class Measured(NamedTuple):
    """A case's numbers and its seconds once it has compiled, or why it failed."""

    values: np.ndarray
    seconds: float
    failure: str = ""


class Report(NamedTuple):
    """What one process found."""

    device: str
    is_cpu: bool
    cases: dict[Case, Measured]


def _cases(seeds: int) -> dict[Case, Callable[[], Any]]:
    plant = plants.load("laplacian")
    K0 = plants.timid_gain(plant)
    hinted = controllers.hint_b(K0)
    plain = controllers.certainty_equivalent(K0)
    triggered = plain.replace(trigger="det", schedule=schedules.every(1))
    loaded = plants.saturating(plants.disturbed(plant, np.ones(3)), 5.0)
    tanks = plants.nonlinear_tanks()
    sensed = plants.sensed_heated_rod()
    by_outputs = controllers.lqg(plants.timid_gain(sensed), order=sensed.n)
    A, B = np.random.default_rng(0).normal(size=(2, 2 * seeds, 3, 3))
    poles = np.poly([0.9] * 4)[1:]
    companion = Plant(np.vstack([-poles, np.eye(3, 4)]), np.eye(4, 1), 1, 1)
    few = max(seeds // 16, 2)

    def run(*args: Any, **options: Any) -> Callable[[], Any]:
        return lambda: simulate(*args, **options).pseudo_regret

    timed = {}
    for precision in _TOLERANCE:
        timed["stepping", precision] = run(plant, hinted, _STEPS, seeds, precision=precision)
        timed["leaping", precision] = run(
            plant, hinted, _LEAPT, seeds, method="leap", precision=precision
        )
    others = {
        "aborts": run(plant, plain.replace(state_bound=40.0), 20_000, seeds),
        "a companion form": run(companion, controllers.fixed(np.zeros((1, 4))), 2000, few),
        "the det trigger": run(plant, triggered, 2000, few),
        "a law, with a load and limits": run(loaded, controllers.mpc(K0), 2000, few),
        "a nonlinear plant": run(tanks, controllers.hint_b(plants.timid_gain(tanks)), 2000, few),
        _FROM_OUTPUTS: run(sensed, by_outputs, 20_000, few),
        "a gradient": lambda: sensitivity(plant, hinted, 20_000, few).gradient["plant.A"],
        "Riccati solves": lambda: dare(A / 2, B, np.eye(3), np.eye(3)).P,
    }
    return timed | {(name, "float64"): case for name, case in others.items()}


def _measured(case: Callable[[], Any]) -> Measured:
    try:
        np.asarray(case())
        started = time.perf_counter()
        return Measured(np.asarray(case()), time.perf_counter() - started)
    except Exception as error:  # the other cases are still worth a report
        return Measured(np.array(np.nan), np.nan, f"{type(error).__name__}: {error!s:.300}")


def _measure(chosen: str | None, seeds: int) -> Report:
    if chosen:
        jax.config.update("jax_platforms", chosen)
    jax.config.update("jax_enable_x64", True)
    notice = devices.fallback()
    warnings.simplefilter("ignore")  # which only this process does
    first, *more = jax.local_devices()
    name = f"{len(more) + 1} × {first.device_kind}"
    if (memory := devices.free_memory(first)) is not None:
        version = " ".join(first.client.platform_version.split())
        name += f", with {memory / 2**30:.1f} GiB free, under {version}"
    cases = {name: _measured(case) for name, case in _cases(seeds).items()}
    return Report(f"{name}. {notice or ''}".strip(), first.platform == "cpu", cases)


def _alone(chosen: str | None, seeds: int) -> Report:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_measure, chosen, seeds).result()
        except BrokenProcessPool:
            raise OSError(f"The check crashed on the {chosen or 'device'}; see above") from None


def _error(values: np.ndarray, expected: np.ndarray, case: Case) -> float:
    """Return the worst seed's error, or the median one's where rounding alone sends a few seeds
    another way: in float32, and in a fit from outputs."""
    errors = np.abs(values - expected).reshape(len(expected), -1).max(1) / np.abs(expected).max()
    is_touchy = case[0] == _FROM_OUTPUTS or case[1] == "float32"
    return float(np.median(errors) if is_touchy else errors.max())


def _versions() -> str:
    names = "jaxlqr", "jax", "jaxlib"
    found = {dist.name: dist.version for n in names for dist in metadata.distributions(name=n)}
    listed = ", ".join(f"{name} {version}" for name, version in found.items())
    return f"{listed}, Python {platform.python_version()}, {platform.system()}"


def compare(seeds: int = 4096) -> None:
    """Print each case's error and speed against the CPU's. Exit with 1 if one is wrong or fails."""
    output.say(f"Running up to {seeds:,} seeds of each case. It takes minutes.")
    device = _alone(None, seeds)
    cpu = device if device.is_cpu else _alone("cpu", seeds)
    output.say(f"{_versions()}\nDevice: {device.device}")
    rows = []
    faults = []
    for (name, precision), own in device.cases.items():
        theirs = cpu.cases[name, precision]
        rows.append([name, precision, "failed", "", ""])
        if failure := own.failure or theirs.failure:
            faults.append(f"{name} in {precision} failed. {failure}")
            continue
        error = _error(own.values, theirs.values, (name, precision))
        against = f"{error:.0e}", f"{theirs.seconds / own.seconds:.2g}×"
        rows[-1][2:] = f"{own.seconds:.3g} s", *against
        if not error <= _TOLERANCE[precision]:
            faults.append(f"{name} in {precision} differs from the CPU's. Use the CPU for that.")
    header = ["case", "precision", "time", "error", "speed over the CPU"]
    shown = slice(3 if device.is_cpu else None)
    output.table(header[shown], [row[shown] for row in rows])
    for precision in _TOLERANCE:
        step, leap = (device.cases[k, precision].seconds / seeds for k in ("stepping", "leaping"))
        output.say(
            f"In {precision}, a seed's step takes {1e9 * step / _STEPS:.3g} ns, and its leap to "
            f"T = {_LEAPT:.0e} takes {1e6 * leap:.3g} µs."
        )
    for fault in faults:
        output.complain("Error", fault)
    if faults:
        sys.exit(1)
    output.say(
        "There is no accelerator to compare with the CPU." if device.is_cpu else "They agree."
    )
