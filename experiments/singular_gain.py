"""6. Algorithm 2 as K*K*ᵀ nears singularity: A = diag(1.01, 1.01, a), so that μ* ≈ 0.83 a²."""

import numpy as np
from harness import Options, estimate, launch, mean_error, panels, statuses

import jaxlqr
from jaxlqr import controllers, plants

POLES = [1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001]
MU = 0.1


def experiment(options: Options) -> None:
    figure, (epochs, cost) = panels(2)
    mus, n_s, regrets = [], [], {"hint_a": [], "hint_b": []}
    for pole in POLES:
        plant = plants.load("laplacian").replace(A=np.diag([1.01, 1.01, pole]))
        K0, K = (
            plants.timid_gain(plant),
            np.asarray(jaxlqr.dare(plant.A, plant.B, plant.Q, plant.R).K),
        )
        named = {"hint_a": controllers.hint_a(K0, mu=MU), "hint_b": controllers.hint_b(K0)}
        runs = jaxlqr.simulate(
            plant, named, 1e15, options.pick(1024, 256), times=[1e15], method="leap"
        )
        final, mirror = runs.pseudo_regret[..., 0], runs.sel(controller="hint_a")
        mus.append(np.linalg.eigvalsh(K @ K.T)[0])
        n_s.append(mean_error(mirror.n_s))
        for name, found in regrets.items():
            found.append(mean_error(final.sel(controller=name)))
        print(
            f"μ* = {mus[-1]:.2g}: n_s from {mirror.n_s.min().item()} to "
            f"{mirror.n_s.max().item()}, mean {estimate(mirror.n_s)}; hint_a "
            f"{estimate(final[0])}; hint_b {estimate(final[1])}; {statuses(runs)}"
        )
    low = np.maximum(1, np.log2(MU / np.array(mus)))
    epochs.fill_between(mus, low, low + 2, color="grey", alpha=0.25, label="the paper's range")
    epochs.errorbar(mus, *np.transpose(n_s), label="mean")
    epochs.set(xscale="log", xlabel="μ*", ylabel="n_s")
    for name, found in regrets.items():
        cost.errorbar(mus, *np.transpose(found), label=name)
    cost.set(xscale="log", yscale="log", xlabel="μ*", ylabel="mean regret at T = 1e15")
    epochs.legend()
    cost.legend()
    options.save(figure, "singular_gain")


if __name__ == "__main__":
    launch(experiment)
