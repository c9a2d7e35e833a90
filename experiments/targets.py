"""Whether a hint gives log T under a load or a target, and when a moving target does its work."""

import numpy as np
from harness import PLANTS, Options, estimate, industrial_plants, launch, median, panels, statuses

import jaxlqr
from jaxlqr import controllers, plants


def _held(plant: jaxlqr.Plant) -> np.ndarray:
    """Return a steady state of ten times the noise's size."""
    steady = np.linalg.svd(np.hstack([plant.A - np.eye(plant.n), plant.B]))[2][plant.n :].sum(0)
    return 10 * plant.sigma * steady[: plant.n] / np.abs(steady[: plant.n]).max()


def constants(options: Options) -> None:
    """Print the regret that a tenfold of time adds, early and late. Under log T it is the same."""
    every = {name: plants.load(name) for name in [*PLANTS, "cart_pole"]}
    every |= {k: v for k, v in industrial_plants().items() if k in ("l1011", "chemical", "ammonia")}
    times = 200 * 4 ** np.array([9, 12, 13, 16]) - 1
    for name, plant in options.pick(every, {"laplacian": every["laplacian"]}).items():
        K0 = plants.timid_gain(plant)
        worlds = {
            "plain": plant,
            "load": plants.disturbed(plant, 3 * plant.sigma),
            "target": plants.tracking(plant, _held(plant)),
        }
        named = {
            kind: getattr(controllers, kind)(K0, start="safe")
            for kind in ("hint_b", "certainty_equivalent")
        }
        for label, world in worlds.items():
            runs = jaxlqr.simulate(world, named, times[-1], options.pick(256, 4), 0, times, "leap")
            added = runs.pseudo_regret.diff("time") / 3
            hinted, unhinted = (added.sel(controller=kind) for kind in named)
            exponent = np.log(median(unhinted)[2] / median(unhinted)[0]) / np.log(4**4)
            print(
                f"{name}, {label}: an epoch of hint_b adds {estimate(hinted[:, 0])} near 1e9 and "
                f"{estimate(hinted[:, 2])} near 1e11; with no hint the exponent is "
                f"{exponent:.2f}; {statuses(runs)}",
                flush=True,
            )


def moving(options: Options) -> None:
    """Run mpc with no hint and no exploration, under targets of growing richness."""
    horizon = 200 * 4 ** options.pick(6, 3) - 1
    steps = np.arange(1, horizon + 100)
    figure, axes = panels(2)
    for name, axis in zip(options.pick(("laplacian", "uav"), ("laplacian",)), axes, strict=False):
        plant = plants.load(name)
        held = _held(plant) / 10
        other = np.roll(held, 1) * np.linspace(-1, 2, plant.n)
        waves = np.outer(np.sin(steps / 3), held), np.outer(np.sin(steps / 1.3), other)
        targets = {
            "constant": 3 * held,
            "one step": 3 * np.outer(steps > 1000, held),
            "one sine": 3 * waves[0],
            "two sines": 3 * sum(waves),
            "two faint sines": 0.1 * sum(waves),
        }
        learner = controllers.mpc(plants.timid_gain(plant), exploration=0.0, horizon=40)
        times = 200 * 4 ** np.arange(np.log(horizon / 200) / np.log(4)).astype(int) - 1
        for label, target in targets.items():
            world = plants.tracking(plant, target)
            runs = jaxlqr.simulate(
                world, learner, horizon, options.pick(64, 4), 0, [*times, horizon]
            )
            added = runs.pseudo_regret.diff("time")
            middle = median(added).values
            exponent = np.log(middle[-1] / middle[-3]) / np.log(16)
            print(
                f"{name}, {label}: the epochs add {middle.round()} in the median, the last "
                f"{estimate(added[:, -1])} in the mean; exponent {exponent:.2f}; {statuses(runs)}",
                flush=True,
            )
            axis.loglog(added.time, middle, label=label)
        axis.set(title=f"{name}, m = {plant.m}", xlabel="T", ylabel="median regret of an epoch")
    axes[0].legend()
    options.save(figure, "moving_target")


if __name__ == "__main__":
    launch(constants, moving)
