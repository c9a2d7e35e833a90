"""`dynamics` is the step that a run takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlqr
from jaxlqr import InputError, controllers, dynamics, plants
from jaxlqr.plants.world import Wrapper

pytestmark = pytest.mark.usefixtures("x64")
A, B = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([[0.5], [1.0]])
PLANT = jaxlqr.Plant(A, B, 1, 1, noise_cov=[1, 4])
X, U, W = (np.random.default_rng(0).normal(size=shape) for shape in [(4, 1, 2), (5, 1), (2,)])


class DeadZone(Wrapper):
    def applied(self, u):
        return self.plant.applied(jnp.where(jnp.abs(u) < 0.2, 0, u))


def bent(x, u):
    return A @ jnp.tanh(x) + B @ u


WORLD = DeadZone(plants.saturating(plants.nonlinear(bent, PLANT), 0.5))
SWITCHING = plants.switching([PLANT, PLANT.replace(B=2 * B)], [10])


def test_it_is_numpys_step_over_any_leading_axes():
    np.testing.assert_allclose(dynamics(PLANT, X, U, W), X @ A.T + U @ B.T + W, rtol=1e-13)
    acts = np.clip(np.where(abs(U) < 0.2, 0, U), -0.5, 0.5)
    for step in dynamics, jax.jit(dynamics):
        np.testing.assert_allclose(step(WORLD, X, U, W), np.tanh(X) @ A.T + acts @ B.T + W, 1e-13)
    np.testing.assert_allclose(dynamics(PLANT, [1, 2], 3, 0), A @ [1, 2] + 3 * B[:, 0], 1e-13)


def test_it_is_differentiated_and_mapped_in_the_plant():
    limited = plants.saturating(PLANT, 2.0)
    slope = jax.grad(lambda plant: dynamics(plant, W, -3.0, 0)[1])(limited)
    np.testing.assert_allclose(slope.plant.A, [[0, 0], W])
    assert slope.plant.B.tolist() == [[0], [-2]] and slope.limit == -1
    np.testing.assert_allclose(jax.jacobian(dynamics, 1)(PLANT, W, 1.0, W), A)
    many = jax.vmap(lambda a: dynamics(PLANT.replace(A=a * A), W, 0, 0))(jnp.arange(3.0))
    np.testing.assert_allclose(many, np.outer(range(3), A @ W))


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.parametrize(
    "world", [WORLD, pytest.param(SWITCHING, marks=[pytest.mark.slow, pytest.mark.exhaustive])]
)
def test_it_gives_the_states_of_a_trajectory(world):
    K = np.array([[-0.3, -0.2]])
    still = jaxlqr.trajectory(PLANT.replace(A=0 * A), controllers.fixed(0 * K), 20)
    noise = still.x.values[1:]  # of the same seed
    states = jaxlqr.trajectory(world, controllers.fixed(K), 20).x.values
    x = states[0]
    for t, w in enumerate(noise, 1):
        x = dynamics(world, x, K @ x, w, time=t)
        np.testing.assert_allclose(x, states[t], atol=1e-12)


def test_a_plant_that_changes_needs_the_step():
    varying = plants.varying(lambda t: PLANT.replace(B=B * (1 + (t > 1))), every=9)
    for world in SWITCHING, plants.saturating(varying, 5):
        with pytest.raises(InputError, match=r"changes in time.*time=t.*plant.at\(t\)"):
            dynamics(world, W, 1, 0)
        np.testing.assert_allclose(dynamics(world, [0, 0], 1, 0, time=9), B[:, 0])
        np.testing.assert_allclose(dynamics(world.at(10), [0, 0], 1, 0), 2 * B[:, 0])


def test_an_edit_of_a_users_function_is_seen():
    gain = np.ones(())
    world = plants.nonlinear(lambda x, u: gain * x, PLANT)
    for gain[...] in 2, 3:
        np.testing.assert_allclose(dynamics(world, W, 0, 0), gain * W)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        (r"x has shape \(2, 1\), but must be \(..., 2\)", (PLANT, B, U, W)),
        (r"u has shape \(2,\).* 1 input", (PLANT, X, W, W)),
        (r"w has shape \(1,\)", (PLANT, X, U, [1])),
        ("do not broadcast", (PLANT, X[:, 0], U, W)),
        ("x must be a rectangle of real numbers", (PLANT, None, U, W)),
        ("Expected a jaxlqr.Plant", (A, X, U, W)),
        ("step returns the shape", (plants.nonlinear(lambda x, u: u, PLANT), X, U, W)),
        ("jax.vmap", (jax.tree.map(lambda a: np.stack([a, a]), PLANT), X, U, W)),
    ],
)
def test_wrong_arguments_are_named(message, arguments):
    with pytest.raises(InputError, match=message):
        dynamics(*arguments)
