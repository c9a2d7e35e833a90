"""Counter-based normal noise: a draw depends on (seed, index, step, component) alone.

The generator is Threefry-2x32 with 20 rounds (Salmon et al. 2011), which is also JAX's. Written
as plain integer operations it compiles to one vectorised loop on a CPU, which JAX's own does not.
One call serves two steps of one component, through the Box–Muller transform in float32. The
radius uses all 32 bits of its word, so the tails end at 6.76σ, beyond which lies 1.4e-11.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The counter's second word holds a stream above bit 18, and the time's high bits below it.
PROCESS, EXPLORATION, CONTROLLER, LEAP = 0, 4096, 8192, 12288

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
# sin(πv/2)/v as a polynomial in v², good to 7e-9 for |v| ≤ 1.
_SINE = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.sinc(s**0.5 / 2) * np.pi / 2, 4, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)


def threefry(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the two output words for the counter (a, b) and the key (key[0], key[1])."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = a + keys[0], b + keys[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + keys[(group + 1) % 3], b + keys[(group + 2) % 3] + np.uint32(group + 1)
    return a, b


def _halves(count: Array) -> tuple[Array, Array]:
    """Split a count into its low and high 32 bits."""
    high = count >> 32 if count.dtype.itemsize == 8 else 0 * count
    return count.astype(jnp.uint32), high.astype(jnp.uint32)


def _words(key: Array, low: Array, high: Array, stream: Any) -> Array:
    """Return both words on a last axis, which is the layout in which XLA computes them once."""
    a, b = threefry(key, low, high | (jnp.asarray(stream, jnp.uint32) << 18))
    return jnp.where(jnp.arange(2) == 0, a[..., None], b[..., None])


def box_muller(words: Array) -> Array:
    """Map words of shape (k, ..., 2) to standard normals of shape (2k, ...)."""
    uniform = (words[..., 0].astype(jnp.float32) + 0.5) * np.float32(2.0**-32)
    radius = jnp.sqrt(-2 * jnp.log(jnp.minimum(uniform, 1)))
    # The second word is an angle in turns; a quarter turn on gives the other coordinate.
    quarter = np.array([0, 2**30], np.uint32).reshape(2, *[1] * (words.ndim - 2))
    angle = lax.bitcast_convert_type(words[:, None, ..., 1] + quarter, jnp.int32)
    v = jnp.abs(angle.astype(jnp.float32)) * np.float32(2.0**-30) - 1
    c, s = _SINE, v * v
    sine = v * (c[0] + c[1] * s + (s * s) * (c[2] + c[3] * s + c[4] * (s * s)))
    return (radius[:, None] * sine).reshape(-1, *words.shape[1:-1])


def stored(compute: Any, anchor: Array) -> Any:
    """Compute an array once. XLA would otherwise fuse it into each reader, and repeat it there.

    A conditional is the one fence that every supported version keeps; `anchor` is never negative.
    """
    like = jax.eval_shape(compute)
    return lax.cond(anchor.ravel()[0] >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, like))


def block(key: Array, first: Array, steps: int, streams: np.ndarray) -> Array:
    """Return noise of shape (steps, streams, lanes), from each lane's even step `first` on."""
    pairs = (first >> 1) + jnp.arange(steps // 2, dtype=first.dtype)[:, None, None]
    low, high = _halves(pairs)  # outside the fence: 64-bit lanes would halve its vector width
    words = stored(lambda: _words(key, low, high, streams[:, None]), first)
    return stored(lambda: box_muller(words), first)


def streams(n: int, m: int) -> np.ndarray:
    """Return the streams of ξ = (w, η), with m = 0 where the policy does not explore."""
    return np.concatenate([PROCESS + np.arange(n), EXPLORATION + np.arange(m)])


def at_step(key: Array, t: Array, streams: np.ndarray) -> Array:
    """Return one seed's noise at one step."""
    return block(key[:, None], (t - t % 2)[None], 2, streams)[t % 2, :, 0]


def subkey(key: Array, t: Array, stream: Any) -> Array:
    """Return the key of one use, at one step."""
    return _words(key, *_halves(t), stream)


def normals(key: Array, count: int) -> Array:
    """Return `count` standard normals from a key of one use."""
    return box_muller(_words(key, *_halves(jnp.arange(-(-count // 2))), 0))[:count]


def seed_key(seed: Any, index: Any) -> Array:
    """Return the key of run `index`: that of jax.random.fold_in(jax.random.key(seed), index)."""
    return jnp.stack(threefry(seed, jnp.zeros((), jnp.uint32), jnp.asarray(index, jnp.uint32)))


def seed_words(seed: int) -> np.ndarray:
    """Return a 64-bit seed as the two words of a key."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
