"""The error of float32, against float64 on the same noise."""

import numpy as np
from harness import Options, launch

import jaxlqr
from jaxlqr import controllers, plants


def experiment(options: Options) -> None:
    cases = [("step", 1e5, 256), ("step", 1e7, 32), ("leap", 1e7, 256)]
    for name in options.pick(["laplacian", "boeing747", "uav"], ["laplacian"]):
        plant = plants.load(name)
        controller = controllers.hint_b(plants.timid_gain(plant))
        for method, horizon, seeds in options.pick(cases, cases[:1]):
            exact, short = (
                jaxlqr.simulate(
                    plant, controller, horizon, seeds, times=[horizon], method=method, precision=p
                ).isel(time=0)
                for p in ("float64", "float32")
            )
            error = (short.pseudo_regret - exact.pseudo_regret) / exact.pseudo_regret.mean()
            plain = (short.regret - exact.regret) / exact.regret.std()
            print(
                f"{name}, {method} to {horizon:.0e}: mean pseudo-regret "
                f"{error.values.mean():+.0e}, worst seed {np.abs(error.values).max():.0e}; regret, "
                f"in standard deviations, {np.abs(plain.values).max():.0e}; "
                f"{(short.status != exact.status).sum().item()} seeds change status",
                flush=True,
            )


if __name__ == "__main__":
    launch(experiment)
