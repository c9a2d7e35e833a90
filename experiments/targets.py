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
    """Print the regret that an epoch adds, early and late. Under log T it is the same."""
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


def _excitation(plant: jaxlqr.Plant, target: np.ndarray) -> np.ndarray:
    """Return the variances of u − K*x along its principal directions, under the optimal control."""
    quiet = plants.tracking(plant.replace(sigma=1e-12), target)
    run = jaxlqr.trajectory(quiet, controllers.optimal(), 4000).isel(time=slice(2000, None))
    rest = run.u.values - run.x.values @ run.K.values[-1].T
    return np.linalg.eigvalsh(np.cov(rest.T))[::-1] / plant.sigma**2


def moving(options: Options) -> None:
    """Run mpc with no hint and no exploration, under targets of growing richness."""
    times = 200 * 4 ** np.arange(options.pick(8, 4)) - 1
    steps = np.arange(1, times[-1] + 100)
    figure, axes = panels(2)
    for name, axis in zip(options.pick(("laplacian", "uav"), ("laplacian",)), axes, strict=False):
        plant = plants.load(name)
        held = _held(plant)
        sizes = np.random.default_rng(0).normal(size=(plant.m, plant.n)) * 5 * plant.sigma
        waves = np.sin(steps[:, None] / [3, 1.3, 7][: plant.m])
        targets = {
            "constant": np.outer(steps > 0, held),
            "one step": np.outer(steps > 1000, held),
            "m − 1 sines": waves[:, :-1] @ sizes[:-1],
            "m sines": waves @ sizes,
            "m faint sines": waves @ sizes / 100,
        }
        K0 = plants.timid_gain(plant)
        learner = controllers.mpc(K0, horizon=40, warmup_exploration=0.3, exploration=0.0)
        for label, target in targets.items():
            world = plants.tracking(plant, target)
            runs = jaxlqr.simulate(world, learner, times[-1], options.pick(32, 4), 0, times)
            added = median(runs.pseudo_regret.diff("time"))
            exponent = np.log(added[-1] / added[-2]).item() / np.log(4)
            spread = ", ".join(f"{value:.2g}" for value in _excitation(plant, target))
            print(
                f"{name}, {label}: u − K*x has the variances {spread}; the epochs add "
                f"{added.values.round()} in the median; exponent {exponent:.2f}; {statuses(runs)}",
                flush=True,
            )
            axis.loglog(added.time, added, label=label)
        axis.set(title=f"{name}, m = {plant.m}", xlabel="T", ylabel="median regret of an epoch")
    axes[0].legend()
    options.save(figure, "moving_target")


if __name__ == "__main__":
    launch(constants, moving)
