"""Every rival on the published protocols. Its own algorithms have their published settings."""

import dataclasses

import numpy as np
import xarray as xr
from harness import RIVALS, Options, estimate, launch, median, statuses

from jaxlqr import controllers, protocols
from jaxlqr.report.statistics import ordered, robust
from jaxlqr.study.study import Study


def _last_step(study: Study, kind: str, seeds: int) -> xr.Dataset:
    """Run one of a study's controllers, or add one of that kind."""
    if kind not in study.controllers:
        study = study.add(kind, getattr(controllers, kind))
    alone = dataclasses.replace(study, controllers={kind: study.controllers[kind]})
    return alone.run(seeds=seeds, times=[study.settings["horizon"]]).isel(controller=0, time=0)


def means(options: Options) -> None:
    for name in options.pick(["bartos_uav", "dean_laplacian"], ["bartos_uav"]):
        for kind in options.pick(RIVALS, RIVALS[:1]):
            runs = _last_step(protocols.load(name), kind, 64 if kind == "med" else 1024)
            regret = runs.pseudo_regret
            middle = median(regret).item()
            wild = regret > 10 * middle
            print(
                f"{name} {kind}: mean {estimate(regret)}, median {middle:.4g}; {int(wild.sum())} "
                f"seeds over ten times that, without which {estimate(regret[~wild])}; "
                f"{statuses(runs)}",
                flush=True,
            )


def aircraft(options: Options) -> None:
    """The authors saved the realised regret of 40 trials, so see how far such a median moves."""
    study = protocols.load("bartos_aircraft")
    trials = study.settings["seeds"]
    for kind in options.pick(study.controllers, []):
        runs = _last_step(study, kind, 100 * trials)
        medians = np.median(ordered(runs.regret.values.reshape(trials, -1)), axis=0)
        low, high = np.quantile(medians, [0.05, 0.95])
        print(
            f"bartos_aircraft {kind}: median regret {median(runs.regret).item():.0f}; 90% of the "
            f"medians of {trials} seeds lie from {low:.0f} to {high:.0f}; {statuses(runs)}",
            flush=True,
        )


def linquax(options: Options) -> None:
    names = [name for name in protocols.names() if name.startswith("linquax")]
    for name in options.pick(names, []):
        study = protocols.load(name)
        for kind in *study.controllers, "greedy":
            runs = _last_step(study, kind, study.settings["seeds"])
            iqm, low, high = robust(runs.pseudo_regret.values, "iqm")
            print(
                f"{name} {kind}: iqm {iqm:.4g} ({low:.3g} to {high:.3g}); {statuses(runs)}",
                flush=True,
            )


if __name__ == "__main__":
    launch(means, aircraft, linquax)
