"""The safe start on the catalogue and on the industrial plants, at T = 1e12."""

import numpy as np
import xarray as xr
from harness import HINTED, OTHERS, RIVALS, Options, industrial_plants, launch, median

import jaxlqr
from jaxlqr import controllers, plants

HORIZON = 10**12
TIMES = [HORIZON // 4**k for k in (6, 3, 0)]
SMALL = 11  # states. A larger plant gets fewer seeds in the search.


def every_plant(options: Options) -> dict[str, jaxlqr.Plant]:
    listed = {name: plants.load(name) for name in options.pick(plants.names(), ["laplacian"])}
    return listed if options.quick else listed | industrial_plants()


def leap(plant: jaxlqr.Plant, controller: object, seeds: int, **more: object) -> xr.Dataset:
    return jaxlqr.simulate(plant, controller, HORIZON, seeds, times=TIMES, method="leap", **more)


def final(runs: xr.Dataset) -> xr.DataArray:
    return median(runs.pseudo_regret.isel(time=-1))


def trips(options: Options) -> None:
    """The seeds that ever trip the guard, and those that are lost, as B is scaled."""
    for name, given in every_plant(options).items():
        seeds, cells = options.pick(256, 32), []
        for scale in options.pick([1, 1e4, 1e-2], [1]):
            plant = given.replace(B=scale * given.B)
            try:
                K0 = plants.timid_gain(plant)
                kinds = controllers.hint_b, controllers.certainty_equivalent
                runs = leap(plant, {k.__name__: k(K0, start="safe") for k in kinds}, seeds)
            except jaxlqr.InputError:
                cells.append("no Riccati solution")
                continue
            tripped, lost = (runs.trips > 0).sum("seed"), (runs.status != "ok").sum("seed")
            cells.append(f"tripped {tripped.values} lost {lost.values}")
        print(f"{name}, {seeds} seeds:", "; ".join(cells), flush=True)


def against_a_search(options: Options) -> None:
    """hint_b's median regret, beside the best fixed start in natural units, and beside K0."""
    grid = {
        "controller.warmup": options.pick([200, 3200, 51_200, 819_200], [200]),
        "controller.warmup_exploration": options.pick([1e-4, 1e-2, 0.1, 1.0, 10.0], [1.0]),
    }
    for name, plant in every_plant(options).items():
        K0, seeds = plants.timid_gain(plant), 32 if plant.n <= SMALL else 4
        safe = leap(plant, controllers.hint_b(K0, start="safe"), seeds)
        paper = leap(plant, controllers.hint_b(K0), seeds)
        searched = leap(plant, controllers.hint_b(K0, units="natural"), seeds, sweep=grid)
        gains = np.diff(median(safe.pseudo_regret).values)
        exponent = np.log(gains[1] / gains[0]) / np.log(4**3)
        best, gap = final(searched).min().item(), paper.abort_cost.item()
        print(
            f"{name}: safe {final(safe):.2g}, paper {final(paper):.2g}, searched {best:.2g} "
            f"({final(safe) / best:.2g}×), K0 {gap * HORIZON:.2g} "
            f"({gap / safe.optimal_cost.item():.1g} of J*), late exponent {exponent:.2f}",
            flush=True,
        )


def every_learner(options: Options) -> None:
    """Each learner's median regret, and the seeds that tripped, under both starts."""
    kinds = options.pick([*HINTED, *OTHERS, *RIVALS], ["greedy"])
    for name, plant in every_plant(options).items():
        K0 = plants.timid_gain(plant)
        is_small = plant.n <= SMALL
        seeds = 16 if is_small else 4
        # These two solve hundreds of equations at each update.
        chosen = [k for k in kinds if is_small or k not in ("med", "robust")]
        keeping = leap(plant, controllers.hint_b(K0), seeds).abort_cost.item() * HORIZON
        for start in "safe", "fixed":
            named = {k: getattr(controllers, k)(K0, start=start) for k in chosen}
            runs = leap(plant, named, seeds, chunk_size=seeds)
            tripped = ((runs.trips > 0) | (runs.status != "ok")).sum("seed").values
            found = zip(chosen, final(runs).values, tripped, strict=True)
            print(
                f"{name} {start}: {tripped.sum()} of {seeds * len(chosen)} runs tripped;",
                f"{(final(runs) < keeping / 2).sum().item()} learners pay under half of K0's",
                f"{keeping:.1e};",
                *(f"{k} {regret:.1e} ({n})" for k, regret, n in found),
                flush=True,
            )


if __name__ == "__main__":
    launch(trips, against_a_search, every_learner)
