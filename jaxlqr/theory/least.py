"""The least regret without a hint: the c with which it grows as c·√T at best."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._base.checks import is_traced
from jaxlqr._base.errors import warn
from jaxlqr._base.types import ArrayLike, Matrix
from jaxlqr._compile.programs import Program
from jaxlqr._kernels.lanes import precise
from jaxlqr.engines.environment import Environment
from jaxlqr.linalg.factor import cholesky, covariance_root
from jaxlqr.linalg.lyapunov import series
from jaxlqr.loop.preflight import check_plant
from jaxlqr.plants.optimum import NO_NEED_TO_EXPLORE, least_constant
from jaxlqr.plants.problem import Plant
from jaxlqr.theory import design, local

_NOTHING_LEFT = {"float64": 1e-6, "float32": 1e-3}  # of the whole constant: the design's accuracy


def _whole(env: Environment) -> Array:
    return least_constant(env.A, env.B, env.known.Q, env.known.covariance, env.best)


@precise
def _left(env: Environment, basis: Matrix) -> Array:
    """Return the constant if only these directions, in the given units, are unknown."""
    P, K, curvature, *_ = env.best
    F = env.A + env.B @ K
    noise = covariance_root(env.known.covariance).root
    states = covariance_root(series(F, env.known.covariance).X).root
    blind = cholesky(curvature).root.T @ jnp.hstack([-K, jnp.eye(len(K), dtype=K.dtype)])
    harm = states.T @ F.T @ P @ noise
    parts = noise, blind, harm, env.units.model(basis)
    c = design.least_constant(design.Problem(*map(jnp.asarray, parts)))
    return jnp.where(c <= _NOTHING_LEFT[c.dtype.name] * _whole(env), 0, c)


_compiled = Program(_left)


@local.or_nan
def _traced(plant: Plant, basis: Array | None) -> tuple[Array, Array]:
    env, _ = local.natural_environment(plant)
    return _whole(env) if basis is None else _left(env, basis), local.is_sound(plant, env)


def least_regret(
    plant: Plant, *, entries: ArrayLike | None = None, basis: ArrayLike | None = None
) -> float:
    """Return the c for which, without a hint, regret is about c √T at best.

    It is 2m √κ, with κ = tr(P (Σ − Σw) P Σw) for the optimal loop's stationary covariance Σ. That
    is a heuristic for long runs, and no theorem. `controllers.budgeted` reaches it.

    It works under `jit`, `vmap` and `grad`, in the plant and `basis`. Traced values cannot raise,
    so what would be refused gives NaN. Where c is zero or NaN, its derivative is zero. With
    `entries` or `basis` it has only a first derivative.

    Args:
        plant: The true plant, with any noise covariance and cross term.
        entries: A mask of shape (n, n + m), true where (A B) is known; None. It cannot be traced.
        basis: Matrices of shape (k, n, n + m), along which alone (A B) is unknown; None.

    Returns:
        c: a float, or a JAX array if an argument was traced. It is zero where what is known makes
        log T possible, and where what stays hidden leaves under a millionth of the whole constant
        (a thousandth in float32). It is also zero where κ is, and a warning then says that no
        exploration is needed.

    Raises:
        InputError: If the plant is not linear, or not fixed, or if both `entries` and `basis`
            are given.

    Example:
        >>> plant = plants.load("laplacian")
        >>> round(theory.least_regret(plant), 3)
        9.652
        >>> theory.least_regret(plant, entries=[[False] * 3 + [True] * 3] * 3)  # B is known
        0.0
    """
    check_plant(plant, "least_regret")
    basis = local.unknown_directions(plant, entries, basis)
    if is_traced(plant, basis):
        return _traced(plant, basis)  # type: ignore[return-value]
    env, _ = local.natural_environment(plant)
    whole = float(_whole(env))
    if not whole:
        warn(NO_NEED_TO_EXPLORE)
    if basis is None or not whole:
        return whole
    with jax.enable_x64(True):
        return float(_compiled(env, basis))
