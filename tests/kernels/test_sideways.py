"""A function that is run with the seeds side by side gives what it gives for each seed alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlqr._kernels.sideways import sideways

FUNCTIONS = {
    "products": lambda X, y, W: (W @ y, y @ X.T, X @ W, W.T @ X.T, y @ y, jnp.outer(y, W[0])),
    "batches": lambda X, y, W: jnp.einsum(
        "bij,kbj->kib", jnp.stack([X, 2 * X]), X[:, None] + W[:2]
    ),
    "reductions": lambda X, y, W: (X.sum(), X.max(0), X.min(1), (X > 0).any(1), (y < 1).all()),
    "mixed": lambda X, y, W: (jnp.where(y[0] > 0, W, y), X * y[0], jnp.clip(W, y, 1), W**2, 1.0),
    "indices": lambda X, y, W: (X[y.argmax() % 2], W.at[1].add(y), jnp.sort(y), jnp.r_[y, W[0]]),
    "loops": lambda X, y, W: jax.lax.scan(
        lambda c, rows: (jnp.tanh(W @ c) + rows[0], rows[1] @ c), W[0], (X, W[:2]), reverse=True
    ),
    "branches": lambda X, y, W: (
        jax.lax.cond(y[0] > 0, lambda: X @ y, lambda: X[:, 0]),
        jax.lax.while_loop(lambda v: v @ v < 50, lambda v: 2 * v, y),
    ),
    "library": lambda X, y, W: (
        jnp.linalg.solve(W, y),
        jax.nn.relu(X),
        jax.grad(jnp.linalg.norm)(y),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_the_function_on_each_lane(name, x64):
    generator = np.random.default_rng(0)
    args = [generator.normal(size=shape) for shape in ((2, 3, 5), (3, 5), (3, 3, 1))]
    function = FUNCTIONS[name]
    found = jax.jit(lambda *args: sideways(function, *args, anchor=jnp.zeros(1, int)))(*args)
    for lane in range(5):
        alone = jax.jit(function)(args[0][..., lane], args[1][..., lane], args[2][..., 0])
        for value, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(value[..., lane], wanted, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", ["products", "batches", "loops"])
def test_small_products_are_written_out(name):
    args = jnp.zeros((2, 3, 5)), jnp.zeros((3, 5)), jnp.zeros((3, 3, 1))

    def text(plain):
        anchor = jnp.zeros(1, int)
        return str(
            jax.make_jaxpr(lambda: sideways(FUNCTIONS[name], *args, anchor=anchor, plain=plain))()
        )

    assert "dot_general" in text(True) and "dot_general" not in text(False)
