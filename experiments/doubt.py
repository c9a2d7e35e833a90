"""What a wrong hint costs against its bias, when the learner doubts it."""

import numpy as np
import xarray as xr
from harness import Options, launch, panels

import jaxlqr
from jaxlqr import controllers, hints

PLANT = jaxlqr.plants.load("laplacian")
K0 = jaxlqr.plants.timid_gain(PLANT)
ENDS = 200 * 4 ** np.arange(8, 17) - 1  # of epochs. The last is 8.6e11.
TABLED = [0, 0.003, 0.01, 0.03, 0.1, 0.3, 1]


def regret(doubt: float | None, biases: list[float], seeds: int) -> xr.DataArray:
    """Return mean regret by bias and time, for the hint B + βI/√3."""
    learner = controllers.hint_b(K0, doubt=doubt, hint=hints.biased(np.zeros((3, 3))))
    sweep = {"controller.hint.bias": [bias * np.eye(3) / 3**0.5 for bias in biases]}
    runs = jaxlqr.simulate(PLANT, learner, ENDS[-1], seeds, times=ENDS, method="leap", sweep=sweep)
    return runs.pseudo_regret.mean("seed", skipna=False)


def exponent(values: np.ndarray) -> float:
    return np.polyfit(np.log(ENDS[-len(values) :]), np.log(values), 1)[0]


def experiment(options: Options) -> None:
    biases = options.pick(sorted({*TABLED, *np.geomspace(1e-3, 1, 19).round(6)}), [0, 0.3])
    figure, (axes,) = panels(1)
    for doubt in options.pick([None, 0.0, 0.25, 0.375, 0.5], [0.25]):
        mean = regret(doubt, biases, options.pick(128, 16)).values
        row = [f"{mean[biases.index(bias), -1]:.1e}" for bias in TABLED if bias in biases]
        right, worst = exponent(np.diff(mean[0])[-5:]), exponent(mean.max(0)[-5:])
        print(f"doubt {doubt}:", *row, f"; exponents {right:.2f} and {worst:.2f}", flush=True)
        label = "trusted" if doubt is None else f"doubt = {doubt:g}"
        axes.loglog(biases[1:], mean[1:, -1], label=label)
    axes.set(xlabel="the hint's bias, ‖error‖", ylabel="mean regret at T = 8.6·10¹¹")
    axes.legend()
    options.save(figure, "doubt")


if __name__ == "__main__":
    launch(experiment)
