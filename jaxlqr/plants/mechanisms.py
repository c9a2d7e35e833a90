"""Two nonlinear plants, from their differential equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._base import checks
from jaxlqr._base.node import POSITIVE
from jaxlqr._base.types import Real
from jaxlqr.plants.nonlinear import Nonlinear
from jaxlqr.plants.problem import Plant

Params = dict[str, Any]
_GRAVITY = 9.81  # m/s²


def _runge_kutta(rate: Callable[[Array], Array], x: Array, dt: Real) -> Array:
    k1 = rate(x)
    k2 = rate(x + dt / 2 * k1)
    k3 = rate(x + dt / 2 * k2)
    k4 = rate(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _about_zero(
    step: Callable[..., Array], params: Params, sizes: tuple[int, int], **cost_and_noise: Any
) -> Nonlinear:
    """Return a nonlinear plant whose linear model is its own slope at zero."""
    params = {name: POSITIVE.check(name, value) for name, value in params.items()}
    with jax.enable_x64(True):
        slopes = jax.jit(jax.jacfwd(step, (0, 1)))(*map(np.zeros, sizes), params)
    A, B = slopes if checks.is_traced(slopes) else map(np.asarray, slopes)
    return Nonlinear(Plant(A, B, **cost_and_noise), step, params)


def _cart_pole_step(x: Array, u: Array, p: Params) -> Array:
    def rate(x: Array) -> Array:
        _, speed, angle, turning = x
        sin = jnp.sin(angle)
        cos = jnp.cos(angle)
        mass = p["cart_mass"] + p["pole_mass"]
        moment = p["pole_mass"] * p["length"]
        push = (u[0] + moment * turning**2 * sin) / mass
        spin = (_GRAVITY * sin - cos * push) / (4 / 3 * p["length"] - moment * cos**2 / mass)
        return jnp.stack([speed, push - moment * spin * cos / mass, turning, spin])

    return _runge_kutta(rate, x, p["dt"])


def nonlinear_cart_pole(
    cart_mass: Real = 1.0,
    pole_mass: Real = 0.1,
    length: Real = 0.5,
    dt: Real = 0.05,
    sigma: Real = 0.003,
) -> Nonlinear:
    """Return a uniform pole that is balanced upright on a cart, with no friction.

    The state is the cart's position and speed, and the pole's angle and its rate, in SI units. The
    input is the force on the cart. Q is I, and R is 0.1.

    Args:
        cart_mass: In kg; 1.
        pole_mass: In kg; 0.1.
        length: From the pivot to the pole's centre, in m; 0.5.
        dt: The length of a step, in s; 0.05.
        sigma: The noise's standard deviation in each state; 0.003. It sets how far the pole sways.

    Returns:
        A nonlinear plant. Pass the function itself as the plant to sweep or differentiate these.

    Raises:
        InputError: If a parameter is not positive.

    Example:
        >>> plants.nonlinear_cart_pole(pole_mass=0.2).linear.B.shape
        (4, 1)
    """
    params = {"cart_mass": cart_mass, "pole_mass": pole_mass, "length": length, "dt": dt}
    return _about_zero(_cart_pole_step, params, (4, 1), Q=1.0, R=0.1, sigma=sigma)


def _tanks_step(x: Array, u: Array, p: Params) -> Array:
    def rate(x: Array) -> Array:
        # By Torricelli's law a tank drains as the root of its level, and an empty one not at all.
        level = p["level"] + x
        root = jnp.sqrt(jnp.where(level > 0, level, 1)) * (level > 0)
        outflow = p["outlet"] * (root - jnp.sqrt(p["level"]))
        return jnp.stack([u[0] - outflow[0], outflow[0] - outflow[1]])

    return _runge_kutta(rate, x, p["dt"])


def nonlinear_tanks(
    level: Real = 1.0, outlet: Real = 0.2, dt: Real = 1.0, sigma: Real = 0.02
) -> Nonlinear:
    """Return two tanks of unit area. A pump fills the upper one, which drains into the lower one.

    The state is both levels, and the input is the pump's flow, all measured from the steady
    state. Q is diag(1, 10), and R is 1.

    Args:
        level: The steady level of both tanks; 1.
        outlet: A tank at the level h drains at `outlet`·√h; 0.2.
        dt: The length of a step; 1.
        sigma: The noise's standard deviation in each level; 0.02.

    Returns:
        A nonlinear plant. Pass the function itself as the plant to sweep or differentiate these.

    Raises:
        InputError: If a parameter is not positive.

    Example:
        >>> plants.nonlinear_tanks().linear.A.round(2)
        array([[0.9 , 0.  ],
               [0.09, 0.9 ]])
    """
    params = {"level": level, "outlet": outlet, "dt": dt}
    return _about_zero(_tanks_step, params, (2, 1), Q=[1.0, 10.0], R=1.0, sigma=sigma)
