"""1. Hints and `budgeted` against the rivals, each tuned for every horizon, and against the line.

All recover from a trip of the guard, so no seed pays for ever, and a plain mean is a true one.
"""

import functools

import numpy as np
import xarray as xr
from harness import HINTED, PLANTS, RIVALS, Options, estimate, launch, mean_error, median, panels

import jaxlqr
from jaxlqr import controllers, plants, theory

TIMES = 10 ** np.arange(2, 13)
SEEDS = 256
WARMUPS = [25, 100, 400]
RADII, EXPLORATIONS = {"radius": [0.01, 0.03, 0.1]}, {"exploration": [0.1, 0.3, 1.0]}
GRIDS = {
    "certainty_equivalent": EXPLORATIONS,
    "thompson": RADII,
    "ofu": RADII,
    "laglq": RADII,
    "irlqr": {"bonus": [1.0, 10.0, 100.0]},
    "oslo": {"bonus": [0.01, 0.1, 1.0]},
    "robust": EXPLORATIONS,
    "med": {"size": [0.1, 0.3, 1.0]},
    "arbmle": {"bias": [0.01, 0.1, 1.0]},
    "deepo": EXPLORATIONS,
}
PAST_THE_CYCLE = {  # of twelve styles
    "budgeted": {"color": "#009E73", "marker": ""},
    "budgeted, told T": {"color": "#000000", "marker": ""},
}


def rival(plant: jaxlqr.Plant, kind: str) -> controllers.Learner:
    cheaper = {"candidates": 16} if kind == "med" else {}
    return getattr(controllers, kind)(plants.timid_gain(plant), recover=True, **cheaper)


def best_settings(
    plant: jaxlqr.Plant,
    controller: controllers.Learner,
    values: dict[str, list],
    times: np.ndarray,
    seeds: int = SEEDS,
) -> list[dict[str, float]]:
    """Return the best grid point for each horizon, on a noise that no measurement uses."""
    grid = {f"controller.{name}": points for name, points in values.items()}
    trial = jaxlqr.simulate(
        plant, controller, times[-1], seeds, seed=1, times=times, method="leap", sweep=grid
    )
    best = trial.pseudo_regret.fillna(np.inf).mean("seed").argmin(list(grid))
    return [
        {name: points[best[f"controller.{name}"].values[t]] for name, points in values.items()}
        for t in range(len(times))
    ]


def grid_of(kind: str) -> dict[str, list]:
    return {"warmup": WARMUPS} | GRIDS.get(kind, {})


@functools.cache
def tuning(name: str, kind: str) -> list[dict[str, float]]:
    plant = plants.load(name)
    return best_settings(plant, rival(plant, kind), grid_of(kind), TIMES)


def measured(
    plant: jaxlqr.Plant,
    controller: controllers.Learner,
    settings: list[dict[str, float]],
    times: np.ndarray = TIMES,
    seeds: int = SEEDS,
) -> xr.Dataset:
    """Return the runs in which each horizon has its own settings."""
    named = {str(each): controller.replace(**each) for each in settings}
    runs = jaxlqr.simulate(plant, named, times[-1], seeds, times=times, method="leap")
    return runs.sel(controller=xr.DataArray(list(map(str, settings)), dims="time"))


def ahead(gaps: list[xr.DataArray]) -> str:
    """Write the horizons at which every gap's mean is two standard errors above zero."""
    clear = np.all([mean > 2 * error for mean, error in map(mean_error, gaps)], axis=0)
    return " ".join(f"{t:.0e}" for t in TIMES[clear])


def experiment(options: Options) -> None:
    names, rivals = options.pick((PLANTS, RIVALS), (PLANTS[:1], RIVALS[:1]))
    figure, row = panels(len(names))
    for name, axes in zip(names, row, strict=True):
        plant = plants.load(name)
        line = xr.DataArray(theory.least_regret(plant) * np.sqrt(TIMES), dims="time")
        untuned = controllers.budgeted(plants.timid_gain(plant))
        entries = {kind: (rival(plant, kind), tuning(name, kind)) for kind in HINTED + rivals}
        entries["budgeted"] = untuned, [{}] * len(TIMES)
        entries["budgeted, told T"] = untuned, [{"horizon": float(T)} for T in TIMES]
        found = {}
        for kind, (controller, settings) in entries.items():
            runs = measured(plant, controller, settings)
            regret = found[kind] = runs.pseudo_regret
            print(
                f"{name} {kind}: {estimate(regret.isel(time=-1))}, median "
                f"{median(regret)[-1]:.3g}, {runs.trips.isel(time=-1).sum():.0f} trips, "
                f"{np.sum(runs.status != 'ok'):.0f} lost, {settings[-1]}\n  over the line:",
                *(f"{a:.3g}±{b:.1g}" for a, b in zip(*mean_error(regret / line), strict=True)),
                flush=True,
            )
            style = {"linestyle": ":", "linewidth": 1} if kind in rivals else {"linewidth": 2}
            style |= PAST_THE_CYCLE.get(kind, {})
            axes.plot(TIMES, regret.mean("seed", skipna=False) / line, label=kind, **style)
        for leader in (kind for kind in found if kind not in rivals):
            others = rivals if leader not in HINTED else [*rivals, "budgeted"]
            gaps = [found[other] - found[leader] for other in others]
            print(
                f"{name} {leader} is ahead of every rival on most seeds at T = "
                f"{ahead([(gap > 0) - 0.5 for gap in gaps])}; in the mean at T = {ahead(gaps)}"
            )
        axes.axhline(1, color="0.4", linewidth=1, label="least mean without a hint")
        axes.set(xscale="log", yscale="log", xlabel="horizon T", title=name, ylim=(0.2, 30))
    row[0].set_ylabel("mean regret over c √T, tuned for each T")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right", fontsize=8)
    options.save(figure, "rivals")


def early(options: Options) -> None:
    """Find where `budgeted` takes the lead on laplacian. Rare bad starts call for many seeds."""
    plant, times = plants.load("laplacian"), TIMES[2:5]
    rivals, seeds = options.pick((RIVALS, 4096), (RIVALS[:1], 64))
    line = xr.DataArray(theory.least_regret(plant) * np.sqrt(times), dims="time")
    entries = {"budgeted": (controllers.budgeted(plants.timid_gain(plant)), [{}] * len(times))}
    for kind in rivals:
        learner = rival(plant, kind)
        entries[kind] = learner, best_settings(plant, learner, grid_of(kind), times, seeds)
    for kind, (learner, settings) in entries.items():
        regret = measured(plant, learner, settings, times, seeds).pseudo_regret
        mean, error = np.round(mean_error(regret / line), 3)
        middle = np.round(median(regret / line).values, 3)
        print(f"{kind}, over the line at {times}: {mean} ± {error}, median {middle}", flush=True)


if __name__ == "__main__":
    launch(experiment, early)
