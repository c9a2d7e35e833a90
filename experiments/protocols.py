"""Every rival on the published protocols. Its own algorithms have their published settings."""

import dataclasses

import numpy as np
from harness import RIVALS, Options, estimate, launch, statuses

from jaxlqr import controllers, protocols
from jaxlqr.report.statistics import robust


def experiment(options: Options) -> None:
    for name in options.pick(protocols.names(), ["bartos_uav"]):
        study = protocols.load(name)
        has_reference = name in ("bartos_uav", "dean_laplacian")
        for kind in RIVALS if has_reference and not options.quick else ():
            study = (
                study if kind in study.controllers else study.add(kind, getattr(controllers, kind))
            )
        for kind, controller in list(study.controllers.items())[: options.pick(None, 1)]:
            seeds = 1024 if has_reference and kind != "med" else 64
            alone = dataclasses.replace(study, controllers={kind: controller})
            runs = alone.run(seeds=seeds, times=[study.settings["horizon"]]).isel(
                controller=0, time=0
            )
            middle = robust(runs.pseudo_regret.values, study.statistic)[0]
            print(
                f"{name} {kind}: mean {estimate(runs.pseudo_regret)}, {study.statistic} "
                f"{middle:.3g}, median peak {np.median(runs.peak_state):.2g}; {statuses(runs)}",
                flush=True,
            )


if __name__ == "__main__":
    launch(experiment)
