"""15. The least regret without a hint. Does `budgeted` reach it, and does anything go below it?"""

import numpy as np
import rivals
import xarray as xr
from harness import PLANTS, RIVALS, Options, industrial_plants, launch, mean_error, statuses

import jaxlqr
from jaxlqr import controllers, plants, theory
from jaxlqr.linalg.modes import spectral_radius
from jaxlqr.plants.optimum import checked_optimum

HORIZON = 1e12


def ratio(runs: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return mean regret over the line, and its standard error."""
    return mean_error(runs.pseudo_regret / (runs.least_regret * np.sqrt(runs.time)))


def every_plant(options: Options) -> None:
    """Measure the ratio to the line, with the horizon known and without."""
    made = ["mass_chain_12", "heated_rod_12", "vehicle_string_5"]
    named = {name: plants.load(name) for name in options.pick(plants.names() + made, PLANTS[:1])}
    for name, plant in (named | options.pick(industrial_plants(), {})).items():
        seeds = options.pick(2048 if plant.n <= 5 else 512 if plant.n <= 12 else 64, 16)
        K0 = plants.timid_gain(plant)
        pair = {"told": controllers.budgeted(K0, HORIZON), "not told": controllers.budgeted(K0)}
        times = [1e8, 1e10, HORIZON]
        runs = jaxlqr.simulate(plant, pair, HORIZON, seeds, times=times, method="leap")
        means, errors = ratio(runs)
        print(
            f"{name}, {seeds} seeds: c = {theory.least_regret(plant):.4g}, "
            f"told {means[0, -1]:.3f} ± "
            f"{errors[0, -1]:.3f}, not told {means[1].round(3)} ± {errors[1, -1]:.3f}, left K0 at "
            f"{runs.leaving_time[1].median():.3g}, tripped {(runs.trips > 0).sum('seed').values}, "
            f"{statuses(runs)}",
            flush=True,
        )
        if means[1, -1] > 1.4:
            explain_a_miss(plant, K0)


def explain_a_miss(plant: jaxlqr.Plant, K0: np.ndarray) -> None:
    """Show whether √T has yet to set in: by the slowest mode, by knowing B, and in a longer run."""
    loop = plant.A + plant.B @ checked_optimum(plant).K
    print(f"  the slowest mode lasts {1 / (1 - spectral_radius(loop)):.3g} steps")
    for label, learner, T in (
        ("known_b", controllers.known_b(K0, start="safe"), HORIZON),
        ("told", controllers.budgeted(K0, 1e15), 1e15),
        ("not told", controllers.budgeted(K0), 1e15),
    ):
        runs = jaxlqr.simulate(plant, learner, T, 128, times=[T], method="leap")
        print(f"  {label}, at {T:.0e}: {ratio(runs)}, {statuses(runs)}", flush=True)


def blind_neighbours(plant: jaxlqr.Plant, radius: float, count: int) -> plants.Plants:
    """Draw plants (A − ΔK*, B + Δ), with Δ uniform in a ball."""
    K = checked_optimum(plant).K
    rng = np.random.default_rng(0)
    deltas = rng.normal(size=(count, plant.n, plant.m))
    lengths = radius * rng.random(count) ** (1 / deltas[0].size)
    deltas *= (lengths / np.linalg.norm(deltas, axis=(1, 2)))[:, None, None]
    return plants.Plants([plant.replace(A=plant.A - d @ K, B=plant.B + d) for d in deltas])


def against_the_bound(options: Options) -> None:
    """Tune on one plant, and run on its blind neighbours.

    Besides the rivals, two learners start from the optimal gain, so that exploring costs them no
    more than it must. `fixed` keeps that gain: it knows where the plants lie, so it may go below.
    """
    names, kinds, seeds = options.pick((PLANTS, RIVALS, 512), (PLANTS[:1], RIVALS[:1], 16))
    for name in names:
        plant = plants.load(name)
        K = checked_optimum(plant).K
        for T in options.pick([10**7, 10**8, 10**12], [10**8]):
            place = list(rivals.TIMES).index(T)
            named = {
                kind: rivals.rival(plant, kind).replace(**rivals.tuning(name, kind)[place])
                for kind in kinds
            }
            warmups = [int(T**0.5 * 2 ** (k / 2)) for k in options.pick(range(-8, 9), [0])]
            for kind in "greedy", "explore_then_commit":
                learner = getattr(controllers, kind)(K, recover=True)
                (best,) = rivals.best_settings(plant, learner, {"warmup": warmups}, np.array([T]))
                named[f"{kind} from K*"] = learner.replace(**best)
            named["budgeted from K*"] = controllers.budgeted(K, T)
            named["fixed"] = controllers.fixed(K)
            near = blind_neighbours(plant, T**-0.25, seeds)
            runs = jaxlqr.simulate(near, named, T, seeds, times=[T], method="leap")
            print(f"{name}, T = {T:.0e}, {statuses(runs)}")
            for kind, mean, error in zip(named, *ratio(runs.isel(time=0)), strict=True):
                below = " BELOW THE LINE" * bool(mean + 3 * error < 1)
                print(f"  {kind}: {mean:.3f} ± {error:.3f}{below}", flush=True)
        far = blind_neighbours(plant, 30 * T**-0.25, seeds)
        runs = jaxlqr.simulate(far, named["fixed"], T, seeds, times=[T], method="leap")
        print(f"  fixed, 30 times as far out: {ratio(runs)}")


def both_engines(options: Options) -> None:
    """Compare the leap with stepping, on independent noise, once exploration has stopped."""
    T, seeds = options.pick((10**6, 4096), (10**4, 16))
    for name in options.pick(PLANTS, PLANTS[:1]):
        plant = plants.load(name)
        K0 = plants.timid_gain(plant)
        pair = {"told": controllers.budgeted(K0, T), "not told": controllers.budgeted(K0)}
        step, leap = (
            jaxlqr.simulate(plant, pair, T, seeds, seed=k, times=[T // 10, T], method=method)
            for k, method in enumerate(["step", "leap"])
        )
        statistics = {
            "regret": lambda runs: runs.pseudo_regret[..., -1],
            "added": lambda runs: runs.pseudo_regret.diff("time")[..., 0],
            "suboptimality": lambda runs: runs.suboptimality[..., -1],
            "model error": lambda runs: runs.model_error[..., -1],
        }
        print(f"{name}: leapt {leap.leapt.mean('seed').values.round(2)}")
        for label, statistic in statistics.items():
            (a, a_error), (b, b_error) = mean_error(statistic(step)), mean_error(statistic(leap))
            error = np.hypot(a_error, b_error)
            print(
                f"  {label}: {(100 * (b / a - 1)).round(1)}% ± {(100 * error / a).round(1)}, or "
                f"{((b - a) / error).round(1)} standard errors",
                flush=True,
            )


if __name__ == "__main__":
    launch(every_plant, against_the_bound, both_engines)
