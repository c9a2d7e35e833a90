"""Giving the user's code in a run the edition of what it does now. See `_compile/editions.py`."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.checks import Tree
from jaxlqr._compile.editions import as_it_stands, edition_of, stamped
from jaxlqr._kernels.lanes import precise
from jaxlqr.controllers.common.contract import Controller
from jaxlqr.engines.scene import Bend, Scene, Stage
from jaxlqr.linalg.batch import careful
from jaxlqr.loop.run import begin, update
from jaxlqr.loop.setup import make_stage, with_code
from jaxlqr.loop.state import Run
from jaxlqr.plants.laws import Law
from jaxlqr.plants.table import Table
from jaxlqr.plants.world import World


def _first_update(controller: Controller, scene: Scene) -> Run:
    """Call all of a controller's code that a run traces."""
    return update(scene, controller, begin(scene, controller, jnp.zeros(2, jnp.uint32)))


def _some_noise(law: Law, like: Array) -> Array:
    return law(like, lambda: like)


def _one_step(bend: Bend, B: Array) -> Array:
    return bend.next_state(B[:, 0], bend.applied(B[0]))


def _without_code(scene: Scene) -> Scene:
    return scene._replace(law=Law(), bend=None)


def current_stage(stage: Stage, controller: Controller) -> tuple[Stage, Controller]:
    """Return a stage and its controller with the editions of a user's code in them."""
    scene = stage.first
    law = as_it_stands(scene.law, _some_noise, scene.B)
    bend = scene.bend and as_it_stands(scene.bend, precise(_one_step), scene.B)
    controller = as_it_stands(controller, precise(_first_update), _without_code(scene))
    return with_code(stage, law, bend), controller


def current_pair(world: World, controller: Controller) -> tuple[World, Controller]:
    """Likewise for a run that is traced from its plant on, and may be differentiated."""

    @precise
    def own_code(world: World) -> Tree:
        piece = world.first if isinstance(world, Table) else world
        plant = world.linear
        law = Law(plant.noise, plant.noise_freedom)
        bend = Bend(piece, None)
        law = stamped(law, edition_of(world))
        bend = stamped(bend, edition_of(world))
        return _some_noise(law, plant.B), _one_step(bend, plant.B)

    @precise
    def start(controller: Controller, plant: World) -> Tree:
        with careful(False):
            stage, local = make_stage(plant, controller)
            return jax.tree.leaves(stage), _first_update(local, stage.first)

    current = as_it_stands(world, own_code, derivatives=True)
    return current, as_it_stands(controller, start, world.linear, derivatives=True)
