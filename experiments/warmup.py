"""7. The warm-up against aborts and regret on cart_pole, and the theorems' own constants."""

from harness import Options, estimate, launch, mean_error, median, panels, statuses

import jaxlqr
from jaxlqr import controllers, plants


def experiment(options: Options) -> None:
    plant, key = plants.load("cart_pole"), "controller.warmup"
    warmups = options.pick([200 * 4**i for i in range(8)], [200, 204_800])
    controller = controllers.hint_b(plants.timid_gain(plant))
    runs = jaxlqr.simulate(
        plant,
        controller,
        1e9,
        options.pick(1024, 32),
        times=[1e9],
        method="leap",
        sweep={key: warmups},
    )
    for warmup in warmups:
        run = runs.sel({key: warmup})
        print(
            f"τ₁ = {warmup}: mean {estimate(run.pseudo_regret[:, 0])}, median "
            f"{median(run.pseudo_regret)[0]:.3g}; {statuses(run)}",
            flush=True,
        )
    figure, (aborts, cost) = panels(2)
    aborts.errorbar(warmups, *mean_error(runs.status == "aborted"))
    aborts.set(
        xscale="log", xlabel="warm-up τ₁", ylabel="share of seeds that abort", title="cart_pole"
    )
    cost.errorbar(warmups, *mean_error(runs.pseudo_regret[..., 0]), label="mean")
    cost.plot(warmups, median(runs.pseudo_regret[..., 0]), "--", label="median")
    cost.set(xscale="log", yscale="log", xlabel="warm-up τ₁", ylabel="regret at T = 1e9")
    cost.legend()
    options.save(figure, "warmup")

    for algorithm in options.pick(["hint_b", "hint_a"], ["hint_b"]):
        found = jaxlqr.audit(
            jaxlqr.Plant(0.9, 1, 1, 1),
            -0.3,
            algorithm,
            seeds=options.pick(4096, 256),
            C0=2,
            epsilon0=0.1,
        )
        print(
            f"{algorithm}, τ₁ = {found.constants.tau1:.3g}",
            *found.notes,
            found.claims.to_string(),
            sep="\n",
        )


if __name__ == "__main__":
    launch(experiment)
