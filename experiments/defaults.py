"""How the default settings fare: `hint_b`'s aborts, and the growth of each rival's median."""

import numpy as np
from harness import Options, launch, median, statuses

import jaxlqr
from jaxlqr import controllers, plants

RIVALS = (
    "certainty_equivalent",
    "thompson",
    "ofu",
    "laglq",
    "irlqr",
    "explore_then_commit",
    "greedy",
)


def aborts(options: Options) -> None:
    for name in options.pick(plants.names(), ["laplacian"]):
        plant = plants.load(name)
        controller = controllers.hint_b(plants.timid_gain(plant))
        runs = jaxlqr.simulate(plant, controller, 1e5, options.pick(4096, 256))
        print(f"{name}: {statuses(runs)}", flush=True)


def growth(options: Options) -> None:
    times = 10 ** np.arange(3, 13)
    for name in options.pick(["laplacian", "boeing747", "uav"], ["laplacian"]):
        plant = plants.load(name)
        for kind in options.pick(RIVALS, RIVALS[:1]):
            controller = getattr(controllers, kind)(plants.timid_gain(plant))
            runs = jaxlqr.simulate(plant, controller, 1e12, 512, times=times, method="leap")
            decades = np.diff(np.log10(median(runs.pseudo_regret)))
            print(
                f"{name} {kind}: exponent {decades[:3].mean():.2f} from 1e3 to 1e6, "
                f"{decades[3:].mean():.2f} from there to 1e12, at most {decades.max():.2f} in a "
                f"decade, {decades[-2:].mean():.2f} in the last two; {statuses(runs)}",
                flush=True,
            )


if __name__ == "__main__":
    launch(aborts, growth)
