"""What learning without a model costs, against the least regret. And lspi beside its authors'."""

import numpy as np
from harness import PLANTS, Options, estimate, launch, median, panels, statuses

import jaxlqr
from jaxlqr import controllers, plants, theory


def against_the_least(options: Options) -> None:
    figure, axes = panels(len(PLANTS))
    stepped, leapt, seeds = options.pick((1e6, 1e12, 64), (1e4, 1e6, 4))
    for name, axis in zip(options.pick(PLANTS, PLANTS[:1]), axes, strict=False):
        plant = plants.load(name)
        K0 = plants.timid_gain(plant)
        least = float(theory.least_regret(plant))
        for kind in ("budgeted", "self_tuning", "gpc", "lspi", "policy_gradient"):
            learner = getattr(controllers, kind)(K0)
            leaps = kind in ("budgeted", "policy_gradient")
            times = 10 ** np.arange(3, np.log10(leapt if leaps else stepped) + 0.1, 0.5).round(1)
            method = "leap" if leaps else "step"
            runs = jaxlqr.simulate(plant, learner, times[-1], seeds, 0, times.round(), method)
            ratio = runs.pseudo_regret / (least * np.sqrt(runs.time))
            shown = (
                f"{t:.0e}: {estimate(ratio.sel(time=t))}, median {median(ratio.sel(time=t)):.3g}"
                for t in (10**4, 10**6, 10**9, 10**12)
                if t in runs.time
            )
            middle = median(runs.pseudo_regret).values
            slope = np.log10(middle[-1] / middle[-3])
            print(f"{name}, {kind}: {'; '.join(shown)}; exponent {slope:.2f}; {statuses(runs)}")
            axis.loglog(runs.time, median(ratio), label=kind)
        axis.set(title=name, xlabel="T", ylabel="median regret over the least")
    axes[0].legend()
    options.save(figure, "model_free")


def authors_lspi(options: Options) -> None:
    """Krauth, Tu and Recht's plots show a median near 12,000, from one warm-up for all trials."""
    plant = plants.load("laplacian")
    K0 = jaxlqr.dare(plant.A, plant.B, 1e-3, 1).K
    learner = controllers.lspi(K0, warmup=1, free_warmup=2000)
    named = {f"{rounds} rounds": learner.replace(rounds=rounds) for rounds in (3, 6)}
    runs = jaxlqr.simulate(plant, named, 1e4, options.pick(1024, 4), times=[1e4])
    for name in named:
        own = runs.sel(controller=name)
        regret = own.regret[:, -1].fillna(np.inf).values
        quantiles = np.quantile(regret, [0.1, 0.25, 0.5, 0.75, 0.9], method="lower").round()
        print(
            f"{name}: deciles and quartiles {quantiles}; {np.mean(regret < 12_000):.0%} below "
            f"12,000; {statuses(own)}"
        )


if __name__ == "__main__":
    launch(against_the_least, authors_lspi)
