"""The cases that the benchmark times beside a release. Each side has its own process.

python release.py SCALE    # times each case that it reads, for the jaxlqr on the path
"""

import collections
import compileall
import contextlib
import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

FIRST, LAST = "074e1ca", "6df2369"  # releases
LARGE = {f"{n} states": n for n in (4, 8, 24, 32, 48, 100)}
ROOT = Path(__file__).parents[1]
KINDS = "hint_b", "hint_a", "certainty_equivalent", "thompson", "ofu", "laglq", "irlqr"
COLD = "seven controllers", "jax.grad", "sensitivity", "sensitivity under the leap", "bartos_uav"
SMALL = (
    *("stepping", "a sweep of eight hints", "every(1)", "every(1) with the det trigger"),
    *("40 seeds of 200 steps", "1,000 calls of Online.step", "8,192 Riccati solves"),
    *("leaping", "sensitivity", "sensitivity under the leap", "jax.grad", "seven controllers"),
)
RIVALS = {f"{kind} on bartos_uav": kind for kind in ("certainty_equivalent", "thompson", "irlqr")}
# The study of ../shared/tools/plain_jax.py, and its gradient, each as a whole script.
_STUDY = "import jax, jaxlqr, numpy; plant = jaxlqr.plants.load('laplacian')\n"
_STUDY += "learner = jaxlqr.controllers.hint_b(-0.28 * numpy.eye(3))\n"
_SCRIPTS = {
    "": _STUDY + "jaxlqr.simulate(plant, learner, 10**4, 256).pseudo_regret[:, -1].mean().item()",
    "grad": _STUDY + "jax.config.update('jax_enable_x64', True)\n"
    "jax.grad(lambda A: jaxlqr.expected_regret(plant.replace(A=A), learner, 10**4, 32))(plant.A)",
}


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

    def alone_on_uav(kind: str) -> Callable[[], Any]:
        @functools.cache
        def study() -> Any:
            whole = jaxlqr.protocols.load("bartos_uav")
            return dataclasses.replace(whole, controllers={kind: whole.controllers[kind]})

        return lambda: study().run()

    def chain(n: int) -> Callable[[], Any]:
        """A chain of masses with two inputs, as `plants.mass_chain` makes it."""
        eye, springs = np.eye(n // 2), np.eye(n // 2, k=1) + np.eye(n // 2, k=-1)
        A = np.block([[0 * eye, eye], [springs - 2 * eye, -0.2 * eye]])
        make = functools.cache(
            lambda: jaxlqr.Plant.from_continuous(A, np.eye(n)[:, [n // 2, -1]], 1, 1, 0.1)
        )
        learner = functools.cache(
            lambda: controllers.hint_b(jaxlqr.plants.timid_gain(make()), warmup=steps // 4)
        )
        return lambda: jaxlqr.simulate(make(), learner(), steps, 32)

    return {
        **{name: chain(n) for name, n in LARGE.items()},
        **{name: alone_on_uav(kind) for name, kind in RIVALS.items()},
        "leaping": run(hinted, 1e12, 1024, method="leap"),
        "seven controllers": run(
            {k: getattr(controllers, k)(K0) for k in KINDS}, 1e12, 1024, method="leap"
        ),
        "bartos_uav": bartos_uav,
        "sensitivity under the leap": lambda: jaxlqr.sensitivity(
            plant, hinted, 10**6, 128, method="leap"
        ),
        "sensitivity": lambda: jaxlqr.sensitivity(plant, hinted, 10**4, 128),
        "jax.grad": in_float64(lambda: jax.grad(jaxlqr.expected_regret)(plant, hinted, 10**4, 32)),
        "8,192 Riccati solves": in_float64(lambda: jaxlqr.dare(A, B, eye, eye)),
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
def side(path: Any, scale: float, **settings: str) -> Iterator[Callable[[str], float]]:
    """Yield a function that times a case. Its first answer includes the imports and the plant."""
    plain = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment = plain | {"PYTHONPATH": str(path), "JAXLQR_CACHE": "off"} | settings
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(
        [sys.executable, __file__, str(scale)], env=environment, **pipes
    ) as child:
        yield lambda case: print(case, file=child.stdin) or float(child.stdout.readline())


@contextlib.contextmanager
def checked_out(release: str) -> Iterator[str]:
    """Yield a folder with a release's package."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", release, "jaxlqr"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def _report(name: str, release: str, then: float, now: float) -> None:
    print(f"{name}: {now:.3g} s; {release} {then:.3g} s ({then / now:.2f}×)", flush=True)


def compiled(scale: float, release: str, cases: Sequence[str]) -> None:
    """Time a release and this checkout in turns, once both have compiled."""
    with checked_out(release) as old, side(old, scale) as then, side(ROOT, scale) as now:
        for case in cases:
            rounds = [(then(case), now(case)) for _ in range(3)]
            while len(rounds) < 40 and sum(map(sum, rounds[1:])) < 3:
                rounds.append((then(case), now(case)))
            _report(case, release, *map(min, zip(*rounds[1:], strict=True)))


def starts(scale: float, release: str, cases: Sequence[str]) -> None:
    """Time a new process with no kept programs, and then another with those that it left."""
    with checked_out(release) as old:
        for case in cases:
            with tempfile.TemporaryDirectory() as theirs, tempfile.TemporaryDirectory() as ours:
                for start in "cold", "warm":
                    with (
                        side(old, scale, JAXLQR_CACHE=theirs) as then,
                        side(ROOT, scale, JAXLQR_CACHE=ours) as now,
                    ):
                        _report(f"{case}, {start} start", release, then(case), now(case))


def _process(*args: str, **settings: str) -> float:
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as elsewhere:  # so that the path alone finds the package
        options: Any = {"env": os.environ | settings, "cwd": elsewhere, "capture_output": True}
        subprocess.run([sys.executable, *args], check=True, **options)
    return time.perf_counter() - started


def first_answers(release: str, rounds: int) -> None:
    """Time whole processes, cold and then warm, beside the same study in plain JAX."""
    plain = ROOT.parent / "shared/tools/plain_jax.py"
    with checked_out(release) as old:
        for path in old, ROOT:
            compileall.compile_dir(Path(path, "jaxlqr"), quiet=1)  # as an installation does
        for argument, script in _SCRIPTS.items():
            times = collections.defaultdict(list)
            for _ in range(rounds):
                if plain.exists():
                    times["plain JAX"].append(_process(str(plain), *argument.split()))
                for name, path in (release, old), ("now", ROOT):
                    with tempfile.TemporaryDirectory() as cache:
                        settings = {"PYTHONPATH": str(path), "JAXLQR_CACHE": cache}
                        for start in "cold", "warm":
                            times[f"{name}, {start}"].append(_process("-c", script, **settings))
            found = "; ".join(f"{name} {min(each):.2f} s" for name, each in times.items())
            print(f"{argument or 'study'}: {found}", flush=True)


def with_jaxs_cache(scale: float, case: str) -> None:
    """Time the same two starts with JAX's own persistent cache in place of the kept programs."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        for start in "cold", "warm":
            with side(ROOT, scale, **settings) as now:
                print(f"{case}, {start} start with JAX's cache: {now(case):.3g} s", flush=True)


if __name__ == "__main__":
    cases = functools.cache(lambda: _cases(float(sys.argv[1])))
    for line in sys.stdin:
        started = time.perf_counter()
        cases()[line.strip()]()
        print(time.perf_counter() - started, flush=True)
