"""Turning users' values into numbers and matrices. Traced values are checked for shape only."""

import contextlib
import contextvars
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr._base.errors import InputError
from jaxlqr._base.types import Matrix

MAX_DIMENSION = 256  # of n + m
_MOST_LOGGED = 5 * 10**7  # numbers in one array of a log
in_log = contextvars.ContextVar("in_log", default=False)


@contextlib.contextmanager
def reading_a_log() -> Iterator[None]:
    """Within this, what is read has a row for each step, and so has the limits of a log."""
    token = in_log.set(True)
    try:
        yield
    finally:
        in_log.reset(token)


def most_rows() -> int:
    """Return the lines of text, or rows of a sheet, that may be read."""
    return _MOST_LOGGED if in_log.get() else MAX_DIMENSION + 64


def is_traced(*trees: Any) -> bool:
    """Say whether any leaf is being traced by jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def whole(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Return a whole number from `low` to `high`. A float such as 1e5 is accepted."""
    if is_traced(value):
        raise InputError(
            f"{name} is a whole number, so it cannot be traced or differentiated. "
            "Sweep it instead, with simulate(..., sweep=...)."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value < math.inf and value == int(value)):
        wanted = "a positive whole number" if low == 1 else f"a whole number of at least {low}"
        raise InputError(f"{name} must be {wanted}, but it is {value!r}.")
    if value > high:
        raise InputError(f"{name} is {value!r:.40}, and the limit is {high:,}. Lower it.")
    return int(value)


def count(name: str, value: Any) -> int:
    """Return a positive whole number that a program's loop can count to."""
    return whole(name, value, high=2**31 - 1)


def flag(name: str, value: Any) -> bool:
    """Return True or False, given one of them."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but it is {value!r:.60}.")
    return bool(value)


def array(name: str, value: Any, *, finite: bool = True) -> Matrix:
    """Return an array of real numbers, of any shape, without rounding it."""
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    if hasattr(value, "toarray"):
        check_size(name, value.shape)
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them in.")
    try:
        result = np.array(value)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Make it a rectangle.") from None
    if result.dtype.kind == "c":
        if np.any(result.imag):
            raise InputError(f"{name} has complex entries. Use a real realisation of the system.")
        result = result.real
    if result.dtype.kind not in "fiub" or isinstance(value, bool):
        raise InputError(f"{name} must hold real numbers, but it is {value!r:.80}.")
    bad = ~np.isfinite(result) if finite else np.isnan(result)
    if bad.any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if result.ndim else ""
        raise InputError(f"{name} has NaN or an infinite value{place}. Give a finite number.")
    return result if result.dtype == np.float32 else result.astype(np.float64)


def check_size(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a matrix beyond the limit, from its shape alone."""
    if in_log.get():
        if math.prod(shape) > _MOST_LOGGED:
            raise InputError(
                f"{name} has shape {tuple(shape)}, and a log is limited to "
                f"{_MOST_LOGGED:,} numbers. Shorten it."
            )
    elif max(shape, default=0) > MAX_DIMENSION or math.prod(shape) > MAX_DIMENSION**2:
        raise InputError(
            f"{name} has shape {tuple(shape)}, but n + m is limited to {MAX_DIMENSION}. "
            "Reduce the model's order."
        )


def matrix(name: str, value: Any, *, column: bool = False) -> Matrix:
    """Return a two-dimensional array. A flat list is a row, or a column if asked."""
    result = array(name, value)
    if result.ndim > 2 or result.size == 0:
        raise InputError(f"{name} must be one matrix, but its shape is {result.shape}.")
    check_size(name, result.shape)
    return result if result.ndim == 2 else result.reshape((-1, 1) if column else (1, -1))


def check_shape(name: str, value: Matrix, shape: tuple[int, ...], reason: str) -> None:
    """Refuse an array that does not have this shape."""
    if value.shape != shape:
        advice = " Is it transposed?" if value.shape[::-1] == shape else ""
        raise InputError(f"{name} has shape {value.shape}, but must be {shape}: {reason}.{advice}")


def weight(name: str, value: Any, size: int, reason: str, *, definite: bool) -> Matrix:
    """Return a symmetric (semi)definite matrix. A number is a multiple of I, a list a diagonal."""
    result = array(name, value)
    if result.ndim == 0 or result.shape == (size,):
        result = result * np.eye(size, dtype=result.dtype)
    check_shape(name, result, (size, size), reason)
    if not is_traced(result):
        _check_definite(name, np.asarray(result), definite)
    return (result + result.T) / 2


def cross_term(value: Any, Q: Matrix, R: Matrix) -> Matrix:
    """Return an S with which no state and input cost less than nothing."""
    if isinstance(value, int | float) and value == 0:
        value = np.zeros((len(Q), len(R)), Q.dtype)
    S = matrix("S", value, column=len(Q) > 1)
    check_shape("S", S, (len(Q), len(R)), "the cost is xᵀQx + 2xᵀSu + uᵀRu")
    if not is_traced(S, Q, R):
        joint = np.block([[Q, S], [S.T, R]])
        try:
            _check_definite("S", joint, definite=False)
        except InputError:
            raise InputError(
                "S makes the cost indefinite: the matrix [Q S; Sᵀ R] has the eigenvalue "
                f"{np.linalg.eigvalsh(joint)[0]:.3g}, so some steps would cost less than nothing. "
                "The cost is xᵀQx + 2xᵀSu + uᵀRu: check the factor 2, or raise Q or R."
            ) from None
    return S


def _check_definite(name: str, value: np.ndarray, definite: bool) -> None:
    # On a unit diagonal the verdict does not depend on the units of the states or inputs.
    eps = np.finfo(value.dtype).eps
    diagonal = np.diag(value).astype(np.float64)
    size = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(value).max() or 1.0))
    scaled = value / np.outer(size, size)
    tolerance = 100 * len(value) * eps
    skew = np.abs(scaled - scaled.T)
    if skew.max() > max(tolerance, 1e-10):
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"{name} is not symmetric: {name}[{i},{j}] is {value[i, j]:.12g} and {name}[{j},{i}] "
            f"is {value[j, i]:.12g}. Mend the entry, or pass ({name} + {name}.T) / 2."
        )
    lowest = np.linalg.eigvalsh((scaled + scaled.T) / 2)[0]
    if diagonal.min() < 0 or lowest < (len(value) * eps if definite else -tolerance):
        raise InputError(
            f"{name} is not positive {'definite' if definite else 'semidefinite'}: its least "
            f"eigenvalue is {np.linalg.eigvalsh(value)[0]:.3g}. Check its signs, "
            "or add a small multiple of I."
        )
