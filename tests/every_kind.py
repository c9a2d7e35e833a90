"""Every kind of a user's code, each reading one number in one of several ways.

As a script it sets that number once, and prints what every entry point then gives for every kind.
It uses only public names, so it also runs on a release.
"""

import dataclasses
import json
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxlqr
from jaxlqr import controllers, hints, plants, schedules
from jaxlqr.plants.world import Wrapper

PLANT, K0, T = jaxlqr.Plant(0.9, 1, 1, 1), -0.4, 60
WAYS = "global", "array", "jitted global", "jitted array"
WAY, NUMBER, ARRAY = "global", 1.0, np.ones((1, 1))
_jitted_number = jax.jit(lambda: jnp.asarray(NUMBER, float))
_jitted_array = jax.jit(lambda: jnp.sum(ARRAY))


def level():
    if WAY == "global":
        return NUMBER
    if WAY == "array":
        return jnp.sum(ARRAY)
    return _jitted_number() if WAY == "jitted global" else _jitted_array()


def concrete_level():
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return float(level())


def write(way, value, in_place=False):
    global WAY, NUMBER, ARRAY
    WAY = way
    if "global" in way:
        NUMBER = value
    elif in_place:
        ARRAY[...] = value
    else:
        ARRAY = np.full((1, 1), value)


class Rule(controllers.Learner):
    def choose(self, fit, view):
        return controllers.Choice(self.K0 * level(), fit.model, fit.ok, view.time**-0.25)


class Asking(Rule):
    def choose(self, fit, view):
        hinted = view.ask(hints.custom(hint), "B", fit.model[:, 1:])
        return super().choose(fit, view)._replace(exploration=0.1 * hinted[0, 0])


class OnHost(controllers.Learner):
    on_host = True

    def choose(self, fit, view):
        return controllers.Choice(self.K0 * concrete_level(), fit.model, fit.ok)


class Times(schedules.Schedule):
    def times(self, first, horizon):
        return np.arange(first, horizon + 1, round(20 * concrete_level()))


@dataclasses.dataclass
class Step:
    weights: np.ndarray

    def __call__(self, x, u):
        return self.weights[0] * x + self.weights[1] * u + 0.1 * level() * (jnp.sin(x) - x)


class Limited(Wrapper):
    def applied(self, u):
        return jnp.clip(u, -level(), level())


def hint(query):
    return query.truth / level()


def noise(z):
    return jnp.where(jnp.abs(z) < level(), -z, z)


def made(a=0.9):
    return jaxlqr.Plant(a * level(), 1, 1, 1)


def drifting(t):
    return PLANT.replace(A=0.9 * concrete_level() if t > 1 else 0.9)


GREEDY = controllers.greedy(K0, warmup=20)
KINDS = {  # each is made once, so that only the number tells one run from the next
    "rule": (PLANT, Rule(K0, warmup=20)),
    "on_host": (PLANT, OnHost(K0, warmup=20)),
    "hint": (PLANT, controllers.hint_b(K0, warmup=20, hint=hint)),
    "schedule": (PLANT, GREEDY.replace(schedule=Times())),
    "noise": (PLANT.replace(noise=noise), GREEDY),
    "step": (plants.nonlinear(Step(np.array([0.9, 1.0])), PLANT), GREEDY),
    "wrapper": (Limited(PLANT), GREEDY),
    "varying": (plants.varying(drifting, every=30), GREEDY),
    "plant": (made, GREEDY),
}
# A gradient takes long to compile, so its run has every kind that can be differentiated at once.
WORLD = Limited(plants.nonlinear(Step(np.array([0.9, 1.0])), plants.varying(drifting, every=30)))
TOGETHER = {
    "world": (WORLD, Asking(K0, warmup=20, schedule=Times())),
    "linear": (lambda a=0.9: made(a).replace(noise=noise), KINDS["rule"][1]),
}


def simulated(plant, controller, seeds=4, **options):
    runs = jaxlqr.simulate(plant, controller, 300, seeds, times=[300], **options)
    return runs.pseudo_regret.values.ravel().tolist()


def sensitive(plant, controller):
    found = jaxlqr.sensitivity(plant, controller, T, 2, parameters="warmup_exploration")
    return [found.regret, found.table.gradient.item()]


def differentiated(plant, controller):
    def regret(exploration):
        return jaxlqr.expected_regret(
            plant, controller.replace(warmup_exploration=exploration), T, 2
        )

    with jax.enable_x64(True):
        return [float(value) for value in jax.value_and_grad(regret)(1.0)]


def rolled_out(plant, controller):
    keys = jax.random.split(jax.random.key(0), 2)
    with jax.enable_x64(True):
        runs = jax.vmap(lambda key: jaxlqr.rollout(plant, controller, key, T, times=[T]))(keys)
    return np.ravel(runs.regret).tolist()


def play(online):
    return [online.step(x).item() for x in np.sin(np.arange(T) ** 2)]


def live(plant, controller):
    return play(jaxlqr.Online(controller, 1, 1))


ENTRIES = {"simulate": simulated, "sensitivity": sensitive, "grad": differentiated}
ENTRIES |= {"rollout": rolled_out, "Online": live}
CASES = [
    *((kind, "simulate") for kind in KINDS),
    ("linear", "sensitivity"),
    ("world", "sensitivity"),
    ("rule", "grad"),
    ("rule", "rollout"),
    *((kind, "Online") for kind in ("rule", "schedule")),
]


def result(kind, entry):
    with warnings.catch_warnings(action="ignore", category=jaxlqr.ResultWarning):
        return ENTRIES[entry](*(KINDS | TOGETHER)[kind])


if __name__ == "__main__":
    write("global", float(sys.argv[1]))
    print(json.dumps([result(*case) for case in CASES]))
