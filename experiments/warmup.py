"""7. The warm-up against aborts and regret on cart_pole, and the theorems' own constants."""

from harness import LATE_EPOCHS, Options, estimate, launch, median, panels, statuses

import jaxlqr
from jaxlqr import controllers, plants


def lengths(options: Options) -> None:
    plant = plants.load("cart_pole")
    controller = controllers.hint_b(plants.timid_gain(plant))
    warmups = options.pick([200 * 4**i for i in range(7)], [200, 800])
    best = jaxlqr.choose_warmup(plant, controller, options.pick(1e9, 1e4), warmups=warmups)
    print(best.curve.to_string(), f"best: {best.warmup}", sep="\n", flush=True)
    figure, (aborts, cost) = panels(2)
    curve, found = best.curve, best.curve.kind == "estimate"
    aborts.plot(curve.probability[found], label="estimated")
    aborts.plot(curve.probability[~found], "v", label="at most")
    aborts.set(
        xscale="log",
        yscale="log",
        xlabel="warm-up τ₁",
        ylabel="chance of an abort",
        title="cart_pole",
    )
    aborts.legend()
    cost.plot(curve.regret, label="expected")
    cost.plot(curve.without_aborts, "--", label="of the seeds that never abort")
    cost.set(xscale="log", yscale="log", xlabel="warm-up τ₁", ylabel="regret at T = 1e9")
    cost.legend()
    options.save(figure, "warmup")


def recovery(options: Options) -> None:
    for name in options.pick(["inverted_pendulum", "cart_pole", "aircraft_pitch"], []):
        other = plants.load(name)
        recovering = controllers.hint_b(plants.timid_gain(other), recover=True)
        times = [1e9, *LATE_EPOCHS[4:]]
        runs = jaxlqr.simulate(other, recovering, 1e15, 256, 0, times, "leap")
        plain = jaxlqr.simulate(
            other, recovering.replace(recover=False), 1e9, 256, 0, [1e9], "leap"
        )
        late = runs.pseudo_regret[runs.status == "ok", 1:].diff("time").mean("time")
        print(
            f"{name}, with recovery: {estimate(runs.pseudo_regret[:, 0])} at T = 1e9, median "
            f"{median(runs.pseudo_regret)[0]:.3g}; a late epoch adds {estimate(late)}, computed "
            f"{jaxlqr.theory.sharp_constant(other).per_epoch:.4g}; {estimate(runs.trips)} trips, "
            f"{statuses(runs)}; without, {estimate(plain.pseudo_regret[:, 0])}, {statuses(plain)}",
            flush=True,
        )


def theorems(options: Options) -> None:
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


def experiment(options: Options) -> None:
    for part in lengths, recovery, theorems:
        part(options)


if __name__ == "__main__":
    launch(experiment)
