"""Laws of the noise. Each has mean 0 and variance 1, and is a function of standard normals.

So every law is driven by the same draws, and runs under different laws can be compared by seed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import Node, Range, Statics, static
from jaxlqr._base.user_code import current, in_scope

NAMES = "gaussian", "uniform", "laplace", "student"


class NoiseLaw(Node):
    """It has no leaves: programs are compiled for it."""

    noise: Any = static(default="gaussian")
    freedom: float | None = static(default=None)

    def __call__(self, z: Array, more: Callable[[], Array]) -> Array:
        """Return noise, given standard normals, and a way to draw as many more."""
        if self.noise == "gaussian":
            return z
        if self.noise == "uniform":
            return 3**0.5 * lax.erf(z * 0.5**0.5)
        if self.noise == "laplace":
            return -jnp.sign(z) * 0.5**0.5 * jnp.log(lax.erfc(jnp.abs(z) * 0.5**0.5))
        if self.freedom is not None:  # Bailey's polar method
            square = z**2 + more() ** 2
            return z * jnp.sqrt((self.freedom - 2) * jnp.expm1(square / self.freedom) / square)
        return jnp.asarray(self.noise(z), z.dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NoiseLaw) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> Statics:
        return Statics([self.noise, self.freedom])


def _check_own(function: Callable[[Array], Array]) -> None:
    scope = current()
    checked = scope.kept.setdefault(_check_own, []) if scope else []
    if any(function is other for other in checked):  # the plants of one call may share a law
        return
    grid = scipy.special.ndtri((np.arange(2**18) + 0.5) / 2**18)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        values = np.asarray(in_scope(function)(jnp.asarray(grid)))
    if values.shape != grid.shape or not (abs(values.mean()) < 0.005 > abs(values.var() - 1)):
        raise InputError(
            "noise must map standard normals, entry by entry, to numbers of mean 0 and variance 1, "
            f"but it gives the mean {values.mean():.3g} and the variance {values.var():.3g}. Its "
            "size belongs in sigma or noise_cov."
        )
    checked.append(function)


def check_law(noise: Any, freedom: Any) -> float | None:
    """Refuse an unknown law, or one with no variance. Return its degrees of freedom."""
    if callable(noise):
        _check_own(noise)
    elif not isinstance(noise, str) or noise not in NAMES:
        raise unknown("noise", noise, NAMES)
    if (noise == "student") != (freedom is not None):
        raise InputError('noise="student" and noise_freedom, its degrees of freedom, go together.')
    if freedom is None:
        return None
    freedom = Range().check("noise_freedom", freedom)
    if freedom <= 2:
        raise InputError(
            f"Student's t with {freedom:g} degrees of freedom has no finite variance, so no cost "
            "is finite. Give noise_freedom above 2."
        )
    return freedom


def check_gaussian(noise: Any, what: str, remedy: str) -> None:
    """Refuse other noise, for what rests on Gaussian laws."""
    if noise != "gaussian":
        name = noise if isinstance(noise, str) else "your own"
        raise InputError(f"{what} holds for Gaussian noise only, and this is {name}. {remedy}")
