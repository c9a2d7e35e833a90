"""Three uses of `tune` on laplacian: exploration, the warm-up's gain, and the worst bias."""

from typing import Any

import numpy as np
from harness import Options, launch

import jaxlqr
from jaxlqr import controllers, hints, plants


def report(title: str, found: Any) -> None:
    print(title, *(np.round(value, 3) for value in found.values.values()), sep="\n")
    print(
        "before {:.1f} ± {:.1f}, after {:.1f} ± {:.1f}, change {:.1f} ± {:.1f}".format(
            *found.before, *found.after, *found.change
        ),
        flush=True,
    )


def experiment(options: Options) -> None:
    plant = plants.load("laplacian")
    K0 = plants.timid_gain(plant)
    run = options.pick({"seeds": 256, "steps": 60}, {"seeds": 32, "steps": 3})

    # Exploration pays on this plant only over long horizons; short ones tune it to zero.
    rival, far = controllers.certainty_equivalent(K0), {"horizon": 10**12, "method": "leap"}
    found = jaxlqr.tune(plant, rival, "exploration", **far, **run)
    report("the best exploration scale", found)
    grid = {"controller.exploration": [found.controller.exploration, *np.geomspace(0.05, 1, 18)]}
    regrets = jaxlqr.simulate(
        plant, rival, **far, seeds=4 * run["seeds"], seed=1, times=[10**12], sweep=grid
    ).pseudo_regret.values[..., 0]
    best = 1 + regrets[1:].mean(1).argmin()
    gap = regrets[0] - regrets[best]
    print(
        f"the grid's best is {grid['controller.exploration'][best]:.3f}; tuned minus that: "
        f"{gap.mean():.1f} ± {gap.std() / len(gap) ** 0.5:.1f}"
    )
    if options.quick:
        return
    report("the best K0", jaxlqr.tune(plant, controllers.hint_b(K0), "K0", 10**4, **run))
    biased = controllers.hint_b(K0, hint=hints.biased(np.full((3, 3), 0.01), decay=0.25))
    report(
        "the worst bias of norm 0.1",
        jaxlqr.tune(plant, biased, "bias", 10**4, **run, maximize=True, max_norm=0.1),
    )


if __name__ == "__main__":
    launch(experiment)
