"""1. What rare aborts add to the mean, what recovery buys, and a ranking over random plants."""

import numpy as np
from harness import HINTED, PLANTS, RIVALS, Options, estimate, launch, statuses

import jaxlqr
from jaxlqr import controllers, plants


def aborting(options: Options) -> None:
    horizon = options.pick(1e12, 1e3)
    for name in options.pick(PLANTS, PLANTS[:1]):
        K0 = plants.timid_gain(plant := plants.load(name))
        for kind in options.pick(["hint_b", "certainty_equivalent"], ["hint_b"]):
            controller = getattr(controllers, kind)(K0)
            risk = jaxlqr.abort_risk(plant, controller, horizon)
            recovering = controller.replace(recover=True)
            runs = jaxlqr.simulate(plant, recovering, horizon, times=[horizon], method="leap")
            print(
                name, kind, risk, f"with recovery {estimate(runs.pseudo_regret[:, 0])}", flush=True
            )


def random_plants(options: Options) -> None:
    many = plants.random(3, 2, options.pick(1024, 8))
    K0, kinds = plants.timid_gain(many), options.pick(HINTED + RIVALS, HINTED[:1])
    named = {k: getattr(controllers, k)(K0, units="natural", recover=True) for k in kinds}
    runs = jaxlqr.simulate(many, named, 1e5, times=[1e5])
    regret = runs.pseudo_regret.isel(time=0).fillna(np.inf).to_pandas().T
    ranks = regret.rank(axis=1)
    table = regret.median().to_frame("median").assign(rank=ranks.mean(), error=ranks.sem())
    print(table.sort_values("rank"), statuses(runs), sep="\n")


def experiment(options: Options) -> None:
    aborting(options)
    random_plants(options)


if __name__ == "__main__":
    launch(experiment)
