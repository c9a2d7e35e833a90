"""The leap on plants of real size and with slow modes: its error, its time and its memory."""

import resource
import time

import numpy as np
from harness import Options, industrial_plants, launch, mean_error, statuses

import jaxlqr
from jaxlqr import controllers, plants


def _mixing(plant: jaxlqr.Plant) -> float:
    return 1 - np.abs(np.linalg.eigvals(plant.A + plant.B @ plants.timid_gain(plant))).max()


def _cases() -> dict[str, tuple[jaxlqr.Plant, int, int]]:
    """Return a plant, a segment's length and the seeds. Each length is near its leap's least."""
    cases = {}
    for masses, seeds in (6, 4096), (15, 1024):
        chain = plants.mass_chain(masses, damping=1.5, dt=1.0, inputs=masses // 2)
        length = int(1.15 * 400 * chain.n / 8 / _mixing(chain))
        cases[f"stationary, {chain.n} states"] = chain, length, seeds
    integrators = jaxlqr.Plant(
        np.diag([1, 1 - 1e-5, 0.999, 0.5]), [[1e-4], [3e-4], [0.01], [1]], 1, 1
    )
    return cases | {
        "coarse, 4 states with three slow": (integrators, 270_000, 2048),
        "coarse, a rod of 12": (plants.heated_rod(12, loss=0.001), 8000, 4096),
        "coarse, a chain of 30": (plants.mass_chain(15, damping=0.02), 20_000, 1024),
    }


def accuracy(options: Options) -> None:
    """The error of a model that is fitted to one leapt segment, against one that is stepped."""
    for name, (plant, length, seeds) in list(_cases().items())[: options.pick(None, 1)]:
        off = {"gain_bound": np.inf, "state_bound": np.inf, "warmup": length}
        learner, found = controllers.greedy(plants.timid_gain(plant), **off), {}
        for method in "step", "leap":
            runs = jaxlqr.simulate(
                plant, learner, length, options.pick(seeds, 32), times=[length], method=method
            )
            last = runs.isel(time=0)
            # Near a slow mode the suboptimality has no useful mean, so its geometric mean is taken.
            logs = np.log(last.suboptimality.where(np.isfinite(last.suboptimality), drop=True))
            gap = np.exp(logs.mean()) * (1 + logs - logs.mean())
            found[method] = [mean_error(v) for v in (last.model_error**2, gap, last.pseudo_regret)]
        cells = [
            f"{label} {100 * (b / a - 1):+.1f} ± {100 * np.hypot(da, db) / abs(a):.1f}%"
            for label, (a, da), (b, db) in zip(
                ("squared error", "suboptimality", "regret"), *found.values(), strict=True
            )
        ]
        print(
            f"{name}, L = {length:,}, leapt {runs.leapt.mean():.0%}:", "; ".join(cells), flush=True
        )


def industrial(options: Options) -> None:
    """64 seeds of hint_b to 1e12. The time includes compiling. The memory is the peak yet."""
    for name, plant in list(industrial_plants().items())[: options.pick(None, 1)]:
        started = time.perf_counter()
        runs = jaxlqr.simulate(
            plant, controllers.hint_b(plants.timid_gain(plant)), 1e12, 64, method="leap"
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{name}: {time.perf_counter() - started:.0f} s, {peak:.1f} GB; {statuses(runs)}",
            flush=True,
        )


def largest(options: Options) -> None:
    """A plant with n + m = 256."""
    plant, started = plants.heated_rod(options.pick(250, 12), 6, loss=0.5), time.perf_counter()
    learner = controllers.hint_b(plants.timid_gain(plant), warmup=20_000)
    runs = jaxlqr.simulate(plant, learner, 1e9, 4, times=[1e6, 1e9], method="leap")
    print(f"{time.perf_counter() - started:.0f} s; {statuses(runs)}")


if __name__ == "__main__":
    launch(accuracy, industrial, largest)
