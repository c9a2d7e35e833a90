"""Every learner on plants that are unstable in open loop, and the settings that hold arbmle."""

import numpy as np
from harness import HINTED, OTHERS, RIVALS, Options, launch

import jaxlqr
from jaxlqr import controllers, schedules

LEARNERS = [*HINTED, *OTHERS, *RIVALS]
WARMUP = 1000


def unstable_plants(count: int) -> list[jaxlqr.Plant]:
    """Return plants of four states and two inputs whose spectral radius is 1.25."""
    plants = []
    for drawn in jaxlqr.plants.random(4, 2, count, seed=7):
        radius = np.abs(np.linalg.eigvals(drawn.A)).max()
        plants.append(drawn.replace(A=1.25 / radius * drawn.A, B=0.3 * drawn.B))
    return plants


def experiment(options: Options) -> None:
    for number, plant in enumerate(unstable_plants(options.pick(4, 1))):
        K0 = jaxlqr.plants.timid_gain(plant)
        names = options.pick(LEARNERS, ["arbmle"])
        named = {name: getattr(controllers, name)(K0, warmup=WARMUP) for name in names}
        named["arbmle, radius=0.05"] = named["arbmle"].replace(radius=0.05)
        named["ofu, radius=1"] = controllers.ofu(K0, warmup=WARMUP, radius=1.0)
        doubling = named["arbmle"].replace(trigger="det", schedule=schedules.every(1))
        print(f"plant {number}")
        for name, controller in (named | {"arbmle, det trigger": doubling}).items():
            is_slow = controller is doubling
            seeds, horizon = (32, 1e8) if is_slow else (128, 1e12)
            horizon = options.pick(horizon, 1e4)
            runs = jaxlqr.simulate(
                plant, controller, horizon, seeds, times=[horizon], method="leap"
            )
            print(f"  {name}: {float((runs.status != 'ok').mean()):.0%} lost", flush=True)


if __name__ == "__main__":
    launch(experiment)
