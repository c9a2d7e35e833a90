"""The README's figure."""

from harness import Options, launch

import jaxlqr
from jaxlqr import controllers, plants


def experiment(options: Options) -> None:
    plant = plants.load("laplacian")
    K0 = plants.timid_gain(plant)
    named = {
        "B hint": controllers.hint_b(K0),
        "A hint": controllers.hint_a(K0),
        "no hint": controllers.certainty_equivalent(K0),
        "no hint, budgeted": controllers.budgeted(K0),
    }
    runs = jaxlqr.simulate(
        plant, named, 1e12, options.pick(4096, 256), method="leap", risk=not options.quick
    )
    print(jaxlqr.summarize(runs)[["mean", "stderr", "exponent", "exponent_stderr", "ok"]])
    print(
        runs[[name for name in runs if name.startswith("risk")]].isel(
            time=-1, missing_dims="ignore"
        )
    )
    options.save(jaxlqr.plot(runs), "headline")


if __name__ == "__main__":
    launch(experiment)
