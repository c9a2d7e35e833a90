"""The cases that the benchmark times beside the first release, each in a process of its own.

python release.py CASE SCALE    # prints seconds as JSON, for whichever jaxlqr is on the path
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

RELEASE = "074e1ca"
ROOT = Path(__file__).parents[1]
KINDS = "hint_b", "hint_a", "certainty_equivalent", "thompson", "ofu", "laglq", "irlqr"


def _timed(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def measure(case: str, scale: float) -> dict[str, float]:
    """Return the seconds of a case. `scale` shortens the long ones."""
    started = time.perf_counter()
    import jax
    import numpy as np

    import jaxlqr
    from jaxlqr import controllers, schedules

    plant = jaxlqr.plants.load("laplacian")
    K0 = jaxlqr.plants.timid_gain(plant)

    def run(controller: Any, *args: Any, **options: Any) -> Callable[[], Any]:
        return lambda: jaxlqr.simulate(plant, controller, *args, **options)

    def warm(call: Callable[[], Any], rounds: int = 2) -> float:
        return min([_timed(call) for _ in range(rounds + 1)][1:])

    hinted = controllers.hint_b(K0)
    if case == "cold":
        named = {kind: getattr(controllers, kind)(K0) for kind in KINDS}
        seven = run(named, 1e12, 1024, method="leap")
        seven()
        found = {
            "seven controllers, cold": time.perf_counter() - started,
            "the same again": _timed(seven),
        }
        further = run(controllers.given_estimate(K0), 1e12, 1024, method="leap")
        return found | {"compiling a further kind": _timed(further) - _timed(further)}
    if case == "gradient":
        jaxlqr.sensitivity(plant, hinted, 10**4, 128)
        return {"the first sensitivity, cold": time.perf_counter() - started}
    if case == "grad":
        with jax.enable_x64(True):
            jax.block_until_ready(jax.grad(jaxlqr.expected_regret)(plant, hinted, 10**4, seeds=32))
        return {"the first jax.grad, cold": time.perf_counter() - started}

    dense, steps = schedules.every(1), int(20_000 * scale)
    doubling = run(controllers.thompson(K0, schedule=dense, trigger="det"), steps, 512)
    protocol = controllers.certainty_equivalent(K0, schedule=schedules.at(2 ** np.arange(8) + 2))
    sweep = {"controller.hint.decay": np.linspace(0.1, 0.8, 8)}
    online = jaxlqr.Online(controllers.certainty_equivalent(K0), plant.Q, plant.R)
    states = np.random.default_rng(0).normal(size=(1000, 3))
    A, B = np.random.default_rng(0).normal(size=(2, 8192, 3, 3)) / 3**0.5
    F, eye = 0.9 * A / np.abs(np.linalg.eigvals(A)).max(1)[:, None, None], np.eye(3)
    with jax.enable_x64(True):
        solvers = {
            "8,192 Riccati solves": warm(lambda: np.asarray(jaxlqr.dare(A, B, eye, eye).P), 40),
            "8,192 Lyapunov solves": warm(lambda: np.asarray(jaxlqr.lyapunov(F, eye).X), 40),
        }
    return solvers | {
        "Online.step": warm(lambda: [online.step(x) for x in states], 5) / len(states),
        "40 seeds of 200 steps": warm(run(protocol, 200, 40), 20),
        "1,024 seeds, stepping": warm(run(hinted, 5 * steps, 1024), 3),
        "a sweep of eight hints": warm(run(hinted, 5 * steps, 512, sweep=sweep)),
        "every(1)": warm(
            run(controllers.certainty_equivalent(K0, schedule=dense), 200 + steps // 20, 512)
        ),
        "every(1) with the det trigger": warm(doubling, 1),
    }


def compare(scale: float, cases: tuple[str, ...]) -> None:
    """Print each case for the first release and for this checkout, with no kept programs."""
    plain = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxlqr"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for case in cases:
            then, now = (
                json.loads(
                    subprocess.check_output(
                        [sys.executable, __file__, case, str(scale)],
                        env=plain | {"PYTHONPATH": str(path), "JAXLQR_CACHE": "off"},
                    )
                )
                for path in (old, ROOT)
            )
            for name, seconds in now.items():
                ratio = then[name] / seconds
                print(
                    f"{name}: {seconds:.3g} s; {RELEASE} {then[name]:.3g} s ({ratio:.1f}×)",
                    flush=True,
                )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]))))
