"""4. Appendix B's open question: is the given-estimate variant logarithmic beyond n = m = 1?"""

from harness import LATE_EPOCHS, Options, estimate, launch, mean_error, panels, statuses

import jaxlqr
from jaxlqr import controllers, plants, theory


def experiment(options: Options) -> None:
    figure, (axes,) = panels(1)
    for name in options.pick(["laplacian", "large_transient", "boeing747", "uav"], ["laplacian"]):
        plant = plants.load(name)
        controller = controllers.given_estimate(
            plants.timid_gain(plant), estimate=jaxlqr.hints.nearby(0.1)
        )
        ends = [200 * 4**i - 1 for i in range(22)]
        runs = jaxlqr.simulate(
            plant, controller, ends[-1], options.pick(4096, 256), times=ends, method="leap"
        )
        ratio = runs.pseudo_regret.diff("time") / theory.sharp_constant(plant).per_epoch
        row = jaxlqr.summarize(runs).iloc[0]
        print(
            f"{name}: exponent {row.exponent:.4f} ± {row.exponent_stderr:.4f}; late epochs over "
            f"the sharp constant {estimate(ratio.sel(time=LATE_EPOCHS).mean('time'))}; "
            f"{statuses(runs)}"
        )
        axes.errorbar(ratio.time, *mean_error(ratio), label=name)
    axes.set(
        xscale="log", xlabel="end of the epoch", ylabel="regret added, over the sharp constant"
    )
    axes.legend()
    options.save(figure, "given_estimate")


if __name__ == "__main__":
    launch(experiment)
