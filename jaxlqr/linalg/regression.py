"""Ridge regression from samples: their sums go to the solver that a run uses."""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.node import select
from jaxlqr._base.record import Record
from jaxlqr._base.types import ArrayLike
from jaxlqr._kernels.lanes import continuous, if_any, is_wide, precise, traced_once
from jaxlqr.linalg.batch import as_floats, check_broadcast, in_groups, no_tangent
from jaxlqr.linalg.entries import Entries
from jaxlqr.linalg.factor import Cholesky, cholesky, covariance_root
from jaxlqr.linalg.ridge import solve_ridge
from jaxlqr.linalg.small import add_all
from jaxlqr.linalg.squaring import tolerance

_MOST_COLUMNS = 8  # of Z and of Y, up to which a CPU fits entry by entry
_MOST_SAMPLES = 1024  # likewise. Those sums add in turn, which rounds more than a library does.
_SUMS_A_PASS = 20  # over the samples, so that they stay in registers
_SOLVED = 480  # members at a time
_REFITTED = 32  # likewise


class RidgeSolution(Record, unpacks=2):
    """The Θ that minimises ‖Y − Z Θᵀ‖² + penalty ‖Θ‖².

    Attributes:
        coefficients: Θ, of shape (..., k, d). It is NaN where `ok` is false.
        ok: Whether the data and the penalty determine Θ beyond rounding.
    """

    coefficients: Array
    ok: Array


def _sums_by_entry(Z: Array, Y: Array) -> tuple[Entries, Entries]:
    """Return ZᵀZ and YᵀZ, from a few passes over the samples."""
    d = Z.shape[1]
    columns = jnp.unstack(Z, axis=1) + jnp.unstack(Y, axis=1)
    pairs = [(i, j) for i in range(len(columns)) for j in range(min(i + 1, d))]
    width = math.ceil(len(pairs) / math.ceil(len(pairs) / _SUMS_A_PASS))
    sums: dict[tuple[int, int], Array] = {}
    for part in (pairs[k : k + width] for k in range(0, len(pairs), width)):
        terms = [lax.mul(columns[i], columns[j]) for i, j in part]
        zeros = [np.zeros((), Z.dtype)] * len(part)
        totals = lax.reduce(terms, zeros, lambda a, b: [*map(lax.add, a, b)], [0])
        sums.update(zip(part, totals, strict=True))
    gram = {(i, j): sums[max(i, j), min(i, j)] for i in range(d) for j in range(d)}
    return Entries(gram), Entries({(i - d, j): sums[i, j] for i, j in pairs if i >= d})


def _conditioning(whitener: Array, squares: Array) -> Array:
    """Return the trace of the inverse Gram matrix, for columns that are scaled to length one."""
    return ((whitener * jnp.sqrt(squares)) ** 2).sum()


class _First(NamedTuple):
    """The answer of the normal equations."""

    coefficients: Array
    ok: Array
    conditioning: Array
    smallest: Array  # of the diagonal of ZᵀZ + penalty I


def _solve(gram: Array, cross: Array, penalty: Array) -> _First:
    eye = jnp.eye(len(gram), dtype=gram.dtype)
    coefficients, (_, whitener, ok) = solve_ridge(gram, cross, penalty * eye, jnp.zeros_like(cross))
    squares = jnp.diag(gram) + penalty
    return _First(coefficients, ok, _conditioning(whitener, squares), squares.min())


def _solve_by_entry(gram: Entries, cross: Entries, penalty: Array) -> _First:
    d = max(gram.at)[0] + 1
    diagonal = Entries({(j, j): penalty for j in range(d)})
    found, (_, inverse, ok) = solve_ridge(gram, cross, diagonal, Entries({}))
    whitener = cast(Entries, inverse)
    squares = [gram.at[j, j] + penalty for j in range(d)]
    conditioning = add_all(value * squares[j] * value for (_, j), value in whitener.at.items())
    coefficients = jnp.stack(jax.tree.leaves(found)).reshape(-1, d)
    return _First(coefficients, ok, conditioning, functools.reduce(lax.min, squares))


def _whitening(Z: Array, penalty: Array) -> Cholesky[Array]:
    """Factor ZᵀZ + penalty I to rounding. Its inverse only changes coordinates."""
    return covariance_root(
        lax.stop_gradient(Z.T @ Z + penalty * jnp.eye(Z.shape[1], dtype=Z.dtype))
    )


def _refit(Z: Array, Y: Array, penalty: Array, first: Array) -> RidgeSolution:
    """Fit a first answer's residual on whitened columns, which is as accurate as QR."""
    _, W, is_white = _whitening(Z, penalty)
    white = Z @ W.T
    residual = Y - Z @ first.T
    cross = residual.T @ white - penalty * first @ W.T
    step, factors = solve_ridge(white.T @ white, cross, penalty * W @ W.T, jnp.zeros_like(cross))
    coefficients = first + step @ W

    # Bound what rounding the data can do to a least-squares fit, for each column of Y.
    info = jnp.finfo(Z.dtype)
    sizes = jnp.sqrt((Z * Z).sum(0) + penalty)
    terms = jnp.vstack([Y, (coefficients * sizes).T])
    scale = jnp.abs(terms).max(0, initial=info.tiny)  # so that no square overflows
    size, misfit = (jnp.linalg.norm(X / scale, axis=0) for X in (terms, residual - white @ step.T))
    conditioning = _conditioning(factors.inverse @ W, sizes**2)
    error = info.eps * (jnp.sqrt(conditioning) * size + conditioning * misfit)
    error += jnp.where(size > 0, info.tiny * sizes.max() / scale, 0)  # if a coefficient underflows
    is_accurate = (error <= tolerance(Z.dtype) * size).all() & (info.eps * conditioning < 0.1)
    return RidgeSolution(coefficients, is_white & factors.ok & is_accurate)


def _refit_if(
    doubt: Array, Z: Array, Y: Array, penalty: Array, first: RidgeSolution
) -> RidgeSolution:
    def again() -> RidgeSolution:
        return select(doubt, _refit(Z, Y, penalty, first.coefficients), first)

    return if_any(doubt, again, first)


@jax.custom_jvp
@precise
def _fit(Z: Array, Y: Array, penalty: Array) -> RidgeSolution:
    """Solve the normal equations, and fit again where they may have lost too many digits."""
    samples, d = Z.shape
    info = jnp.finfo(Z.dtype)
    if max(d, Y.shape[1]) <= _MOST_COLUMNS and samples <= _MOST_SAMPLES and not is_wide():
        found = in_groups(_solve_by_entry, _SOLVED)(*_sums_by_entry(Z, Y), penalty)
    else:
        found = _solve(Z.T @ Z, Y.T @ Z, penalty)
    coefficients, ok, conditioning, smallest = found
    first = RidgeSolution(coefficients, ok & (penalty >= 0))
    error = info.eps * (samples + d) * conditioning
    is_sure = error <= (1e-10 if Z.dtype == np.float64 else tolerance(Z.dtype))
    floor = samples * info.tiny / info.eps  # below which terms may have underflowed
    sizes = jnp.abs(coefficients) * jnp.minimum(smallest, 1)
    is_sure &= (smallest > floor) & ((sizes > floor) & (sizes < jnp.inf)).all()
    doubt = first.ok & ~is_sure
    again = in_groups(_refit_if, _REFITTED)
    return if_any(doubt, lambda: again(doubt, Z, Y, penalty, first), first)


@_fit.defjvp
@precise
def _fit_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[RidgeSolution, RidgeSolution]:
    found = _fit(*primals)
    coefficients, Z, Y, penalty, dZ, dY, dpenalty = (
        jnp.where(found.ok, value, 0) for value in (found.coefficients, *primals, *tangents)
    )
    # The normal equations give dΘ (ZᵀZ + penalty I) = pull, which is solved on whitened columns.
    W = _whitening(Z, penalty).inverse
    white = Z @ W.T
    pull = ((Y - Z @ coefficients.T).T @ dZ - dpenalty * coefficients) @ W.T
    pull += (dY - dZ @ coefficients.T).T @ white
    inverse = cholesky(white.T @ white + penalty * W @ W.T).inverse
    return found, RidgeSolution(pull @ (inverse.T @ inverse @ W), no_tangent(found.ok))


@continuous
@traced_once
def _fit_batch(Z: Array, Y: Array, penalty: Array) -> tuple[Array, Array]:
    dtype = jnp.promote_types(Z.dtype, jnp.float32)
    batch = jnp.broadcast_shapes(Z.shape[:-2], Y.shape[:-2], penalty.shape)
    if 0 in batch:
        return jnp.zeros((*batch, Y.shape[-1], Z.shape[-1]), dtype), jnp.zeros(batch, bool)
    fit = jnp.vectorize(lambda *one: tuple(_fit(*one)), signature="(s,d),(s,k),()->(k,d),()")
    coefficients, ok = fit(*(value.astype(dtype) for value in (Z, Y, penalty)))
    return jnp.where(ok[..., None, None], coefficients, jnp.nan), ok


def ridge(Z: ArrayLike, Y: ArrayLike, penalty: ArrayLike) -> RidgeSolution:
    """Return the Θ that minimises ‖Y − Z Θᵀ‖² + penalty ‖Θ‖².

    There is no intercept. Leading axes broadcast. Derivatives of any order are implicit, and those
    of a failed member are zero.

    Args:
        Z: The regressors, of shape (..., samples, d). A flat list is one regressor.
        Y: The targets, of shape (..., samples, k). For a flat list, Θ has the shape (..., d).
        penalty: A number of at least 0, or an array of them with the leading axes.

    Returns:
        A `RidgeSolution`, whose `coefficients` have the shape (..., k, d). Where the fit is
        singular to rounding, or the data are not finite, `ok` is false and they are NaN.

    Raises:
        InputError: If the shapes do not fit, or a penalty is negative. A traced one that is
            negative is not `ok`.

    Example:
        >>> fit = jaxlqr.ridge([[1, 0], [0, 2]], [[3], [5]], penalty=1)
        >>> np.allclose(fit.coefficients, [[1.5, 2]]), bool(fit.ok)
        (True, True)
    """
    given = penalty  # within jit, its array is traced even where it is not
    Z, Y, penalty = as_floats(Z=Z, Y=Y, penalty=penalty)
    if not checks.is_traced(given) and np.any(np.asarray(given) < 0):
        raise InputError(f"penalty must be at least 0, but it is {np.nanmin(np.asarray(given)):g}.")
    for name, value, axis in ("Z", Z, "d"), ("Y", Y, "k"):
        if value.ndim == 0 or (value.ndim > 1 and value.shape[-1] == 0):
            raise InputError(
                f"{name} has shape {value.shape}, but must be (..., samples, {axis}), with a row "
                "for each sample and at least one column."
            )
    shapes = f"Z has shape {Z.shape} and Y has shape {Y.shape}"
    is_flat = Y.ndim == 1
    Z, Y = (value[:, None] if value.ndim == 1 else value for value in (Z, Y))
    if Z.shape[-2] != Y.shape[-2]:
        advice = " For a batch of single targets, give Y[..., None]." * (Y.shape == Z.shape[:-1])
        raise InputError(f"{shapes}, but each must have a row for each sample.{advice}")
    check_broadcast(Z=(Z, 2), Y=(Y, 2), penalty=(penalty, 0))
    coefficients, ok = _fit_batch(Z, Y, penalty)
    return RidgeSolution(coefficients[..., 0, :] if is_flat else coefficients, ok)
