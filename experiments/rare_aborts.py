"""`abort_risk` against a million plain seeds, and how often its interval covers their answer."""

import numpy as np
import scipy.stats
from harness import Options, launch

import jaxlqr
from jaxlqr import controllers

PLANT, K0, HORIZON = jaxlqr.Plant(1.0, 0.3, 1, 1), -0.5, 3000
CASES = {
    "certainty_equivalent, p near 1e-3": controllers.certainty_equivalent(K0, warmup=120),
    "certainty_equivalent, p near 1e-5": controllers.certainty_equivalent(K0, warmup=200),
    "hint_b, p near 1e-3": controllers.hint_b(K0, warmup=11),
    "hint_b, p near 1e-5": controllers.hint_b(K0, warmup=18),
}


def experiment(options: Options) -> None:
    seeds = options.pick(10**6, 10**4)
    for name, controller in list(CASES.items())[: options.pick(None, 1)]:
        runs = jaxlqr.simulate(
            PLANT, controller, HORIZON, seeds, times=[HORIZON], summary_only=True
        )
        count = runs.status_count.sel(status="aborted").item()
        repeats = options.pick(20, 1) if count > 100 or options.quick else 1
        risks = [jaxlqr.abort_risk(PLANT, controller, HORIZON, seed=k) for k in range(repeats)]
        low, high = np.transpose([risk.probability_interval for risk in risks])
        seen = scipy.stats.binomtest(count, seeds).proportion_ci()
        covered = np.sum((low <= count / seeds) & (count / seeds <= high))
        print(
            f"{name}: {count} of {seeds:,} plain seeds ({seen.low:.2g} to {seen.high:.2g}); the "
            f"search gives {risks[0].probability:.2g} ({low[0]:.2g} to {high[0]:.2g}), and its "
            f"interval covers their share {covered} of {repeats} times",
            flush=True,
        )


def leap_in_the_tail(options: Options) -> None:
    """cart_pole's risk after a long warm-up, from leapt and from stepped data."""
    plant = jaxlqr.plants.load("cart_pole")
    controller = controllers.hint_b(
        jaxlqr.plants.timid_gain(plant), warmup=options.pick(204_800, 200)
    )
    for method in "leap", "step":
        risk = jaxlqr.abort_risk(plant, controller, 1e9, method=method)
        print(
            "{}: {:.2g} ({:.2g} to {:.2g})".format(
                method, risk.probability, *risk.probability_interval
            ),
            flush=True,
        )


if __name__ == "__main__":
    launch(experiment, leap_in_the_tail)
