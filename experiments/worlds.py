"""Whether a hint's advantage survives a limit, a nonlinear plant, and drift."""

import numpy as np
import xarray as xr
from harness import Options, launch, panels

import jaxlqr
from jaxlqr import controllers, plants

ENDS = 200 * 4 ** np.arange(3, 7) - 1  # of epochs. The last is 819,199.


def both(plant: object, **options: object) -> dict[str, controllers.Learner]:
    K0 = plants.timid_gain(plant)
    return {
        "hint": controllers.hint_b(K0, **options),
        "no hint": controllers.certainty_equivalent(K0, **options),
    }


def last_epochs(runs: xr.Dataset) -> str:
    """Write what each of the last three epochs adds. Under log T they add the same."""
    added = runs.pseudo_regret.diff("time").median("seed", skipna=False).values
    return ", ".join(f"{value:.3g}" for value in added)


def limits(options: Options) -> None:
    plant, times = plants.load("laplacian"), options.pick(ENDS, ENDS[:2] // 16)
    values = options.pick([np.inf, 3.0, 2.0, 1.0, 0.7, 0.5, 0.35], [2.0])
    limited, sweep = plants.saturating(plant, 1.0), {"plant.limit": values}
    runs = jaxlqr.simulate(limited, both(plant), times[-1], 64, times=times, sweep=sweep)
    for limit in values:
        for name in runs.controller.values:
            cell = runs.sel({"plant.limit": limit, "controller": name})
            print(
                f"limit {limit}, {name}: at the limit {cell.at_limit.mean():.1%}, not ok "
                f"{(cell.status != 'ok').mean():.0%}, median "
                f"{cell.pseudo_regret[:, -1].median():.3g}, epochs add {last_epochs(cell)}"
            )


def nonlinear(options: Options) -> None:
    times = options.pick(ENDS, ENDS[:2] // 16)
    cases = {
        plants.nonlinear_tanks: [0.002, 0.02, 0.05, 0.1, 0.2],
        plants.nonlinear_cart_pole: [0.0003, 0.003, 0.006, 0.01, 0.02],
    }
    for make, sigmas in list(cases.items())[: options.pick(None, 1)]:
        for sigma in sigmas[: options.pick(None, 1)]:
            plant = make(sigma=sigma)
            learner = controllers.hint_b(plants.timid_gain(plant), start="safe")
            runs = jaxlqr.simulate(plant, learner, times[-1], 32, times=times)
            runs["pseudo_regret"] /= runs.optimal_cost
            kept = runs.isel(seed=(runs.status == "ok").values)
            print(
                f"{make.__name__}, σ = {sigma}: lost {(runs.status != 'ok').mean():.0%}, "
                f"reference lost {runs.reference_lost.mean():.0%}, peak "
                f"{kept.peak_state.median() * sigma:.2g}, epochs add {last_epochs(kept)} J*",
                flush=True,
            )


def drift(options: Options) -> None:
    """The pole swings by 0.2 about 0.7, at up to δ a step. Regret is taken over whole swings."""
    rates = options.pick([1e-4, 3e-5, 1e-5, 3e-6], [1e-4, 3e-5])
    memories = options.pick([400 * 2**k for k in range(8)], [400])
    start, end = options.pick((100_000, 520_000), (2000, 4000))
    best: dict[str, list[float]] = {"hint": [], "no hint": []}
    for rate in rates:
        plant = plants.varying(
            lambda t, d=rate: jaxlqr.Plant(0.7 + 0.2 * np.sin(5 * d * t), 1, 1, 1)
        )
        shared = {"recover": True, "memory": memories[0]}
        named = {"hint": controllers.known_b(-0.5, **shared)}
        for size in options.pick([0.0, 0.015, 0.03, 0.05, 0.08], [0.2]):
            named[f"{size}"] = controllers.certainty_equivalent(
                -0.5, exploration=size, decay=0, **shared
            )
        sweep = {"controller.memory": memories}
        runs = jaxlqr.simulate(plant, named, end, 8, times=[start, end], sweep=sweep, chunk_size=8)
        per_step = runs.pseudo_regret.diff("time").mean(["seed", "time"]).values / (end - start)
        for name, table in ("hint", per_step[:1]), ("no hint", per_step[1:]):
            best[name].append(table.min())
            row, column = np.unravel_index(table.argmin(), table.shape)
            print(
                f"δ = {rate:g}, {name}: {table.min():.3g} a step, at memory {memories[column]} "
                f"(row {row})",
                flush=True,
            )
    figure, (axes,) = panels(1)
    for name, values in best.items():
        # At the fastest drift a learner with no hint does best not to adapt, so it is left out.
        slope = np.polyfit(np.log(rates[-3:]), np.log(values[-3:]), 1)[0]
        print(f"{name}: δ^{slope:.2f}")
        axes.loglog(rates, values, label=f"{name}: slope {slope:.2f}")
    axes.set(xlabel="drift δ in a step", ylabel="regret in a step, at the best memory")
    axes.legend()
    options.save(figure, "drift")


if __name__ == "__main__":
    launch(limits, nonlinear, drift)
