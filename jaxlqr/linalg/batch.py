"""What the public solvers share: argument checks, broadcasting and implicit derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._kernels.lanes import in_tiles, traced_once
from jaxlqr._kernels.tiers import can_flag

_WIDEST_TILE = 104  # lanes. Wider tiles leave the cache, and at 128 their rows share its sets.
_VECTOR = 8  # lanes, of which a tile is a whole multiple
_CAREFUL_TILE = 16  # lanes that are solved again at a time: few need it
_LARGEST_SIDE_BY_SIDE = 16  # rows. A larger problem fills the cache by itself, and is solved alone.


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


def _over_leading_axes(solver: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a solver of one problem across the broadcast leading axes of its matrices."""
    batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in matrices))
    if not batch:
        return solver(*matrices)
    flat = [
        jnp.broadcast_to(a, batch + a.shape[-2:]).reshape(math.prod(batch), *a.shape[-2:])
        for a in matrices
    ]
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), jax.vmap(solver)(*flat))


def batched(solver: Callable[..., Any]) -> Callable[..., Any]:
    """Return a solver for any leading axes. It is jitted, unless that would hold back a flag."""
    whole = functools.partial(_over_leading_axes, solver)
    jitted = traced_once(whole)
    return lambda *matrices: (whole if can_flag() else jitted)(*matrices)


def no_tangent(value: Array) -> Any:
    """Return the zero tangent of a flag, a count or a diagnostic."""
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def tile_width(matrices: Array) -> int:
    """Return how many of these (n, n, lanes) problems a solver takes at a time on a CPU."""
    n, _, lanes = matrices.shape
    if n > _LARGEST_SIDE_BY_SIDE:
        return 1
    tiles = max(math.ceil(lanes / _WIDEST_TILE), 1)
    return _VECTOR * max(math.ceil(lanes / tiles / _VECTOR), 1)


def careful_width(matrices: Array) -> int:
    """Likewise for the solvers' second tier."""
    return min(tile_width(matrices), _CAREFUL_TILE)


def alone_if_large(kernel: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Return a kernel of one matrix over lanes that takes large ones one at a time."""
    return lambda X: in_tiles(kernel, (X,), 1) if tile_width(X) == 1 else kernel(X)
