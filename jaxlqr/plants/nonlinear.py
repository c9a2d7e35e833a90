"""A plant whose next state is a user's function of the state and the input."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, warn
from jaxlqr._base.node import static
from jaxlqr.plants.world import World, Wrapper

_FAR = 0.05  # a slope's distance from A or B, relative to that matrix, which earns a warning
_AT_REST = 1e-3  # of a step's noise: how far step(0, 0) may lie from zero without a warning


class Nonlinear(Wrapper):
    """The plant x' = step(x, u) + w."""

    step: Callable[..., Array] = static()
    params: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.step):
            raise InputError(
                f"step must be a function of (x, u), but it is {self.step!r:.60}. The call is "
                "plants.nonlinear(step, plant)."
            )
        for value in jax.tree.leaves(self.params):
            checks.array("params", value, finite=False)

    def next_state(self, x: Array, u: Array) -> Array:
        moved = self.step(x, u) if self.params is None else self.step(x, u, self.params)
        moved = jnp.asarray(moved)
        if jnp.iscomplexobj(moved):
            raise InputError("step returns complex numbers, but a state is real.")
        return moved.astype(x.dtype)

    def check(self) -> None:
        super().check()
        if checks.is_traced(self):
            return
        with jax.enable_x64(True):
            x = jnp.zeros(self.n)
            u = jnp.zeros(self.m)
            self._check_shape(x, u)
            rest, slopes = jax.jit(lambda *z: (self.next_state(*z), self._slopes(*z)))(x, u)
        if not checks.is_traced(rest, slopes):
            self._compare(np.asarray(rest), [np.asarray(slope) for slope in slopes])

    def _slopes(self, x: Array, u: Array) -> tuple[Array, Array]:
        return jax.jacfwd(self.next_state, (0, 1))(x, u)

    def _check_shape(self, x: Array, u: Array) -> None:
        try:
            moved = jax.eval_shape(lambda *z: self.next_state(*z), x, u)
        except InputError:
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
            raise InputError(
                f"step cannot be traced for x of shape {x.shape} and u of shape {u.shape}: "
                f"{cause}. Write it with jax.numpy, and with jnp.where in place of `if`."
            ) from error
        if moved.shape != x.shape:
            raise InputError(
                f"step returns the shape {moved.shape}, but must return the next state, of shape "
                f"{x.shape}."
            )

    def _compare(self, rest: np.ndarray, slopes: list[np.ndarray]) -> None:
        """Warn where the linear model is not the function's own at the origin."""
        linear = self.linear
        for name, slope, stated in zip("AB", slopes, (linear.A, linear.B), strict=True):
            distance = np.linalg.norm(slope - stated)
            size = np.linalg.norm(stated)
            if not distance <= _FAR * size:
                warn(
                    f"The slope of step at zero is far from the plant's {name}: they differ by "
                    f"{distance:.2g}, and ‖{name}‖ is {size:.2g}. The reference controller and the "
                    "hints use the plant's. Take A and B from jax.jacfwd(step, (0, 1))."
                )
        if not np.linalg.norm(rest) <= _AT_REST * np.trace(linear.covariance) ** 0.5:
            warn(
                f"step(0, 0) is {rest}, so zero is no steady state, and the cost pulls toward a "
                "point that the plant cannot hold. State x and u about the operating point."
            )


def nonlinear(step: Callable[..., Array], plant: World, params: Any = None) -> Nonlinear:
    """Return the plant x' = step(x, u) + w.

    Regret is the cost over that of the linear model's optimal gain, on the same noise.

    Args:
        step: A function of x, of shape (n,), and u, of shape (m,), written with `jax.numpy`. It
            returns the next state. Both are measured from the operating point.
        plant: Gives Q, R, the noise, and the linear model (A, B) that hints tell.
        params: A number, an array or a dict of them, or None. If it is given, the call is
            `step(x, u, params)`, and it can be swept and differentiated.

    Returns:
        A plant for `simulate`, `rollout`, `trajectory` and the gradients.

    Raises:
        InputError: Before a run, if `step` cannot be traced or returns a wrong shape.

    Example:
        >>> soft = plants.nonlinear(lambda x, u: 0.9 * jnp.tanh(x) + u, jaxlqr.Plant(0.9, 1, 1, 1))
        >>> soft.n
        1
    """
    return Nonlinear(plant, step, params)
