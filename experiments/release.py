"""The cases that the benchmark times beside the first release. Each side has its own process.

python release.py SCALE    # times each case that it reads, for the jaxlqr on the path
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

RELEASE = "074e1ca"
ROOT = Path(__file__).parents[1]
KINDS = "hint_b", "hint_a", "certainty_equivalent", "thompson", "ofu", "laglq", "irlqr"
COLD = "seven controllers", "bartos_uav", "sensitivity under the leap", "sensitivity", "jax.grad"


def _cases(scale: float) -> dict[str, Callable[[], Any]]:
    """Return the cases by name. `scale` shortens the long ones."""
    import jax
    import numpy as np

    import jaxlqr
    from jaxlqr import controllers, schedules

    plant = jaxlqr.plants.load("laplacian")
    hinted = controllers.hint_b(K0 := jaxlqr.plants.timid_gain(plant))
    rival, dense, steps = controllers.certainty_equivalent(K0), schedules.every(1), int(2e4 * scale)
    generator = np.random.default_rng(0)
    (A, B), eye = generator.normal(size=(2, 8192, 3, 3)) / 3**0.5, np.eye(3)
    online = functools.cache(lambda: jaxlqr.Online(rival, plant.Q, plant.R))
    stable = functools.cache(lambda: 0.9 * A / np.abs(np.linalg.eigvals(A)).max(1)[:, None, None])

    def run(controller: Any, *args: Any, **options: Any) -> Callable[[], Any]:
        return lambda: jaxlqr.simulate(plant, controller, *args, **options)

    def in_float64(call: Callable[[], Any]) -> Callable[[], Any]:
        return jax.enable_x64(True)(lambda: jax.block_until_ready(call()))

    def bartos_uav() -> Any:
        """The first release has no protocols. It compiles four of the rivals, on a few seeds."""
        if hasattr(jaxlqr, "protocols"):
            return jaxlqr.protocols.load("bartos_uav").run(seeds=1024)
        gain = jaxlqr.plants.timid_gain(uav := jaxlqr.plants.load("uav"))
        options = {"warmup": 20, "schedule": dense, "trigger": "det"}
        kinds = "certainty_equivalent", "thompson", "irlqr", "laglq"
        return jaxlqr.simulate(
            uav, {k: getattr(controllers, k)(gain, **options) for k in kinds}, 30, 32
        )

    return {
        "seven controllers": run(
            {k: getattr(controllers, k)(K0) for k in KINDS}, 1e12, 1024, method="leap"
        ),
        "a further kind": run(controllers.given_estimate(K0), 1e12, 1024, method="leap"),
        "bartos_uav": bartos_uav,
        "sensitivity under the leap": lambda: jaxlqr.sensitivity(
            plant, hinted, 10**6, 128, method="leap"
        ),
        "sensitivity": lambda: jaxlqr.sensitivity(plant, hinted, 10**4, 128),
        "jax.grad": in_float64(lambda: jax.grad(jaxlqr.expected_regret)(plant, hinted, 10**4, 32)),
        "8,192 Riccati solves": in_float64(lambda: jaxlqr.dare(A, B, eye, eye)),
        "8,192 Lyapunov solves": in_float64(lambda: jaxlqr.lyapunov(stable(), eye)),
        "1,000 calls of Online.step": lambda: [online().step(x) for x in A[:1000, 0]],
        "40 seeds of 200 steps": run(
            rival.replace(schedule=schedules.at(2 ** np.arange(8) + 2)), 200, 40
        ),
        "stepping": run(hinted, 5 * steps, 1024),
        "a sweep of eight hints": run(
            hinted, 5 * steps, 512, sweep={"controller.hint.decay": np.linspace(0.1, 0.8, 8)}
        ),
        "every(1)": run(rival.replace(schedule=dense), 200 + steps // 20, 512),
        "every(1) with the det trigger": run(
            controllers.thompson(K0, schedule=dense, trigger="det"), steps, 512
        ),
    }


@contextlib.contextmanager
def _side(path: Any, scale: float) -> Iterator[Callable[[str], float]]:
    """Yield a function that times a case. Its first answer includes the imports and the plant."""
    plain = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment = plain | {"PYTHONPATH": str(path), "JAXLQR_CACHE": "off"}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([sys.executable, __file__, str(scale)], env=environment, **pipes) as side:
        yield lambda case: print(case, file=side.stdin) or float(side.stdout.readline())


def _report(name: str, then: float, now: float) -> None:
    print(f"{name}: {now:.3g} s; {RELEASE} {then:.3g} s ({then / now:.1f}×)", flush=True)


def compare(scale: float, *, cold: bool) -> None:
    """Time the first release and this checkout in turns, with no kept programs."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxlqr"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for case in COLD if cold else ():
            with _side(old, scale) as then, _side(ROOT, scale) as now:
                _report(f"{case}, cold", then(case), now(case))
                if case in ("seven controllers", "jax.grad"):
                    again = [(then(case), now(case)) for _ in range(3)]
                    _report("the same again", *map(min, zip(*again, strict=True)))
                if case == "seven controllers":
                    more = (side("a further kind") - side("a further kind") for side in (then, now))
                    _report("compiling a further kind", *more)
        with _side(old, scale) as then, _side(ROOT, scale) as now:
            for case in () if cold else list(_cases(scale))[len(COLD) + 1 :]:
                rounds = [(then(case), now(case)) for _ in range(2)]
                while (
                    len(rounds) < 40 and sum(map(sum, rounds[1:])) < 15 * (rounds[1][0] > 0.3) + 2
                ):
                    rounds.append((then(case), now(case)))
                _report(case, *map(min, zip(*rounds[1:], strict=True)))


if __name__ == "__main__":
    cases = functools.cache(lambda: _cases(float(sys.argv[1])))
    for line in sys.stdin:
        started = time.perf_counter()
        cases()[line.strip()]()
        print(time.perf_counter() - started, flush=True)
