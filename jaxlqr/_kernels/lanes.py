"""Loops and conditions for a batch, on a trailing axis of *lanes* or under `vmap`.

`vmap` alone would turn `cond` into both of its branches. Here a whole batch takes one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap

from jaxlqr._base.node import select
from jaxlqr._base.types import Flag, SameTree, Tree
from jaxlqr._base.user_code import library
from jaxlqr._kernels import tiers

Function = TypeVar("Function", bound=Callable[..., Any])

KEPT = "kept"
CONTINUOUS = "jaxlqr_continuous"
_MOST_ROWS = 256  # of a matrix that is copied for each seed, as of n + m


def is_wide() -> bool:
    """Say whether to trace for an accelerator, where launches and waits set the time."""
    config: Any = jax.config
    return config.jax_default_device != "cpu" and jax.default_backend() != "cpu"


class TraceSettings(NamedTuple):
    """What the numbers of a trace depend on, besides its arguments."""

    x64: bool
    wide: bool
    generator: str  # this and the next decide a user's draws from jax.random
    partitionable: bool


def trace_settings() -> TraceSettings:
    """Return the settings in force in this thread."""
    config: Any = jax.config
    return TraceSettings(
        config.jax_enable_x64,
        is_wide(),
        config.jax_default_prng_impl,
        config.jax_threefry_partitionable,
    )


def namespace(*trees: Any) -> Any:
    """Return NumPy if no leaf is JAX's, so that concrete values compile nothing."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jit a function of the library's, so that it is traced once for all its callers."""
    return library(jax.jit(function))


def continuous(function: Function) -> Function:
    """Mark a function that jumps only where it reports a failure, for `decisions.py`."""

    @functools.wraps(function)
    def marked(*args: Any, **options: Any) -> Any:
        with jax.named_scope(CONTINUOUS):
            return function(*args, **options)

    return cast(Function, marked)


def stored(compute: Any, anchor: Array) -> Array:
    """Compute an array once. XLA would otherwise fuse it into each reader, and repeat it there.

    A conditional is the one fence that a CPU keeps; `anchor` is never negative.
    On an accelerator it would make the host wait, and a barrier holds there.
    """
    if is_wide():
        return lax.optimization_barrier(compute())
    compute = jax.jit(compute)  # traced once
    return lax.cond(
        anchor.ravel()[0] >= 0, compute, lambda: jnp.zeros_like(jax.eval_shape(compute))
    )


def own_copy(shared: SameTree, like: Any) -> SameTree:
    """On an accelerator, give each member of the batch of `like` a copy of some small matrices.

    `vmap` turns a product with a shared matrix into one tall and thin product, for which XLA may
    find no tiling on a GPU, and then fails to compile. A batch of small products always compiles.
    Numbers are copied too, since matrices are made of them. Vectors and long tables stay shared.
    """
    if namespace(like) is np or not is_wide():
        return shared
    anchor = jnp.ravel(like)[:1].any()

    def copied(leaf: Any) -> Any:
        is_small = max(np.shape(leaf), default=1) <= _MOST_ROWS and np.size(leaf) <= _MOST_ROWS**2
        return jnp.where(anchor, leaf, leaf) if is_small and np.ndim(leaf) != 1 else leaf

    return jax.tree.map(copied, shared)


def on_host(kernel: Callable[..., Any], *args: Any) -> Any:
    """Run one lane of a kernel in NumPy."""
    with np.errstate(all="ignore"):
        result = kernel(*(np.asarray(value)[..., None] for value in args))
    return jax.tree.map(lambda value: value[..., 0], result)


def in_tiles(
    kernel: Callable[..., Any], args: tuple[Any, ...], width: int, work: Array | None = None
) -> Any:
    """Run a kernel on `width` lanes at a time, so that its state stays in a CPU's cache.

    Lanes with like amounts of `work` share a tile. Tiles with none are skipped, and give zeros.
    An argument with one lane serves all.
    """
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(args))
    if lanes <= width or is_wide():
        return kernel(*args)
    kernel = jax.jit(kernel)
    busy: Any = lanes

    def with_lanes(change: Callable[[Array], Array]) -> Any:
        return jax.tree.map(lambda value: change(value) if value.shape[-1] > 1 else value, args)

    if work is not None:
        order = jnp.argsort(-work)
        busy = jnp.sum(work > 0)
        args = with_lanes(lambda value: value[..., order])

    def cut(start: Any) -> Any:
        return with_lanes(lambda value: lax.dynamic_slice_in_dim(value, start, width, -1))

    def run_tile(tile: Array, result: Any) -> Any:
        start = tile * width  # slicing pulls a short last tile back, to overlap the one before
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
        return jax.tree.map(put, result, kernel(*cut(start)))

    shapes = jax.eval_shape(kernel, *cut(0))
    empty = jax.tree.map(lambda like: jnp.zeros((*like.shape[:-1], lanes), like.dtype), shapes)
    result = lax.fori_loop(0, -(-busy // width), run_tile, empty)
    if work is None:
        return result
    return jax.tree.map(lambda value: value[..., jnp.argsort(order)], result)


def while_any(
    busy: Callable[[Any], Array], step: Callable[[Any], Any], state: Tree, burst: int = 1
) -> Any:
    """Loop while any lane is busy. Finished lanes stand still, so none depends on another.

    An accelerator takes `burst` steps between tests, since the host waits for each test.
    """

    if namespace(state) is np:  # there is one lane
        while busy(state).all():
            state = step(state)
        return state

    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        moved = select(carry[0], step(carry[1]), carry[1])
        return busy(moved), moved

    def several(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return lax.fori_loop(0, burst, lambda _, carry: advance(carry), carry)

    body = several if is_wide() and burst > 1 else advance
    _, last = lax.while_loop(lambda carry: carry[0].any(), body, (busy(state), state))
    return last


@custom_vmap
def any_member(flags: Array) -> Array:
    """Say whether a flag holds for any member of the batch. `vmap` leaves the answer unbatched."""
    return flags.any()


@any_member.def_vmap
def _any_of_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_member(flags), False


@custom_vmap
def least_member(counts: Array) -> Array:
    """Return the least whole number of any member of the batch, likewise."""
    return counts.min()


@least_member.def_vmap
def _least_of_batch(size: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return least_member(counts), False


def repeat_while(
    busy: Callable[[SameTree], Flag], step: Callable[[SameTree], SameTree], state: SameTree
) -> SameTree:
    """Loop while any member of the batch is busy. `step` must leave the others as they are."""

    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        moved = step(carry[1])
        return any_member(busy(moved)), moved

    _, last = lax.while_loop(lambda carry: carry[0], advance, (any_member(busy(state)), state))
    return last


def if_any(
    flag: Flag, compute: Callable[[], SameTree], otherwise: SameTree, *, cheap: bool = False
) -> SameTree:
    """Return `compute()` if the flag holds for any member of the batch. Unlike `cond`, it skips.

    Where `compute` is `cheap`, and harmless without the flag, an accelerator never waits to skip.
    """
    if cheap and is_wide():
        return compute()
    if namespace(flag) is np:
        return compute() if np.any(flag) else otherwise
    if not tiers.can_flag():
        return lax.cond(any_member(flag), compute, lambda: otherwise)
    has_solver = []

    def flagged() -> tuple[Any, Any]:
        result, is_doubtful = tiers.flagging(compute)
        has_solver.append(is_doubtful is not None)
        return result, False if is_doubtful is None else is_doubtful

    result, is_doubtful = lax.cond(any_member(flag), flagged, lambda: (otherwise, False))
    if any(has_solver):
        tiers.raise_flag(is_doubtful)
    return result


def precise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace a function with full-precision products, which accelerators do not use by default."""

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return traced


def kept(tree: SameTree) -> SameTree:
    """Mark a kernel's results, so that reverse mode stores them and needs no second copy of it."""
    return jax.tree.map(lambda value: checkpoint_name(value, KEPT), tree)
