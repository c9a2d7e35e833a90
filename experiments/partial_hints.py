"""8. Partial hints: the fewest entries, a basis that is wrong, a sensor's rate, and an old log."""

import numpy as np
from harness import LATE_EPOCHS, Options, estimate, launch, mean_error, panels, statuses

import jaxlqr
from jaxlqr import controllers, hints, plants, theory
from jaxlqr.theory.sharp import Expansion

PLANT = plants.load("laplacian")
K0 = plants.timid_gain(PLANT)
EYE, ALL = np.eye(3, dtype=bool), np.ones((3, 3), bool)


def late(plant: jaxlqr.Plant, controller: controllers.Controller, seeds: int) -> str:
    runs = jaxlqr.simulate(
        plant, controller, LATE_EPOCHS[-1], seeds, times=LATE_EPOCHS, method="leap"
    )
    added = runs.pseudo_regret.diff("time")
    growth = added[:, -1].mean() / added[:, 0].mean()
    return f"{estimate(added.mean('time'))} (last over first {growth:.3g}; {statuses(runs)})"


def masks(options: Options) -> None:
    known = {
        "B": (~ALL, ALL),
        "A": (ALL, ~ALL),
        "B's diagonal, and A off its diagonal": (~EYE, EYE),
        "A's diagonal, and B off its diagonal": (EYE, ~EYE),
        "B, and the zeros of A": (PLANT.A == 0, ALL),
        "the zeros of A and B": (PLANT.A == 0, ~EYE),
        "B's diagonal": (~ALL, EYE),
    }
    for name, parts in list(known.items())[: options.pick(None, 1)]:
        formula = theory.sharp_constant(PLANT, entries=(mask := np.hstack(parts))).per_epoch
        found = late(PLANT, controllers.hint_entries(K0, mask), options.pick(1024, 128))
        print(f"{name}: formula {formula:.5g}, simulated {found}", flush=True)


def fewest(options: Options) -> None:
    for name in options.pick(["laplacian", "boeing747", "uav"], ["laplacian"]):
        plant = plants.load(name)
        count = next(
            k for k in range(plant.n * plant.m, 99) if theory.best_entries(plant, k).c < np.inf
        )
        found = theory.best_entries(plant, count)
        controller = controllers.hint_entries(plants.timid_gain(plant), found.entries, recover=True)
        print(
            f"{name}: {count} entries ({'best' if found.exhaustive else 'greedy'}), "
            f"{' '.join(sorted(found.table.index))}: {found.table.per_epoch.iloc[-1]:.4g} each, "
            f"against {theory.sharp_constant(plant).per_epoch:.4g} for B; simulated "
            f"{late(plant, controller, options.pick(512, 128))}",
            flush=True,
        )


def sensor_cost() -> float:
    """Return Σ tr(Λ δK Σ* δKᵀ) over errors E in single entries of B, each with A off by −E K*."""
    expansion, K = Expansion(PLANT), jaxlqr.plants.timid_gain(PLANT.replace(R=PLANT.R / 100))
    basis = np.array([np.hstack([-E @ K, E]) for E in np.eye(9).reshape(9, 3, 3)])
    return float(np.trace(expansion.curvature(expansion.env.units.model(basis))))


def curves(options: Options) -> None:
    figure, (wrong, sensor, old) = panels(3)
    seeds, times = options.pick(1024, 128), np.unique(np.geomspace(200, 1e14, 40).astype(np.int64))

    # A = a·I + b·(neighbours) and B = I, where the basis misplaces a share of the coupling.
    chain, none = np.eye(3, k=1) + np.eye(3, k=-1), np.zeros((3, 3))
    skew = np.eye(3, k=1) - np.eye(3, k=-1)
    errors = options.pick([0, 0.001, 0.01, 0.1], [0, 0.1])
    bases = [[np.hstack([np.eye(3), none]), np.hstack([chain + e * skew, none])] for e in errors]
    model = controllers.structured(K0, np.hstack([none, np.eye(3)]), bases[0])
    runs = jaxlqr.simulate(
        PLANT,
        model,
        times[-1],
        seeds,
        times=times,
        method="leap",
        sweep={"controller.basis": bases},
    )
    added = (runs.pseudo_regret - runs.warmup_regret).mean("seed").values
    for error, curve in zip(errors, added, strict=True):
        wrong.plot(times[1:], curve[1:], markevery=4, label=f"off by {error:g}")
        if error:
            doubled = times[1:][curve[1:] > 2 * added[0, 1:]][0]
            print(f"basis off by {error}: {curve[-1] / times[-1]:.3g} a step; 2× at {doubled:.1g}")
    wrong.set(
        xscale="log",
        yscale="log",
        xlabel="step t",
        ylabel="regret after the warm-up",
        title="A wrong basis",
    )
    wrong.legend()

    rates = options.pick([0.01, 0.1, 1.0, 10.0, 100.0], [1.0])
    measured = controllers.hint_b(K0, hint=hints.measured(noise=1.0), recover=True)
    runs = jaxlqr.simulate(
        PLANT,
        measured,
        LATE_EPOCHS[-1],
        seeds,
        times=LATE_EPOCHS,
        method="leap",
        sweep={"controller.hint.rate": rates},
    )
    mean, error = mean_error(runs.pseudo_regret.diff("time").mean("time"))
    formula = theory.sharp_constant(PLANT).per_epoch + 3 * sensor_cost() / np.array(rates)
    print(
        f"sensor: cost {sensor_cost():.4g}",
        *zip(rates, mean.round(1), error.round(1), formula.round(1), strict=True),
        sep="\n",
    )
    sensor.errorbar(rates, mean, error, linestyle="", label="simulated")
    sensor.plot(rates, formula, marker="", label="formula")
    sensor.set(
        xscale="log",
        yscale="log",
        xlabel="readings a step",
        ylabel="regret of a late epoch",
        title="A sensor",
    )
    sensor.legend()

    # A warm-up is worth what the gain after it is worth. Logs differ in how much they explore.
    lengths = [12, 25, 50, 100, 200, 400, 800, 1600]
    rival = controllers.greedy(K0, recover=True)
    runs = jaxlqr.simulate(
        PLANT, rival, 1600, seeds, times=lengths, sweep={"controller.warmup": lengths}
    )
    warm = np.diag(runs.suboptimality.median("seed"))
    sizes, worths, generator = [0.1, 0.3, 1.0], [], np.random.default_rng(0)
    for size in sizes:
        losses = []
        for _ in range(options.pick(200, 5)):
            x, probes = np.zeros((1001, 3)), size * generator.normal(size=(1000, 3))
            for t, w in enumerate(generator.normal(size=(1000, 3))):
                x[t + 1] = (PLANT.A + K0) @ x[t] + probes[t] + w
            logged = rival.replace(data=(x, x[:-1] @ K0.T + probes), warmup=1)
            losses.append(
                jaxlqr.simulate(PLANT, logged, 300, 65, times=[1]).suboptimality[0, 0].item()
            )
        worths.append(
            np.exp(np.interp(-np.log(np.median(losses)), -np.log(warm), np.log(lengths), np.nan))
        )
        print(f"1,000 logged steps with exploration {size}: worth a warm-up of {worths[-1]:.0f}")
    old.plot(sizes, worths)
    old.set(
        xscale="log",
        yscale="log",
        xlabel="the log's exploration, in σ",
        ylabel="warm-up steps",
        title="1,000 logged steps",
    )
    options.save(figure, "partial_hints")


def experiment(options: Options) -> None:
    for part in masks, fewest, curves:
        part(options)


if __name__ == "__main__":
    launch(experiment)
