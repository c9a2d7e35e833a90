"""The sharp constant under JAX's transformations, against its values in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import quickly

from jaxlqr import Plant, theory

pytestmark = pytest.mark.usefixtures("x64")
LONG = [pytest.mark.slow, pytest.mark.exhaustive]
A, B, NOISE = np.array([[1.2, 0.5], [-0.3, 0.9]]), np.array([[0.3], [1]]), [[1, 0.3], [0.3, 2]]
UNSTABLE = Plant(A, B, [1, 2], 0.5, noise_cov=NOISE, S=[0.1, 0.2])
BASIS = np.array([[[1, 0, 0], [0, 1, 0.5]], [[0, 1, 0], [1, 0, 0]]])
KINDS = {
    "hint_b": {},
    "hint_a": {"algorithm": "hint_a"},
    "entries": {"entries": [[True, False, False], [False, False, True]]},
    "basis": {"basis": BASIS},
}


def in_units(plant, x, u):
    x = np.array(x)
    both = np.outer(x, x)
    scaled = plant.A * x[:, None] / x, plant.B * x[:, None] / u, plant.Q / both, plant.R / u**2
    return Plant(*scaled, noise_cov=plant.noise_cov * both, S=plant.S / x[:, None] / u)


def nudged(plant, r, steps):
    """Change each number by a share of itself. The last step is r's."""
    leaves, tree = jax.tree.flatten(plant)
    moved = [
        leaf * (1 + step * np.cos(np.indices(np.shape(leaf)).sum(0)))
        for leaf, step in zip(leaves, steps, strict=False)
    ]
    return tree.unflatten(moved), r * (1 + steps[-1])


def assert_gradients_match(plants, **kind):
    def constant(steps, plant):
        plant, r = nudged(plant, 3.0, steps)
        return theory.sharp_constant(plant, r=r, **kind).c

    traced = quickly(jax.value_and_grad(constant))
    for plant in plants:
        steps = 1e-5 * np.eye(len(jax.tree.leaves(plant)) + 1)
        c, slopes = traced(0 * steps[0], plant)
        assert c == pytest.approx(constant(0 * steps[0], plant), rel=1e-10)
        central = [(constant(step, plant) - constant(-step, plant)) / 2e-5 for step in steps]
        np.testing.assert_allclose(slopes, central, rtol=1e-6, atol=1e-8 * c)


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[] if k == "hint_b" else LONG) for k in KINDS]
)
def test_gradients_are_central_differences(kind):
    assert_gradients_match([UNSTABLE, in_units(UNSTABLE, [1e-4, 1e3], 1e5)], **KINDS[kind])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradients_where_the_noise_is_singular():
    unreached = Plant([[1.1, 0.4], [0, 0.5]], [1, 0], 1, 1, noise_cov=[1, 0])
    assert_gradients_match([unreached, unreached.replace(A=A, B=B)])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_member_with_no_constant_leaves_the_others_alone():
    def constants(noise, a, b, r):
        found = jax.vmap(
            lambda a, b, r: theory.sharp_constant(Plant(a, b, 1, 1, noise), "hint_a", r)
        )(a, b, r)
        return jnp.sum(found.c**2), found

    # Sound; not stabilizable; K* = 0; not a number; epochs that do not grow.
    a, b, r = np.array([[1.1, 1, 2], [1.1, 0, 2], [0, 1, 2], [np.nan, 1, 2], [1.1, 1, 1]]).T
    slopes, found = quickly(jax.grad(constants, (0, 1, 2, 3), has_aux=True))(2.0, a, b, r)
    c = theory.sharp_constant(Plant(1.1, 1, 1, 1, 2.0), "hint_a").c
    np.testing.assert_allclose(found.c, [c] + 4 * [np.nan])
    assert found.logarithmic.tolist() == [True] + 4 * [False]
    assert slopes[0] == pytest.approx(2 * c**2)  # c is proportional to σ²
    assert all(slope[0] and not slope[1:].any() for slope in slopes[1:])


def test_a_traced_basis_that_is_not_identified_gives_inf():
    constant = jax.vmap(lambda basis: theory.sharp_constant(UNSTABLE, basis=basis))
    found = quickly(constant)(np.stack([BASIS, np.stack([BASIS[0], 2 * BASIS[0]])]))
    expected = theory.sharp_constant(UNSTABLE, basis=BASIS)
    assert {type(value) for value in jax.tree.leaves(expected)} == {float}
    np.testing.assert_allclose(found.c, [expected.c, np.inf])
    np.testing.assert_allclose(found.conditioning, [expected.conditioning, np.inf])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_traced_weights_that_a_plant_refuses_give_nan():
    constant = jax.vmap(lambda Q, R: theory.sharp_constant(Plant(0.5, 1, Q, R)).c)
    found = quickly(constant)(np.array([1, -0.1, 1]), np.array([1, 1, -0.1]))
    np.testing.assert_allclose(found, [theory.sharp_constant(Plant(0.5, 1, 1, 1)).c, *2 * [np.nan]])
