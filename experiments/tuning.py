"""Three uses of `tune` on laplacian: exploration, the warm-up's gain, and the worst bias."""

from typing import Any

import numpy as np
import optax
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
    run = options.pick({"seeds": 256, "steps": 40}, {"seeds": 32, "steps": 3})

    rival = controllers.certainty_equivalent(K0, warmup=30)
    found = jaxlqr.tune(plant, rival, "exploration", 10**5, **run)
    report("the best exploration scale", found)
    grid = {"controller.exploration": [found.controller.exploration, *np.geomspace(0.02, 1, 18)]}
    regrets = jaxlqr.simulate(
        plant, rival, 10**5, 4 * run["seeds"], seed=1, times=[10**5], sweep=grid
    ).pseudo_regret.values[..., 0]
    best = 1 + regrets[1:].mean(1).argmin()
    gap = regrets[0] - regrets[best]
    print(
        f"the grid's best is {grid['controller.exploration'][best]:.3f}; tuned minus that: "
        f"{gap.mean():.1f} ± {gap.std() / len(gap) ** 0.5:.1f}"
    )
    if options.quick:
        return
    report(
        "the best K0",
        jaxlqr.tune(
            plant,
            controllers.hint_b(K0),
            "K0",
            10**4,
            **run,
            optimizer=optax.adam(optax.cosine_decay_schedule(1.0, 40)),
        ),
    )
    biased = controllers.hint_b(K0, hint=hints.biased(np.full((3, 3), 0.01), decay=0.25))
    report(
        "the worst bias of norm 0.1",
        jaxlqr.tune(plant, biased, "bias", 10**4, **run, maximize=True, max_norm=0.1),
    )


if __name__ == "__main__":
    launch(experiment)
