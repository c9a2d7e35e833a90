"""What the public solvers share: argument checks, broadcasting and implicit derivatives."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.core.errors import InputError

CAREFUL_TILE = 16  # lanes that are solved again at a time: few need it
# Within `with careful(False)`, solvers are traced without their second tier, and compile sooner.
careful = jax.make_user_context(default_value=True)


def as_matrices(layout: dict[str, str], *values: Any) -> list[Array]:
    """Return floating arrays whose last two axes fit a layout such as {"A": "nn", "B": "nm"}."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise InputError(f"{', '.join(layout)} must be real, but they are {dtype}.")
    arrays = [a.reshape(-1, 1) if a.ndim < 2 else a for a in arrays]
    sizes: dict[str, int] = {}
    for (name, axes), a in zip(layout.items(), arrays, strict=True):
        wanted = tuple(sizes.setdefault(x, k) for x, k in zip(axes, a.shape[-2:], strict=True))
        if a.shape[-2:] != wanted:
            raise InputError(
                f"{name} has shape {a.shape}, but must end in {wanted}: it is {'×'.join(axes)}."
            )
    try:
        np.broadcast_shapes(*(a.shape[:-2] for a in arrays))
    except ValueError:
        shapes = ", ".join(f"{name} {a.shape}" for name, a in zip(layout, arrays, strict=True))
        raise InputError(f"The leading batch axes do not broadcast: {shapes}.") from None
    return [a.astype(dtype) for a in arrays]


def over_leading_axes(solver: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a solver of one problem across the broadcast leading axes of its matrices."""
    batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in matrices))
    if not batch:
        return solver(*matrices)
    flat = [
        jnp.broadcast_to(a, batch + a.shape[-2:]).reshape(math.prod(batch), *a.shape[-2:])
        for a in matrices
    ]
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), jax.vmap(solver)(*flat))


def no_tangent(value: Array) -> Any:
    """Return the zero tangent of a flag, a count or a diagnostic."""
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def tile_width(matrices: Array) -> int:
    """Return how many of these (n, n, lanes) problems a solver takes at a time on a CPU.

    A chunk of 256 small problems stays whole, since tiles would add to its time to compile.
    """
    n, _, lanes = matrices.shape
    return 16 if n > 16 else 128 if lanes > 256 else 256
