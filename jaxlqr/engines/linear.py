"""The step engine for a linear world.

Under one policy the state follows x' = F x + G ξ, with ξ = (w, η) standard. The kernels in
`stepping/` keep three sums of x and ξ, which are more accurate than sums of x' would be. All that
a learner could have seen follows from them.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._kernels.lanes import is_wide
from jaxlqr.controllers.common.contract import exploring
from jaxlqr.engines.engine import COPIES, Engine, Stretch, Task, costs_of
from jaxlqr.engines.scene import Scene
from jaxlqr.engines.stepping.blocks import Moments, Played, Segment, Style
from jaxlqr.engines.stepping.derivative import step

_PAGE = 512  # numbers in 4 KiB. At that stride a block's steps would share their cache sets.
_WIDTHS = 256, 128, 64, 32  # seeds in a tile. The widest that stays within a page is taken.
NARROWEST = 16  # seeds, which still fill the CPU's vectors
_LARGEST_SIDE_BY_SIDE = 14  # states. The benchmark's section `crossover` measures it.


def is_large(n: int) -> bool:
    """Say whether a CPU steps a plant of n states by matrix products, one seed at a time."""
    return n > _LARGEST_SIDE_BY_SIDE


def noise_input(scene: Scene, scale: Array) -> Array:
    """Return G, by which ξ enters the state, given a policy's exploration."""
    return jnp.hstack([scene.root, scene.B @ scale if scale.ndim else scale * scene.B])


def closed_loop(scene: Scene, task: Task) -> Segment:
    """Return a task as a segment of the closed loop."""
    policy = task.policy
    return Segment(
        F=scene.A + scene.B @ policy.gain,
        G=noise_input(scene, policy.exploration),
        x=task.x,
        key=task.key,
        start=task.start,
        length=task.length,
        bound=task.bound,
        explores=policy.probing | jnp.any(policy.exploration != 0),
    )


def observed(
    scene: Scene, task: Task, segment: Segment, moments: Moments, played: Played
) -> Stretch:
    """Turn the sums of x and ξ into those of y = (x, v), where v is the exploring input."""
    policy = task.policy
    n = len(task.x)
    noise_y = jnp.hstack([moments.M, exploring(policy, moments.N.T).T])  # Σ ξ yᵀ
    v_y = exploring(policy, noise_y[n:])
    gram = jnp.vstack([jnp.hstack([moments.S, v_y[:, :n].T]), v_y])
    cross = segment.F @ gram[:n] + segment.G @ noise_y
    cost, excess = costs_of(scene, policy.gain, gram)
    tripped = played.steps < segment.length
    return Stretch(moments.x, played.steps, gram, cross, cost, excess, played.peak, tripped)


def style_of(engine: Engine, scene: Scene) -> Style:
    """On a CPU, as many seeds step together as keep a block in the cache.

    Under the leap, tiles are narrower, so that a few stepping seeds cost little.
    """
    width = next((width for width in _WIDTHS if len(scene.A) * width < _PAGE), NARROWEST)
    if is_large(len(scene.A)):
        width = 1
    elif engine.leaps:
        width = max(width // 2, NARROWEST)
    elif engine.fine:
        width *= 4
    return Style(
        width=max(width // engine.copies, 1) * engine.copies,
        longest=engine.longest,
        copies=engine.copies,
        lean=engine.brief,
        wide=is_wide(),
        law=scene.law,
        fine=engine.fine,
    )


@dataclasses.dataclass(frozen=True)
class Stepping(Engine):
    """Plays every step of a linear world."""

    def play(self, scene: Scene, task: Task) -> Stretch:
        segment = closed_loop(scene, task)
        # Copies take their noise from the first of them, which may have stopped earlier.
        start = lax.pmax(task.start, COPIES) if self.copies > 1 else task.start
        moments, played = step(segment._replace(start=start), style_of(self, scene))
        return observed(scene, task, segment, moments, played)
