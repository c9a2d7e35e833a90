"""Gradients across jumps: how much of the slope they are, and checks of their estimate.

`shares` is the finding. The others hold `sensitivity` and `tune` against plain runs on fresh seeds.
"""

import time
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from harness import Options, industrial_plants, launch

import jaxlqr
from jaxlqr import controllers, hints, plants, schedules

CART = jaxlqr.Plant.from_continuous(
    [[0, 1], [0, -0.2]], [[0], [0.5]], Q=[10, 1], R=0.1, dt=0.1, sigma=0.01
)
CART_K0 = np.array([[-1.0, -1.0]])
SAFE = controllers.certainty_equivalent(CART_K0, start="safe")
UNSTABLE = jaxlqr.Plant([[1.2, 0.5], [0, 0.7]], [[0.3], [1.0]], Q=1, R=1)
PARAMETERS = ["plant.R", "plant.B", "plant.sigma", "controller.K0"]
HORIZONS = {"step": 1500, "leap": 10**5}


class Wary(controllers.Learner):
    """A rule with a decision of its own: it plays K0 while its fit of A[0, 0] is above a level."""

    level: float = 1.0

    def choose(self, fit: controllers.Fit, view: controllers.View) -> controllers.Choice:
        choice = super().choose(fit, view)
        gain = jnp.where(fit.model[0, 0] > self.level, self.K0, choice.gain)
        return choice._replace(gain=gain, exploration=view.known.sigma * view.time**-0.25)


def problems(names: list[str]) -> Iterator[tuple[str, jaxlqr.Plant, np.ndarray]]:
    known = {"cart": CART, "unstable": UNSTABLE} | industrial_plants()
    for name in names:
        if name in known or name in plants.names():
            plant = known.get(name) or plants.load(name)
            yield name, plant, CART_K0 if name == "cart" else plants.timid_gain(plant)


def split_by(
    plant: Any, learner: Any, path: str, values: np.ndarray, variable: str, **run: Any
) -> Any:
    """Return the value of a setting at which about a quarter of the seeds decide otherwise."""
    sweep = {f"controller.{path}": values}
    found = jaxlqr.simulate(plant, learner, seeds=256, sweep=sweep, **run)[variable].values
    found = found == "ok" if variable == "status" else found
    unusual = [1 - np.unique(row, return_counts=True)[1].max() / len(row) for row in found]
    return values[-1 - np.abs(np.array(unusual) - 0.25)[::-1].argmin()]


def deciding(plant: Any, K0: np.ndarray, **run: Any) -> Iterator[tuple[str, Any]]:
    """Yield a learner for each kind of decision, set so that seeds really differ in it."""
    yield "safe start", controllers.certainty_equivalent(K0, start="safe")
    start: dict[str, Any] = {"warmup": 400}
    learner = controllers.hint_b(K0, state_bound=1.0, **start)
    bounds = plant.sigma**2 * np.geomspace(10, 1e5, 80)
    bound = split_by(plant, learner, "state_bound", bounds, "status", **run)
    yield "abort", learner.replace(state_bound=bound)
    learner = controllers.hint_a(K0, mu=1.0, **start)
    mu = split_by(plant, learner, "mu", np.geomspace(1e-4, 1e3, 160), "n_s", **run)
    yield "hint_a's warm-up", learner.replace(mu=mu)
    learner = controllers.hint_b(K0, hint=hints.biased(0.1), doubt=0.25, **start)
    biases = np.geomspace(1e-4, 0.3, 40)
    bias = split_by(plant, learner, "hint.bias", biases, "hint_rejection_time", **run)
    yield "rejected hint", learner.replace(hint=hints.biased(bias))
    schedule = schedules.every(40) if run["method"] == "step" else schedules.geometric(1.3)
    yield "det", controllers.certainty_equivalent(K0, trigger="det", schedule=schedule, **start)
    yield "own rule", Wary(K0, level=float(plant.A[0, 0]), **start)


def difference(
    plant: Any, learner: Any, path: str, index: Any, step: float, seeds: int, **run: Any
) -> tuple[float, float]:
    """Return a central difference of `simulate` on fresh seeds, and its standard error."""
    owner, name = path.split(".")
    value = np.asarray(getattr(plant if owner == "plant" else learner, name))
    move = np.zeros_like(value)
    move[index] = step * abs(value[index])
    sweep = {path: [value + move, value - move]}
    runs = jaxlqr.simulate(
        plant, learner, seeds=seeds, seed=99, times=[run["horizon"]], sweep=sweep, **run
    )
    slopes = -np.diff(runs.pseudo_regret.values[..., 0], axis=0)[0] / (2 * move[index])
    return slopes.mean(), slopes.std() / seeds**0.5


def largest_entry(value: Any) -> tuple[Any, ...]:
    return np.unravel_index(np.abs(value).argmax(), np.shape(value))


def agreement(options: Options) -> None:
    """For R, B, σ and K0: the gradient's distance from a difference, in standard errors."""
    names = ["cart", "unstable", "wang_janson", "laplacian", "chemical"]
    scores = []
    for name, plant, K0 in problems(options.pick(names, names[:1])):
        for method in options.pick(HORIZONS, ["step"]):
            run = {"horizon": HORIZONS[method], "method": method}
            for kind, learner in deciding(plant, K0, **run):
                seeds = options.pick(2048, 128)
                found = jaxlqr.sensitivity(
                    plant, learner, seeds=seeds, parameters=PARAMETERS, **run
                )
                row = []
                for path, value in zip(
                    PARAMETERS, (plant.R, plant.B, plant.sigma, K0), strict=True
                ):
                    index = largest_entry(value)
                    mean, error = difference(plant, learner, path, index, 0.02, 4 * seeds, **run)
                    slope, along = found.gradient[path][index], found.pathwise[path][index]
                    spread = np.hypot(error, found.stderr[path][index])
                    scores.append([(slope - mean) / spread, (along - mean) / spread])
                    own = f"{slope:.3g} ± {found.stderr[path][index]:.2g}"
                    row.append(f"{own} | {mean:.3g} ± {error:.2g} ({scores[-1][0]:+.1f})")
                print(name, method, kind, f"{found.branching:.0%}", *row, sep="; ", flush=True)
    for label, z in zip(("whole", "pathwise"), np.abs(scores).T, strict=True):
        print(f"{label}: of {len(z)}, {sum(z < 1.96)} within 1.96, {sum(z < 3)} within 3", z.max())


def coverage(options: Options) -> None:
    """How often the 95% intervals of small studies hold the slope of a large one."""
    run = {"horizon": HORIZONS["step"], "method": "step"}
    repeats = options.pick(150, 3)
    learners = deciding(UNSTABLE, plants.timid_gain(UNSTABLE), **run)
    cases = [("the cart's safe start", CART, SAFE), *((k, UNSTABLE, c) for k, c in learners)]
    for kind, *pair in cases:

        def study(seeds: int, seed: int, pair: Any = pair) -> Any:
            found = jaxlqr.sensitivity(*pair, seeds=seeds, seed=seed, parameters=PARAMETERS, **run)
            return found.table.sort_index()

        truth = study(options.pick(8192, 512), 0).gradient
        tables = [study(256, 1 + repeat) for repeat in range(repeats)]
        slopes, errors = (np.array([t[name] for t in tables]) for name in ("gradient", "stderr"))
        covered = np.mean(abs(slopes - truth.values) < 1.96 * errors, 0)
        ratio = np.mean(np.sqrt(np.mean(errors**2, 0)) / slopes.std(0, ddof=1))
        print(f"{kind}: {covered.mean():.1%} covered, {covered.min():.0%} at the least;", end=" ")
        print(f"the errors are {ratio:.2f} times the scatter", flush=True)


def many_parameters(options: Options) -> None:
    """The time, and R's error, on the tutorial's cart as more entries are asked for."""
    seeds = options.pick(16384, 256)
    jaxlqr.sensitivity(CART, SAFE, 3000, seeds, parameters="R")  # compiles
    for names in (["R"], ["R", "K0"], PARAMETERS, ["R", "K0", "A", "B", "sigma"], None):
        start = time.perf_counter()
        table = jaxlqr.sensitivity(CART, SAFE, 3000, seeds, parameters=names).table
        row = table.loc["plant.R[0,0]"]
        print(
            f"{len(table)} entries: {time.perf_counter() - start:.1f} s, "
            f"{row.gradient:.1f} ± {row['stderr']:.1f}, of which pathwise {row.pathwise:.1f}",
            flush=True,
        )
    mean, error = difference(CART, SAFE, "plant.R", (0, 0), 0.1, 4 * seeds, horizon=3000)
    print(f"a difference on {4 * seeds} fresh seeds: {mean:.1f} ± {error:.1f}")


def tuning(options: Options) -> None:
    """Tune a safe start, and run its answer beside a grid on fresh seeds."""
    slow_fast = [[[-a, -b]] for a in np.geomspace(1, 16, 7) for b in np.geomspace(1, 12, 6)]
    grids = {"controller.K0": slow_fast, "controller.exploration": list(np.geomspace(0.01, 3, 16))}
    for path, grid in grids.items():
        tuned = jaxlqr.tune(CART, SAFE, path, 3000, 256, steps=options.pick(60, 2))
        sweep = {path: [tuned.values[path], *grid]}
        runs = jaxlqr.simulate(CART, SAFE, 3000, options.pick(2048, 64), 99, [3000], sweep=sweep)
        regrets = runs.pseudo_regret.values[..., 0]
        best = regrets[1:].mean(1).argmin()
        gap = regrets[0] - regrets[1 + best]
        print(
            f"{path}: tuned to {tuned.values[path].round(3)}, from a regret of "
            f"{tuned.before.mean:.2f} to {regrets[0].mean():.2f}. Over the grid's best, at "
            f"{np.round(grid[best], 3)}: {gap.mean():+.3f} ± {gap.std() / len(gap) ** 0.5:.3f}",
            flush=True,
        )


def scaled(plant: jaxlqr.Plant) -> Any:
    return lambda R=1.0, B=1.0: plant.replace(R=R * plant.R, B=B * plant.B)


def shares(options: Options) -> None:
    """The elasticity of regret to R and to B, each scaled as a whole, in its two parts."""
    names = ["cart", "laplacian", "boeing747", "uav", "cart_pole", "chemical"]
    for name, plant, K0 in problems(options.pick(names, names[:1])):
        for start in "safe", "fixed":
            learner = controllers.certainty_equivalent(K0, start=start)
            found = jaxlqr.sensitivity(scaled(plant), learner, 3000, options.pick(4096, 128))
            parts = found.table.sort_index(ascending=False) / found.regret
            row = (
                f"{key[6:]}: {r.pathwise:+.3f} ± {r.pathwise_stderr:.3f} and "
                f"{r.jumps:+.3f} ± {r.jumps_stderr:.3f}"
                for key, r in parts.iterrows()
            )
            needs = f"needs {found.seeds_needed:.0f} seeds"
            print(name, start, f"{found.branching:.1%} branch", *row, needs, sep="; ", flush=True)


if __name__ == "__main__":
    launch(shares, agreement, coverage, many_parameters, tuning)
