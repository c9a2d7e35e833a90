"""Gaussian elimination on arrays of shape (rows, columns, lanes).

jaxlib's batched LAPACK calls hand parts of a large batch to the thread pool that they run on,
and wait. With one such call on every core, as `simulate` makes them, that deadlocks.

Both loops fetch the pivot's row or column a step ahead: XLA does not vectorise arithmetic that
is fused with a dynamic slice.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

LARGEST_WRITTEN_OUT = 4  # rows
PANEL = 16  # columns of a large matrix that are eliminated before the others are touched


def solve_pivoted(table: Array) -> Array:
    """Return X⁻¹ Y, given (X Y), by Gauss–Jordan elimination with partial pivoting."""
    n, _, lanes = table.shape
    rows = jnp.arange(n, dtype=jnp.int32)[:, None]

    def pivot(table: Array, k: Array, place: Array) -> tuple[Array, Array, Array]:
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        best = jnp.argmax(jnp.where(place < 0, jnp.abs(column), -1), axis=0)
        row = jnp.take_along_axis(table, best[None, None], 0, mode="promise_in_bounds")[0]
        return rows == best, column, row / lax.dynamic_index_in_dim(row, k, 0, keepdims=False)

    def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, place, chosen, column, row = carry
        table = jnp.where(chosen[:, None], row, table - column[:, None] * row)
        place = jnp.where(chosen, k.astype(jnp.int32), place)
        return table, place, *pivot(table, k + 1, place)

    unplaced = jnp.full((n, lanes), -1, jnp.int32)
    first: tuple[Array, ...] = table, unplaced, *pivot(table, jnp.array(0), unplaced)
    table, place, *_ = lax.fori_loop(0, n, eliminate, first)
    source = jnp.where(place == rows[:, None], rows, 0).sum(1)
    return jnp.take_along_axis(table[:, n:], source[:, None], 0, mode="promise_in_bounds")


class _Panel(NamedTuple):
    """Some columns of a matrix that is being inverted in place."""

    columns: Array  # of shape (PANEL, rows)
    place: Array  # for each row, the column whose pivot it holds, or −1
    column: Array  # the one to eliminate next


def _eliminate_panel(columns: Array, place: Array, first: Array) -> _Panel:
    """Eliminate a panel within itself. Each column gives way to that of the transformation."""
    rows = jnp.arange(len(place), dtype=jnp.int32)
    slots = jnp.arange(PANEL)[:, None]

    def eliminate(k: Array, panel: _Panel) -> _Panel:
        best = jnp.argmax(jnp.where(panel.place < 0, jnp.abs(panel.column), -1))
        is_pivot = rows == best
        row = lax.dynamic_index_in_dim(panel.columns, best, 1)
        row = jnp.where(slots == k, 1, row) / panel.column[best]
        cleared = jnp.where(slots == k, 0, panel.columns)
        columns = jnp.where(is_pivot, row, cleared - row * panel.column)
        place = jnp.where(is_pivot, (first + k).astype(jnp.int32), panel.place)
        return _Panel(columns, place, lax.dynamic_index_in_dim(columns, k + 1, keepdims=False))

    return lax.fori_loop(0, PANEL, eliminate, _Panel(columns, place, columns[0]))


def invert_in_panels(X: Array) -> Array:
    """Return the inverse of one large matrix, by Gauss–Jordan elimination with partial pivoting.

    A panel of columns is eliminated within itself, and one matrix product carries that to the rest.
    """
    n = len(X)
    size = -(-n // PANEL) * PANEL
    columns = jnp.eye(size, dtype=X.dtype).at[:n, :n].set(X.T)

    def next_panel(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, place = carry
        first = k * PANEL
        panel = _eliminate_panel(lax.dynamic_slice_in_dim(columns, first, PANEL), place, first)
        pivots = jnp.argmax(panel.place == first + jnp.arange(PANEL)[:, None], axis=1)
        carried = columns.take(pivots, axis=1, mode="clip") @ panel.columns
        columns = jnp.where(panel.place >= first, 0, columns) + carried
        return lax.dynamic_update_slice_in_dim(columns, panel.columns, first, 0), panel.place

    unplaced = jnp.full(size, -1, jnp.int32)
    columns, place = lax.fori_loop(0, size // PANEL, next_panel, (columns, unplaced))
    # No row was swapped on the way, so both axes are in the order of the pivots.
    by_column = columns.take(place[:n], axis=0, mode="clip")
    return by_column.T.take(jnp.argsort(place)[:n], axis=0, mode="clip")


def _reduce(table: Array) -> tuple[Array, Array]:
    """Return L⁻¹(X Y), given (X Y) with X = L Lᵀ, and whether X is positive definite."""
    n = len(table)
    rows = jnp.arange(n, dtype=jnp.int32)[:, None]

    def eliminate(k: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, row, pivot, offset, ok = carry
        row = row / jnp.sqrt(pivot)
        below = jnp.where(offset > 0, row[:n], 0)
        table = jnp.where(offset[:, None] == 0, row, table - below[:, None] * row)
        row = lax.dynamic_index_in_dim(table, k + 1, keepdims=False)
        ok &= (pivot > 0) & (pivot < jnp.inf)
        return table, row, lax.dynamic_index_in_dim(row, k + 1, keepdims=False), offset - 1, ok

    first: tuple[Array, ...] = table, table[0], table[0, 0], rows, jnp.ones(table.shape[-1], bool)
    if n <= LARGEST_WRITTEN_OUT and table.shape[-1] > 1:  # for one lane, a loop compiles sooner
        table, *_, ok = functools.reduce(lambda carry, k: eliminate(k, carry), range(n), first)
    else:
        table, *_, ok = lax.fori_loop(0, n, eliminate, first)
    return table, ok


def factor(X: Array) -> tuple[Array, Array]:
    """Return (Lᵀ L⁻¹) for X = L Lᵀ, and whether X is positive definite."""
    eye = jnp.broadcast_to(jnp.eye(len(X), dtype=X.dtype)[..., None], X.shape)
    return _reduce(jnp.concatenate([X, eye], 1))


def definite(X: Array) -> Array:
    """Say whether X is positive definite."""
    return _reduce(X)[1]
