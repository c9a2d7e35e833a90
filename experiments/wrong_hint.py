"""5. A wrong hint: what a constant bias costs, and when no hint is better."""

import numpy as np
from harness import Options, estimate, launch, mean_error, panels, statuses

import jaxlqr
from jaxlqr import controllers, hints, plants

BIASES = [0.1, 0.03, 0.01, 0.003, 0.001]


def experiment(options: Options) -> None:
    plant = plants.load("laplacian")
    K0, unit = plants.timid_gain(plant), np.eye(3) / 3**0.5
    named = {
        f"bias {b:g}": controllers.hint_b(K0, hint=hints.biased(b * unit, decay=0.25))
        for b in BIASES
    }
    named["no hint"] = controllers.certainty_equivalent(K0, exploration=0.1)
    runs = jaxlqr.simulate(plant, named, 1e15, options.pick(1024, 256), method="leap")
    ranking = jaxlqr.compare(runs).set_index(["controller", "rival"])
    for name, bias in zip(named, BIASES, strict=False):
        run, pair = runs.sel(controller=name), ("no hint", name)
        verdict = ranking.verdict[pair] if pair in ranking.index else "never ahead"
        print(
            f"{name}: regret / (T bias²) = {estimate(run.pseudo_regret[:, -1] / 1e15 / bias**2)}; "
            f"no hint is {verdict}; {statuses(run)}"
        )
    figure, (axes,) = panels(1)
    for name in named:
        late = runs.pseudo_regret.sel(controller=name, time=slice(1e3, None))
        axes.errorbar(
            late.time,
            *mean_error(late),
            label=name,
            markevery=4,
            linestyle="-" if name == "no hint" else ":",
        )
    axes.set(xscale="log", yscale="log", xlabel="step t", ylabel="mean regret", title="laplacian")
    axes.legend()
    options.save(figure, "wrong_hint")


if __name__ == "__main__":
    launch(experiment)
