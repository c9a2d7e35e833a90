"""Speed and memory, as ratios measured side by side. It runs unchanged on a GPU.

python experiments/benchmark.py [--quick] [SECTION ...]
"""

import argparse
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import benchmark_laws
import benchmark_logs
import benchmark_outputs
import benchmark_plants
import jax
import numpy as np
import release
import semidefinite
from baselines import numpy_loop, plain_jax, scipy_loop
from harness import RIVALS
from timing import Call, alone, in_a_new_process, race, timed

import jaxlqr
from jaxlqr import controllers, plants, schedules
from jaxlqr.execution import workers


def chain(n: int) -> jaxlqr.Plant:
    """Return the Laplacian plant with n nodes."""
    A = 1.01 * np.eye(n) + 0.01 * (np.eye(n, k=1) + np.eye(n, k=-1))
    return jaxlqr.Plant(A, np.eye(n), 10.0, 1.0)


def run(
    horizon: float, seeds: int, n: int = 3, kind: str = "hint_b", warmup: int = 200, **options: Any
) -> Call:
    plant = chain(n)
    controller = getattr(controllers, kind)(plants.timid_gain(plant), warmup=warmup)
    return functools.partial(jaxlqr.simulate, plant, controller, horizon, seeds, **options)


def regret_and_gradient(horizon: float, seeds: int, method: str) -> tuple[Call, Call]:
    plant = chain(3)
    controller = controllers.hint_b(plants.timid_gain(plant))

    def regret(A: jax.Array, B: jax.Array) -> jax.Array:
        return jaxlqr.expected_regret(
            plant.replace(A=A, B=B), controller, horizon, seeds, method=method
        )

    return tuple(
        functools.partial(jax.jit(f), plant.A, plant.B) for f in (regret, jax.grad(regret, (0, 1)))
    )


def gradient(horizon: float, seeds: int) -> Call:
    return regret_and_gradient(horizon, seeds, "step")[1]


def stepping(T: int, seeds: int) -> None:
    for n in (1, 3, 8):
        plant, short = chain(n), T // 200
        F, G = (
            plant.A + plant.B @ np.asarray(jaxlqr.dare(plant.A, plant.B, plant.Q, plant.R).K),
            np.eye(n),
        )
        calls = (
            run(T, seeds, n),
            *(functools.partial(f, F, G, seeds, short) for f in (plain_jax, numpy_loop)),
        )
        ours, plain, loop = 1e9 * np.array(race(*calls, rounds=2)) / seeds / [T, short, short]
        print(
            f"n = {n}: {ours:.1f} ns a seed and step; plain JAX {plain:.0f} "
            f"({plain / ours:.1f}×), NumPy {loop:.0f} ({loop / ours:.1f}×)"
        )


def riccati(T: int, seeds: int) -> None:
    for n in (3, 8):
        generator, eye = np.random.default_rng(0), np.eye(n)
        A, B = generator.normal(size=(2, 2 * seeds, n, n)) / np.sqrt(n)
        batch = functools.partial(jaxlqr.dare, A, B, eye, eye)
        times = race(batch, functools.partial(scipy_loop, A[:200], B[:200]), rounds=5)
        ours, loop = 1e6 * np.array(times) / [len(A), 200]
        print(
            f"n = {n}: {ours:.2f} µs a solve, {batch().ok.mean():.0%} ok; scipy {loop:.0f} "
            f"({loop / ours:.0f}×)"
        )


@jax.jit
@jax.vmap
def normal_equations(Z: jax.Array, Y: jax.Array) -> jax.Array:
    return jax.numpy.linalg.solve(Z.T @ Z + 0.1 * np.eye(Z.shape[1]), Z.T @ Y).T


def ridge(T: int, seeds: int) -> None:
    """Time small fits from their samples, beside `jnp.linalg.solve` on the normal equations."""
    generator = np.random.default_rng(0)
    shapes = (20, 3, 1), (20, 8, 4), (50, 4, 2), (50, 6, 3), (100, 6, 3), (200, 3, 1), (200, 8, 4)
    for samples, d, k in shapes:
        Z, Y = (jax.device_put(generator.normal(size=(2 * seeds, samples, n))) for n in (d, k))
        calls = (
            functools.partial(jaxlqr.ridge, Z, Y, 0.1),
            functools.partial(normal_equations, Z, Y),
        )
        ours, plain = 1e3 * np.array(race(*calls, rounds=15))
        print(
            f"{samples} samples, d = {d}, k = {k}: {ours:.2f} ms for {len(Z):,} fits, "
            f"{calls[0]().ok.mean():.0%} ok; jnp.linalg.solve {plain:.2f} ({plain / ours:.1f}×)"
        )


def cold(T: int, seeds: int) -> None:
    release.starts(T / 10**5, release.LAST, release.COLD[:2])
    release.with_jaxs_cache(T / 10**5, release.COLD[0])


def first_answer(T: int, seeds: int) -> None:
    release.first_answers(release.LAST, rounds=3 if T >= 10**5 else 1)


def many_updates(T: int, seeds: int) -> None:
    release.compiled(T / 10**5, release.LAST, list(release.RIVALS))


def cold_others(T: int, seeds: int) -> None:
    release.starts(T / 10**5, release.LAST, release.COLD[2:])


def first_release(T: int, seeds: int) -> None:
    release.compiled(T / 10**5, release.FIRST, release.COLD[:2])


def _compile_in_turn(kinds: list[str], seeds: int) -> list[float]:
    calls = (run(10**4, seeds, kind=kind, method="leap") for kind in kinds)
    return [timed(call) - timed(call) for call in calls]


def kinds(T: int, seeds: int) -> None:
    """Time what each further kind of controller adds to a cold start."""
    names = ["hint_b", "hint_a", *RIVALS]
    times = in_a_new_process(_compile_in_turn, names, seeds // 4)
    print(", ".join(f"{kind} {t:.1f} s" for kind, t in zip(names, times, strict=True)))


def warm(T: int, seeds: int) -> None:
    release.compiled(T / 10**5, release.LAST, release.SMALL)


class Plain(controllers.Learner):
    """Certainty equivalence, as a user would write it."""

    def choose(self, fit: Any, view: Any) -> controllers.Choice:
        A, B = jax.numpy.split(fit.model, [len(fit.model)], axis=1)
        found = jaxlqr.dare(A, B, view.known.Q, view.known.R)
        return controllers.Choice(found.K, fit.model, found.ok, view.time**-0.25)


def own_rule(T: int, seeds: int) -> None:
    """Time a repeated call with a user's rule, which is traced afresh, beside a built-in one."""
    plant = chain(3)
    K0 = plants.timid_gain(plant)
    pair = Plain(K0), controllers.certainty_equivalent(K0)
    dense = {"schedule": schedules.every(10)}
    cases = {
        "stepped": lambda rule: jaxlqr.simulate(plant, rule, T // 10, seeds // 16),
        "leaping": lambda rule: jaxlqr.simulate(plant, rule, 1e12, seeds // 16, method="leap"),
        "safe start": lambda rule: jaxlqr.simulate(plant, rule.replace(start="safe"), T // 10, 64),
        "every(10)": lambda rule: jaxlqr.simulate(plant, rule.replace(**dense), T // 10, 64),
        "Online": lambda rule: jaxlqr.Online(rule, plant.Q, plant.R).time,
        "sensitivity": lambda rule: jaxlqr.sensitivity(plant, rule, T // 10, 32).regret,
        "grad": lambda rule: jax.grad(jaxlqr.expected_regret)(plant, rule, T // 10, 32).A.sum(),
    }
    for name, case in cases.items():
        own, built_in = race(*(functools.partial(case, rule) for rule in pair))
        print(f"{name}: {own:.2f} s, built in {built_in:.2f} s ({own - built_in:+.2f})", flush=True)


def limit(T: int, seeds: int) -> None:
    """Time the step against hand-vectorised C, which is public data and not part of the project."""
    source, compiler = Path(__file__).parents[2] / "shared/tools/limit.c", shutil.which("gcc")
    if not (compiler and source.exists()):
        print("skipped: it needs gcc and ../shared/tools/limit.c")
        return
    with tempfile.TemporaryDirectory() as folder:
        flags = "-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math"
        subprocess.run([compiler, *flags, source, "-lm", "-o", f"{folder}/limit"], check=True)
        outputs = [subprocess.run([f"{folder}/limit"], capture_output=True) for _ in range(3)]
    best = min(float(output.stdout) for output in outputs) / len(workers.device_slots())
    ours = 1e9 * race(run(4 * T, seeds // 4))[0] / T / seeds
    print(f"{ours:.1f} ns a seed and step; C on as many cores {best:.1f} ({ours / best:.1f}×)")


def risk(T: int, seeds: int) -> None:
    plant = plants.load("boeing747")
    controller = controllers.hint_b(plants.timid_gain(plant), warmup=150)
    search = functools.partial(jaxlqr.abort_risk, plant, controller, 1e12)
    leap = functools.partial(jaxlqr.simulate, plant, controller, 1e12, 4096, method="leap")
    chance, plain = search().probability, race(leap)[0]
    print(
        f"a chance of {chance:.1g} takes {timed(search) / plain:.1f} leaping runs of {plain:.1f} s"
    )


def memory(T: int, seeds: int) -> None:
    for horizon in (T, 10 * T):
        print(f"T = {horizon:.0e}: peak {alone(run, horizon, seeds)[2]:.2f} GB")


def leaping(T: int, seeds: int) -> None:
    step, near, far = race(run(T, seeds), *(run(h, seeds, method="leap") for h in (1e6, 1e12)))
    print(
        f"leap to 1e12: {far:.2f} s, {far / step:.2f}× stepping to {T:.0e}, {far / near:.2f}× "
        "leaping to 1e6"
    )


def gradients(T: int, seeds: int) -> None:
    for method, horizon in ("step", T), ("leap", 1e12):
        forward, reverse = race(*regret_and_gradient(horizon, seeds // 4, method), rounds=2)
        print(f"{method}: a gradient costs {reverse / forward:.1f} forward runs of {forward:.2f} s")
    for horizon in (T, 4 * T):
        print(
            f"T = {horizon:.0e}, {seeds // 4} seeds: peak "
            f"{alone(gradient, horizon, seeds // 4)[2]:.2f} GB"
        )


def rivals(T: int, seeds: int) -> None:
    calls = {kind: run(T, seeds, kind=kind) for kind in ["hint_b", *RIVALS] if kind != "med"}
    times = dict(zip(calls, race(*calls.values(), rounds=1), strict=True))
    run(300, seeds, kind="med")()
    times["med"] = timed(run(T, seeds, kind="med"))
    print(", ".join(f"{kind} {t / times['hint_b']:.2f}×" for kind, t in times.items()))


def programs(T: int, seeds: int) -> None:
    """Time whole updates, each with its fit and ten steps, against cvxpy's solve alone."""
    plant = chain(3)
    model, C = np.hstack([plant.A, plant.B]), np.diag([10.0] * 3 + [1.0] * 3)
    solves = {
        "oslo": lambda: semidefinite.oslo_gain(model, C, 300 * np.eye(6), 0.5),
        "robust": lambda: semidefinite.robust_gain(model, plant.Q, plant.R, np.full(2, 0.05)),
    }
    for kind, solve in solves.items():
        rule = getattr(controllers, kind)(plants.timid_gain(plant), schedule=schedules.every(10))
        call = functools.partial(jaxlqr.simulate, plant, rule, 399, seeds // 4, times=[399])
        ours, theirs = race(call, solve)
        ours /= 20 * (seeds // 4)
        print(f"{kind}: {1e6 * ours:.0f} µs; cvxpy {1e6 * theirs:.0f} ({theirs / ours:.0f}×)")


def masked(n: int, seeds: int, horizon: float = 1e4, share: float = 0.5) -> Call:
    plant = chain(n)
    mask = np.random.default_rng(0).random((n, n)) < share
    controller = controllers.hint_entries(plants.timid_gain(plant), np.hstack([mask, ~mask]))
    return functools.partial(jaxlqr.simulate, plant, controller, horizon, seeds)


def entries(T: int, seeds: int) -> None:
    whole, part = race(run(T, seeds // 4), masked(3, seeds // 4, T))
    peak = alone(masked, 16, 512)[2]
    print(f"hint_entries: {part / whole:.2f}× hint_b; n = m = 16 peaks at {peak:.2f} GB")


def many_seeds(T: int, seeds: int) -> None:
    (few, _, _), (first, _, _), (many, _, peak) = (
        alone(run, 1000, count, summary_only=True) for count in (T, 512, 10 * T)
    )
    ratio = (many - first) / (few - first) / 10
    print(
        f"{10 * T:,} seeds in summary mode: peak {peak:.2f} GB, {ratio:.2f}× the time a seed of "
        f"{T:,}"
    )


def cores(T: int, seeds: int) -> None:
    one, every = race(run(T, seeds, threads=1), run(T, seeds), rounds=4)
    print(f"all cores: {one / every:.2f}× one thread")


def cluster(T: int, seeds: int) -> None:
    from distributed import Client, LocalCluster

    run(1000, 512)()
    local = timed(run(T, 18 * seeds))
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as nodes,
        Client(nodes) as client,
    ):
        start = timed(run(1000, 2048, client=client))
        remote = timed(run(T, 18 * seeds, client=client))
    print(
        f"Dask: {remote / local - 1:+.0%} on {local:.0f} s, after {start:.0f} s of compiling in "
        "the workers"
    )


SECTIONS = {
    f.__name__: f
    for f in (
        stepping,
        riccati,
        ridge,
        cold,
        first_answer,
        many_updates,
        cold_others,
        first_release,
        *benchmark_plants.SECTIONS,
        *benchmark_laws.SECTIONS,
        *benchmark_outputs.SECTIONS,
        *benchmark_logs.SECTIONS,
        kinds,
        warm,
        own_rule,
        limit,
        risk,
        memory,
        leaping,
        gradients,
        rivals,
        programs,
        entries,
        many_seeds,
        cores,
        cluster,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="small sizes: a check that it runs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.local_devices()}")
    for name in arguments.sections or SECTIONS:
        print(f"\n{name}", flush=True)
        SECTIONS[name](*((4000, 256) if arguments.quick else (10**5, 4096)))
