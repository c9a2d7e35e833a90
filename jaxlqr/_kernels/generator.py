"""Standard normal numbers from counters.

The generator is Threefry-2x32 with 20 rounds (Salmon et al. 2011), which is also JAX's. Written
as plain integer operations it compiles to one vectorised loop on a CPU, which JAX's own does not.

Its two words give two normals by the Box–Muller transform, to 1e-8. The radius uses all 32 bits
of its word, so the tails end at 6.76σ, beyond which lies 1.4e-11. The transform runs in the
precision of the run: in float32 its last bit changes with the compiler's choice of fused
multiply-adds, and with it a seed would depend on the size of its chunk.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlqr._kernels.lanes import stored
from jaxlqr._kernels.primitive import over_lanes

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
# sin(πv/2)/v as a polynomial in v², good to 7e-9 for |v| ≤ 1.
_SINE = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.sinc(s**0.5 / 2) * np.pi / 2, 4, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def threefry(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the two output words for the counter (a, b) and the key (key[0], key[1])."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a = a + keys[0]
    b = b + keys[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + keys[(group + 1) % 3]
        b = b + keys[(group + 2) % 3] + np.uint32(group + 1)
    return a, b


def words(key: Array, a: Array, b: Array) -> Array:
    """Return both words on a last axis, which is the layout in which XLA computes them once."""
    a, b = threefry(key, a, b)
    return jnp.where(jnp.arange(2) == 0, a[..., None], b[..., None])


def _quartic(c: list[Any], s: Array) -> Array:
    """Evaluate by Estrin's scheme, whose products do not wait for each other."""
    return c[0] + c[1] * s + (s * s) * (c[2] + c[3] * s + c[4] * (s * s))


def _log(u: Array) -> Array:
    """Return log u to 2e-9. XLA's own float64 logarithm is not vectorised on a CPU."""
    integer = np.dtype(f"i{u.dtype.itemsize}")
    shift = jnp.finfo(u.dtype).nmant
    bits = lax.bitcast_convert_type(u, integer)
    exponent = (bits - np.array(0.5**0.5, u.dtype).view(integer)) >> shift
    mantissa = lax.bitcast_convert_type(bits - (exponent << shift), u.dtype)
    z = (mantissa - 1) / (mantissa + 1)
    atanh = z * _quartic([1, 1 / 3, 1 / 5, 1 / 7, 1 / 9], z * z)
    return exponent.astype(jnp.int32).astype(u.dtype) * math.log(2) + 2 * atanh


def box_muller(pairs: Array, dtype: DTypeLike) -> Array:
    """Map words of shape (k, ..., 2) to standard normals of shape (2k, ...)."""
    radius = jnp.sqrt(-2 * _log((pairs[..., 0].astype(dtype) + 0.5) * 2.0**-32))
    # The second word is an angle in turns; a quarter turn on gives the other coordinate.
    quarter = np.array([0, 2**30], np.uint32).reshape(2, *[1] * (pairs.ndim - 2))
    angle = lax.bitcast_convert_type(pairs[:, None, ..., 1] + quarter, jnp.int32)
    v = jnp.abs(angle.astype(dtype)) * 2.0**-30 - 1
    return (radius[:, None] * (v * _quartic(_SINE, v * v))).reshape(-1, *pairs.shape[1:-1])


@functools.cache
def _normals(pairs: int, dtype: np.dtype) -> Callable[[Array], Array]:
    def draw(key: Array) -> Array:
        counter = jnp.arange(pairs, dtype=jnp.uint32)[:, None]
        anchor = (key >> 1).astype(jnp.int32)
        drawn = stored(lambda: words(key, counter, jnp.zeros_like(counter)), anchor)
        return stored(lambda: box_muller(drawn, dtype), anchor)

    return over_lanes(draw, like=lambda key: jnp.zeros((2 * pairs, key.shape[-1]), dtype))


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return standard normals from a key of one use. Both precisions give the same draws."""
    count = math.prod(shape)
    draw = _normals(math.ceil(count / 2), jnp.dtype(dtype))
    return draw(jax.random.key_data(key))[:count].reshape(shape)


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return numbers in (0, 1) from a key of one use. Both precisions give the same draws."""
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    drawn = threefry(jax.random.key_data(key), counter, jnp.zeros_like(counter))[0]
    return (((drawn >> 12).astype(dtype) + 0.5) * 2.0**-20).reshape(shape)


def brownian(key: Array, t: Array, shape: tuple[int, ...]) -> Array:
    """Return standard Brownian paths at a whole time up to 2⁵⁰, with no state.

    This is Lévy's construction: a line, and at each scale a tent over the interval that holds t.
    """
    levels = np.arange(51)
    width = (2.0 ** (50 - np.maximum(levels - 1, 0))).astype(t.dtype)
    place, within = jnp.divmod(t, width)
    tents = jnp.where(levels == 0, t, jnp.minimum(within, width - within)) / np.sqrt(width)
    high, low = (part.astype(jnp.uint32) for part in jnp.divmod(place, 2.0**32))
    keys = words(jax.random.key_data(key), low, high | (levels << 20).astype(np.uint32))
    draws = jax.vmap(
        lambda k: normal(jax.random.wrap_key_data(k, impl="threefry2x32"), shape, t.dtype)
    )(keys)
    return jnp.tensordot(tents, draws, 1)
