"""1. Hints against the rivals, each tuned for every horizon. From what T on does a hint pay?

All recover from a trip of the guard, so no seed pays for ever, and a plain mean is a true one.
"""

import numpy as np
import xarray as xr
from harness import HINTED, PLANTS, RIVALS, Options, estimate, launch, mean_error, median, panels

import jaxlqr
from jaxlqr import controllers, plants

TIMES = 10 ** np.arange(2, 13)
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


def tuned(plant: jaxlqr.Plant, kind: str, seeds: int) -> tuple[xr.Dataset, dict[str, float]]:
    """Pick the best grid point for each horizon on one noise, and measure it on another."""
    cheaper = {"candidates": 16} if kind == "med" else {}
    controller = getattr(controllers, kind)(plants.timid_gain(plant), recover=True, **cheaper)
    run = {"horizon": TIMES[-1], "seeds": seeds, "times": TIMES, "method": "leap"}
    values = {"warmup": WARMUPS} | GRIDS.get(kind, {})
    grid = {f"controller.{name}": points for name, points in values.items()}
    trial = jaxlqr.simulate(plant, controller, seed=1, sweep=grid, **run)
    best = trial.pseudo_regret.fillna(np.inf).mean("seed").argmin(list(grid))
    choices = [tuple(grid[k][best[k].values[t]] for k in grid) for t in range(len(TIMES))]
    settings = {choice: dict(zip(values, choice, strict=True)) for choice in choices}
    named = {str(choice): controller.replace(**each) for choice, each in settings.items()}
    fresh = jaxlqr.simulate(plant, named, **run)
    chosen = xr.DataArray(list(map(str, choices)), dims="time")
    return fresh.sel(controller=chosen), settings[choices[-1]]


def ahead(gaps: list[xr.DataArray]) -> str:
    """Write the horizons at which every gap's mean is two standard errors above zero."""
    clear = np.all([mean > 2 * error for mean, error in map(mean_error, gaps)], axis=0)
    return " ".join(f"{t:.0e}" for t in TIMES[clear])


def experiment(options: Options) -> None:
    names, rivals = options.pick((PLANTS, RIVALS), (PLANTS[:1], RIVALS[:1]))
    figure, row = panels(len(names))
    for name, axes in zip(names, row, strict=True):
        found = {}
        for kind in HINTED + rivals:
            runs, settings = tuned(plants.load(name), kind, 256)
            regret = found[kind] = runs.pseudo_regret
            print(
                f"{name} {kind}: {estimate(regret.isel(time=-1))}, median "
                f"{median(regret)[-1]:.3g}, {runs.trips.isel(time=-1).sum():.0f} trips, "
                f"{np.sum(runs.status != 'ok'):.0f} lost, {settings}",
                flush=True,
            )
            axes.plot(TIMES, median(regret), linestyle="-" if kind in HINTED else ":", label=kind)
        for hinted in HINTED:
            gaps = [found[rival] - found[hinted] for rival in rivals]
            print(
                f"{name} {hinted} is ahead of every rival on most seeds at T = "
                f"{ahead([(gap > 0) - 0.5 for gap in gaps])}; in the mean at T = {ahead(gaps)}"
            )
        axes.set(xscale="log", yscale="log", xlabel="horizon T", title=name)
    row[0].set_ylabel("median regret, tuned for each T")
    row[0].legend(fontsize=7.5)
    options.save(figure, "rivals")


if __name__ == "__main__":
    launch(experiment)
