"""2. Is it log T or log² T? Under log² T, each epoch would add more than the one before."""

import numpy as np
import xarray as xr
from harness import LATE_EPOCHS, Options, estimate, launch, mean_error, panels, statuses

import jaxlqr
from jaxlqr import controllers, plants, theory


def experiment(options: Options) -> None:
    plant = plants.load("laplacian")
    K0, ends = plants.timid_gain(plant), 200 * 4 ** np.arange(22) - 1
    figure, (axes,) = panels(1)
    for kind in "hint_b", "hint_a":
        runs = jaxlqr.simulate(
            plant,
            getattr(controllers, kind)(K0),
            1e15,
            options.pick(16384, 256),
            times=[*ends, 1e15],
            method="leap",
        )
        added = runs.pseudo_regret.sel(time=ends).diff("time")
        late = added.sel(time=LATE_EPOCHS)
        log_time = xr.DataArray(np.log(LATE_EPOCHS) - np.log(LATE_EPOCHS).mean(), dims="time")
        # Regret c·log T + d·log² T adds (c + 2d·log T) log 4 an epoch.
        d = (late * log_time).sum("time") / (log_time**2).sum() / (2 * np.log(4))
        sharp, constants = (
            theory.sharp_constant(plant, kind),
            theory.constants(plant, K0, 1e15, kind),
        )
        print(
            f"{kind}: an epoch adds {estimate(late.mean('time'))}, predicted {sharp.per_epoch:.1f} "
            f"(c = {sharp.c:.1f}); epochs from {late.mean('seed').min():.1f} to "
            f"{late.mean('seed').max():.1f}; log² coefficient {estimate(d)}; regret "
            f"{estimate(runs.pseudo_regret[:, -1])}; bound {theory.regret_bound(constants):.2g} "
            f"with τ₁ = {constants.tau1:.2g}; {statuses(runs)}"
        )
        drawn = axes.errorbar(added.time, *mean_error(added), label=kind)
        axes.axhline(
            sharp.per_epoch, color=drawn[0].get_color(), linestyle="--", marker="", linewidth=1
        )
    axes.set(
        xscale="log",
        xlabel="end of the epoch",
        ylabel="regret added by the epoch",
        ylim=(0, None),
        title="laplacian; dashed: the sharp constant",
    )
    axes.legend()
    options.save(figure, "slope")


if __name__ == "__main__":
    launch(experiment)
