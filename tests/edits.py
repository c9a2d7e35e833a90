"""A user's code that can be edited in one place, as in a notebook, and then run again.

Each place makes the gain of a scalar plant depend on one number."""

import sys
import types

import jax
import jax.numpy as jnp

import jaxlqr
from jaxlqr import controllers

PLANT, K0 = jaxlqr.Plant([[0.9]], [[1.0]], 1, 1), [[-0.4]]
helper = sys.modules["helper_in_another_file"] = types.ModuleType("helper_in_another_file")
helper.__file__ = "helper_in_another_file.py"
LEVEL = 1.0
RULES = "field", "constant", "global", "helper", "jitted", "attribute", "on_host"
PLACES = (*RULES, "hint", "plant", "noise")


class Scaled(controllers.Learner):
    """The truth for every rule: the number is an argument, so nothing kept can hide it."""

    level: float = 1.0

    def choose(self, fit, view):
        return controllers.Choice(self.K0 * self.level, fit.model, fit.ok)


class Edited(controllers.Learner):
    a: float = 1.0
    b: float = 1.0
    share = 1.0


class OnHost(controllers.Learner):
    on_host = True

    def choose(self, fit, view):
        return controllers.Choice(self.K0 * helper.level(), fit.model, fit.ok)


def hint(query):
    return query.truth / helper.level()


def plant(a=0.9):
    return jaxlqr.Plant([[a * helper.level()]], [[1.0]], 1, 1)


def noise(z):
    return jnp.where(jnp.abs(z) < helper.level(), -z, z)


def edit(place, level):
    """Write a number into one place, and return the plant and the controller."""
    global LEVEL
    LEVEL = Edited.share = level
    exec(f"def level(): return {level}", vars(helper))
    factor = {
        "field": "self.a" if level > 0.5 else "self.b",
        "constant": f"(lambda: {level})()",
        "global": "LEVEL",
        "helper": "helper.level()",
        "jitted": "jitted(1.0)",
        "attribute": "self.share",
    }
    if place in factor:
        gain = f"self.K0 * {factor[place]}"
        Edited.choose = eval(
            f"lambda self, fit, view: controllers.Choice({gain}, fit.model, fit.ok)"
        )
        fields = {"a" if level > 0.5 else "b": level} if place == "field" else {}
        return PLANT, Edited(K0, warmup=20, **fields)
    if place == "on_host":
        return PLANT, OnHost(K0, warmup=20)
    if place == "hint":
        return PLANT, controllers.hint_b(K0, warmup=20, hint=hint)
    own = plant if place == "plant" else PLANT.replace(noise=noise)
    return own, controllers.greedy(K0, warmup=20)


@jax.jit
def jitted(one):
    return one * LEVEL


def regret(plant, controller, seeds=4, **options):
    runs = jaxlqr.simulate(plant, controller, 300, seeds, times=[300], **options)
    return runs.pseudo_regret.mean().item()
