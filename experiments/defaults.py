"""How the default settings fare: `hint_b`'s aborts, each rival's growth, and its scale."""

import numpy as np
from harness import PLANTS, RIVALS, Options, launch, median, statuses

import jaxlqr
from jaxlqr import controllers, plants

SCALES = {
    "oslo": {"controller.bonus": [0.03, 0.1, 0.3, 1.0]},
    "robust": {"controller.margin": [0.1, 0.3, 1.0]},
    "med": {"controller.size": [0.1, 0.3, 1.0]},
    "arbmle": {"controller.bias": [0.01, 0.03, 0.1, 0.3]},
    "deepo": {"controller.step": [0.5, 1.0, 2.0]},
}


def aborts(options: Options) -> None:
    for name in options.pick(plants.names(), ["laplacian"]):
        plant = plants.load(name)
        controller = controllers.hint_b(plants.timid_gain(plant))
        runs = jaxlqr.simulate(plant, controller, 1e5, options.pick(4096, 256))
        print(f"{name}: {statuses(runs)}", flush=True)


def growth(options: Options) -> None:
    times = 10 ** np.arange(3, 13)
    for name in options.pick(PLANTS, PLANTS[:1]):
        plant = plants.load(name)
        for kind in options.pick([*RIVALS, "greedy", "explore_then_commit"], RIVALS[:1]):
            controller = getattr(controllers, kind)(plants.timid_gain(plant))
            seeds = 64 if kind == "med" else 256
            runs = jaxlqr.simulate(plant, controller, 1e12, seeds, times=times, method="leap")
            decades = np.diff(np.log10(median(runs.pseudo_regret)))
            print(
                f"{name} {kind}: exponent {decades[:3].mean():.2f} from 1e3 to 1e6, "
                f"{decades[3:].mean():.2f} from there to 1e12, at most {decades.max():.2f} in a "
                f"decade, {decades[-2:].mean():.2f} in the last two; {statuses(runs)}",
                flush=True,
            )


def scales(options: Options) -> None:
    """Vary each rival's own scale about its default."""
    for name in options.pick(PLANTS, []):
        plant = plants.load(name)
        for kind, sweep in SCALES.items():
            controller = getattr(controllers, kind)(plants.timid_gain(plant))
            seeds = 32 if kind == "med" else 256
            runs = jaxlqr.simulate(
                plant, controller, 1e12, seeds, times=[1e6, 1e12], method="leap", sweep=sweep
            )
            table = median(runs.pseudo_regret).to_pandas()
            print(name, kind, table.assign(lost=(runs.status != "ok").sum("seed")), flush=True)


if __name__ == "__main__":
    launch(aborts, growth, scales)
