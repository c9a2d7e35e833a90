"""1. Hints against the rivals, each tuned for every horizon. From what T on does a hint pay?"""

import numpy as np
import xarray as xr
from harness import Options, estimate, launch, mean_error, median, panels, statuses

import jaxlqr
from jaxlqr import controllers, plants

TIMES = 10 ** np.arange(2, 13)
WARMUPS = [25, 100, 400, 1600]
RADII = {"radius": [0.01, 0.03, 0.1]}
GRIDS = {
    "hint_b": {},
    "hint_a": {},
    "certainty_equivalent": {"exploration": [0.0, 0.1, 0.3, 1.0]},
    "thompson": RADII,
    "ofu": RADII,
    "laglq": RADII,
    "irlqr": {"bonus": [1.0, 10.0, 100.0]},
}


def tuned(plant: jaxlqr.Plant, kind: str, seeds: int) -> tuple[xr.Dataset, dict[str, float]]:
    """Pick the best grid point for each horizon on one noise, and measure it on another."""
    controller = getattr(controllers, kind)(plants.timid_gain(plant))
    run = {"horizon": TIMES[-1], "times": TIMES, "method": "leap"}
    grid = {f"controller.{k}": v for k, v in ({"warmup": WARMUPS} | GRIDS[kind]).items()}
    trial = jaxlqr.simulate(plant, controller, seeds=seeds // 2, seed=1, sweep=grid, **run)
    best = trial.pseudo_regret.fillna(np.inf).mean("seed").argmin(list(grid))
    choices = [tuple(grid[k][best[k].values[t]] for k in grid) for t in range(len(TIMES))]
    fresh = {}
    for choice in set(choices):
        settings = dict(zip(["warmup", *GRIDS[kind]], choice, strict=True))
        fresh[choice] = (
            settings,
            jaxlqr.simulate(plant, controller.replace(**settings), seeds=seeds, **run),
        )
    settings, last = fresh[choices[-1]]
    curve = xr.concat([fresh[c][1].pseudo_regret[:, t] for t, c in enumerate(choices)], "time")
    return last.assign(pseudo_regret=curve.T), settings


def true_means(plant: jaxlqr.Plant, kind: str, settings: dict[str, float], seeds: int) -> str:
    """Write expected regret at the last horizon: with its rare aborts, and with recovery."""
    controller = getattr(controllers, kind)(plants.timid_gain(plant), **settings)
    run = {"horizon": TIMES[-1], "seeds": seeds, "times": TIMES[-1:], "method": "leap"}
    risky, recovering = (
        jaxlqr.summarize(jaxlqr.simulate(plant, c, risk=not c.recover, **run)).iloc[0]
        for c in (controller, controller.replace(recover=True))
    )
    return (
        f"true mean {risky['mean']:.2g} ({risky.ci_low:.2g} to {risky.ci_high:.2g}), chance "
        f"{risky.risk_probability:.1g} ({risky.risk_kind}); with recovery {recovering['mean']:.3g} "
        f"± {recovering.stderr:.1g}, {recovering.trips:.2g} trips a seed"
    )


def ahead(gaps: list[xr.DataArray]) -> str:
    """Write the horizons at which every gap's mean is two standard errors above zero."""
    clear = np.all([mean > 2 * error for mean, error in map(mean_error, gaps)], axis=0)
    return " ".join(f"{t:.0e}" for t in TIMES[clear])


def experiment(options: Options) -> None:
    names, kinds = options.pick(
        (["laplacian", "boeing747", "uav"], list(GRIDS)), (["laplacian"], list(GRIDS)[:3])
    )
    figure, row = panels(len(names))
    for name, axes in zip(names, row, strict=True):
        found = {}
        for kind in kinds:
            found[kind], settings = tuned(plants.load(name), kind, options.pick(1024, 128))
            regret = found[kind].pseudo_regret
            print(
                f"{name} {kind}: {estimate(regret[:, -1])}, median {median(regret)[-1]:.3g}, "
                f"{statuses(found[kind])}, {settings}",
                flush=True,
            )
            if not options.quick:
                print(f"    {true_means(plants.load(name), kind, settings, 1024)}", flush=True)
            style = {"label": kind, "linestyle": "-" if "hint" in kind else ":"}
            axes.plot(TIMES, median(regret), **style)
        for hinted in kinds[:2]:
            gaps = [found[rival].pseudo_regret - found[hinted].pseudo_regret for rival in kinds[2:]]
            print(
                f"{name} {hinted} is ahead of every rival on most seeds at T = "
                f"{ahead([(gap > 0) - 0.5 for gap in gaps])}; in the mean at T = {ahead(gaps)}"
            )
        axes.set(xscale="log", yscale="log", xlabel="horizon T", title=name)
    row[0].set_ylabel("median regret, tuned for each T")
    row[0].legend(fontsize=8)
    options.save(figure, "rivals")


if __name__ == "__main__":
    launch(experiment)
