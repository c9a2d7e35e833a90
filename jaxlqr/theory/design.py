"""The cheapest exploration when part of the plant is known: a problem of optimal design.

The optimal loop is blind to the changes Δ (−K* I) of (A B). Write Δ = L Z Cᵀ, for Σw = L Lᵀ and
Λ = C Cᵀ, and let Z₁, Z₂, … span those changes that the knowledge allows. Exploration with the Gram
matrix C⁻ᵀ E C⁻¹ costs tr E, and gives the information Iₖₗ = tr(Zₖ E Zₗᵀ). The error that is left
costs tr(I⁻¹ H) a step, where Hₖₗ = tr(Zₖᵀ Gᵀ G Zₗ) and G = Σ^½ Fᵀ P L. So

    c = the least of tr E + tr(I⁻¹ H), over all E ⪰ 0.

That is convex, and is solved by Newton's method with the barrier −μ log det E. The best E is often
singular, and the multiplicative algorithms of optimal design then stall short of it.
"""

import functools
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxlqr._base.errors import InputError
from jaxlqr._kernels.lanes import precise
from jaxlqr.linalg.factor import cholesky, safe_sqrt

# The sine of the angle up to which a blind change counts as one that the knowledge allows.
_ALLOWED = {"float64": 1e-10, "float32": 1e-5}
# The last μ, relative to c. It leaves c too high by m μ at most.
_LAST_BARRIER = {"float64": 1e-9, "float32": 1e-4}
_MOST_STEPS = 1000  # some dozens do


class Problem(NamedTuple):
    """The matrices of this module's heading."""

    noise: Array  # L
    blind: Array  # Cᵀ (−K* I)
    harm: Array  # G
    basis: Array  # the directions of (A B) that are unknown


class _Solution(NamedTuple):
    """All that is held fixed in a derivative."""

    changes: Array  # the Zₖ, as orthonormal columns, and then columns of zeros
    weights: Array  # of the basis, that come nearest to the change of each entry of Z
    mending: Array  # the least change of Z that takes away what is left over
    root: Array  # of E


class _Path(NamedTuple):
    steps: Array
    barrier: Array  # μ
    root: Array


def _columns(problem: Problem) -> tuple[Array, Array]:
    """Return the changes of (A B) that the entries of Z make, and the basis, as columns."""
    changes = jnp.kron(problem.noise, problem.blind.T)
    return changes, problem.basis.reshape(-1, len(changes)).T


def _allowed(problem: Problem) -> tuple[Array, Array, Array]:
    """Find the blind changes that lie in the span of the basis."""
    changes, basis = _columns(problem)
    span, triangle = jnp.linalg.qr(basis)
    within = span.T @ changes
    # With orthonormal rows for `blind`, the singular values are sines, however Λ is scaled.
    _, scales = jnp.linalg.qr(problem.blind.T)
    unscaled = jnp.kron(jnp.eye(len(problem.noise), dtype=scales.dtype), jnp.linalg.inv(scales))
    left, sines, right = jnp.linalg.svd((changes - span @ within) @ unscaled, full_matrices=False)
    is_allowed = sines < _ALLOWED[sines.dtype.name]
    directions = unscaled @ right.T
    return (
        jnp.linalg.qr(directions[:, ::-1])[0] * is_allowed[::-1],
        jax.scipy.linalg.solve_triangular(triangle, within),
        directions / jnp.where(is_allowed, jnp.inf, sines) @ left.T,
    )


def _whitened(harm: Array, changes: Array, root: Array) -> tuple[Array, Array]:
    """Return the Zₖ·root and the G Zₖ, in the basis in which I is the identity.

    The sum of the squares of the second is tr(I⁻¹ H).
    """
    Z = changes.T.reshape(-1, len(harm), len(root))
    seen, felt = (Z @ root).reshape(len(Z), -1), (harm @ Z).reshape(len(Z), -1)
    whitener = cholesky(seen @ seen.T + jnp.diag(~changes.any(0))).inverse
    return whitener @ seen, whitener @ felt


def _newton_step(harm: Array, changes: Array, path: _Path) -> _Path:
    """Move to root (1 + X) rootᵀ. The objective is self-concordant, so a damped X is safe."""
    n, m = len(harm), len(path.root)
    eye = jnp.eye(m, dtype=harm.dtype)
    seen, felt = _whitened(harm, changes, path.root)
    estimators = felt.T @ seen
    first, second = ((Y.T @ Y).reshape(n, m, n, m) for Y in (seen, estimators))
    slope = (path.root.T @ path.root - jnp.einsum("abac->bc", second)) / path.barrier - eye
    hessian = jnp.einsum("abij,acik->bcjk", first, second)
    hessian += hessian.swapaxes(0, 1)
    hessian = (hessian + hessian.swapaxes(2, 3)).reshape(m * m, -1) / (2 * path.barrier)
    X = -jnp.linalg.solve(hessian + jnp.kron(eye, eye), slope.ravel()).reshape(m, m)
    decrement = safe_sqrt(-jnp.sum(slope * X))
    root = path.root @ cholesky(eye + X / (1 + decrement)).root
    return _Path(path.steps + 1, jnp.where(decrement < 0.1, path.barrier / 5, path.barrier), root)


def _best_root(harm: Array, changes: Array, m: int) -> Array:
    eye = jnp.eye(m, dtype=harm.dtype)
    size = jnp.linalg.norm(_whitened(harm, changes, eye)[1])
    harm = harm / jnp.where(size > 0, size, 1)  # c is then about 1

    def goes_on(path: _Path) -> Array:
        return (path.barrier > _LAST_BARRIER[eye.dtype.name] / 5) & (path.steps < _MOST_STEPS)

    first = _Path(jnp.array(0), jnp.ones_like(size), eye)
    last = lax.while_loop(goes_on, functools.partial(_newton_step, harm, changes), first)
    return jnp.where(last.steps < _MOST_STEPS, last.root, jnp.nan)


@jax.custom_jvp
@sequential_vmap  # a batched LAPACK call can deadlock
def _solve(problem: Problem) -> _Solution:
    changes, weights, mending = _allowed(problem)
    root = _best_root(problem.harm, changes, len(problem.blind))
    return _Solution(changes, weights, mending, root)


@_solve.defjvp
def _refuse(*_: object) -> NoReturn:
    raise InputError(
        "With entries or basis, least_regret has only a first derivative. For a second, take "
        "differences of its gradient."
    )


def _constant(problem: Problem, found: _Solution) -> Array:
    """Return c. To first order E stays the best, and one Newton step keeps the Zₖ allowed."""
    changes, basis = _columns(problem)
    left_over = (changes - basis @ found.weights) @ found.changes
    allowed = found.changes - found.mending @ (left_over - lax.stop_gradient(left_over))
    _, felt = _whitened(problem.harm, allowed, found.root)
    return 2 * jnp.linalg.norm(found.root) * safe_sqrt(jnp.sum(felt**2))  # at the best size of E


@jax.custom_jvp
def least_constant(problem: Problem) -> Array:
    """Return c. Its derivative is for changes that keep the number of allowed directions."""
    return _constant(problem, _solve(problem))


@least_constant.defjvp
@precise
def _jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    found = _solve(*primals)
    return jax.jvp(lambda problem: _constant(problem, found), primals, tangents)
