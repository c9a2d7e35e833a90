"""Functions of one seed as the programs of a chunk of seeds.

A run is written once, for one seed. Under a trace, a function that is marked `@program` is an
ordinary one. Within `driving`, the host calls it as a compiled program for all seeds at once, so
it compiles once for every controller that needs it. The code between two such calls must only pass
values on, and branch by `when` and `repeat`.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxlqr._base import devices
from jaxlqr._base.types import Flag
from jaxlqr._compile.programs import Effort, Lowered, Program
from jaxlqr._compile.tape import Tape, with_pullback
from jaxlqr._kernels.lanes import if_any, is_wide, own_copy, precise, repeat_while
from jaxlqr._kernels.tiers import flagging

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")


class Common(NamedTuple):
    """The types of the values that all seeds share, and what a seed gets of such a value."""

    types: tuple[type, ...] = ()
    for_one_seed: Callable[[Any, jax.Array], Any] = own_copy


@dataclasses.dataclass(frozen=True)
class _Driver:
    seeds: jax.Array  # an empty array with a row for each
    effort: Effort  # of the programs that name none
    common: Common
    pulse: Callable[[], None]
    ahead: list[Lowered] | None = None  # what has been compiled ahead so far
    tape: Tape | None = None
    doubtful: set[Any] = dataclasses.field(default_factory=set)  # functions that raised a flag


_driver = contextvars.ContextVar[_Driver | None]("driver", default=None)


@contextlib.contextmanager
def _driven_by(driver: _Driver | None) -> Iterator[None]:
    token = _driver.set(driver)
    try:
        yield
    finally:
        _driver.reset(token)


def driving(
    seeds: int, effort: Effort, common: Common, pulse: Callable[[], None]
) -> contextlib.AbstractContextManager[None]:
    """Run programs from this thread. `pulse` is called before each, and may raise to end them.

    Scalars, and `common` values, are the same for all seeds. Every other array, and
    every result, has a first axis of seeds.
    """
    return _driven_by(_Driver(jax.device_put(np.zeros((seeds, 0), bool)), effort, common, pulse))


class _CompiledBeforeError(Exception):
    """A program that is compiled ahead has run before, so those after it most likely have too."""


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """Within this, a program returns zeros, and is compiled unless another thread is at it.

    So threads that make the same calls compile side by side. The block is left at once if its
    first program has run before.
    """
    ahead = dataclasses.replace(cast(_Driver, _driver.get()), ahead=[])
    with contextlib.suppress(_CompiledBeforeError), _driven_by(ahead):
        yield


def noting(tape: Tape | None) -> contextlib.AbstractContextManager[None]:
    """Within this, each call is noted on the tape, with its pullback."""
    return _driven_by(dataclasses.replace(cast(_Driver, _driver.get()), tape=tape))


def is_driven() -> bool:
    """Say whether the host is running programs, so that values are concrete."""
    return _driver.get() is not None


def may_leave_jax() -> bool:
    """Say whether NumPy may compute between two programs: they are driven, and not noted."""
    driver = _driver.get()
    return driver is not None and driver.tape is None


@functools.lru_cache(1024)
def _for_all_seeds(
    function: Callable[..., Any], effort: Effort, common: Common, flags: bool, taped: bool
) -> Program:
    def is_common(part: Any) -> bool:
        return isinstance(part, common.types)

    @precise
    def all_seeds(seeds: np.ndarray, *args: Any) -> Any:
        parts, tree = jax.tree.flatten(args, is_common)
        axes = [None if is_common(part) or not part.ndim else 0 for part in parts]

        def one_seed(seed: Any, *parts: Any) -> Any:
            own = (common.for_one_seed(p, seed) if is_common(p) else p for p in parts)
            compute = functools.partial(function, *jax.tree.unflatten(tree, own))
            return flagging(compute) if flags else (compute(), None)

        with _driven_by(None):
            return jax.vmap(one_seed, (0, *axes))(seeds, *parts)

    return Program(functools.partial(with_pullback, all_seeds) if taped else all_seeds, effort)


def run(lowered: Lowered, leaves: list[Any]) -> Any:
    """Run a program from the host, or only compile it ahead."""
    driver = cast(_Driver, _driver.get())
    driver.pulse()
    if driver.ahead is None:
        return lowered.run(leaves)
    if lowered.has_run and not driver.ahead:
        raise _CompiledBeforeError
    driver.ahead.append(lowered)
    lowered.compile(devices.current(), wait=False)
    return lowered.blank()


def run_sequel(first: Lowered, function: Callable[..., Any], *args: Any) -> Any:
    """Likewise for the function that goes on from a program's result."""
    return run(first.sequel(function, args), jax.tree.leaves(args))


def _pull_back(pullback: Any, weights: list[Any]) -> list[Any]:
    return pullback(weights)[0]


def call(function: Callable[..., Value], *args: Any, effort: Effort | None = None) -> Value:
    """Call a function of one seed: as it is under a trace, and as a program from the host.

    It is optimised as far as the other programs of the run, or by the given `effort`.
    """
    driver = _driver.get()
    if driver is None:
        return function(*args)
    effort = effort or driver.effort
    options = function not in driver.doubtful, driver.tape is not None
    leaves, tree = jax.tree.flatten((driver.seeds, *args))
    lowered = _for_all_seeds(function, effort, driver.common, *options).lowered(leaves, tree)
    found = run(lowered, leaves)
    result, flag = found[0] if driver.tape else found
    if flag is not None and np.asarray(flag).any():
        driver.doubtful.add(function)  # from here on it has the solvers' second tier
        return call(function, *args, effort=effort)
    if driver.tape:
        driver.tape.note(args, result, functools.partial(run_sequel, lowered, _pull_back, found[1]))
    return result


def program(function: Function) -> Function:
    """Mark a function of one seed as a program of a run. See `call`."""

    @functools.wraps(function)
    def marked(*args: Any) -> Any:
        return call(function, *args)

    return cast(Function, marked)


def _side_by_side(groups: list[list[jax.Array]]) -> list[jax.Array]:
    return [jax.numpy.concatenate([leaf.ravel() for leaf in group]) for group in groups]


def read(tree: Value) -> Value:
    """Bring the seeds' arrays to the host. An accelerator sends all those of one type at once."""
    if not is_wide():
        return jax.tree.map(np.asarray, tree)
    leaves, structure = jax.tree.flatten(tree)
    types = list(dict.fromkeys(leaf.dtype for leaf in leaves))
    packed = call(_side_by_side, [[leaf for leaf in leaves if leaf.dtype == t] for t in types])
    left = dict(zip(types, map(np.asarray, packed), strict=True))
    found = []
    for leaf in leaves:
        own, left[leaf.dtype] = np.hsplit(left[leaf.dtype], [math.prod(leaf.shape[1:])])
        found.append(own.reshape(leaf.shape).copy())
    return jax.tree.unflatten(structure, found)


def when(flag: Flag, move: Callable[[Value], Value], state: Value, *, rare: bool = False) -> Value:
    """Make a move if the flag holds for any seed. One that is `rare` is not compiled ahead."""
    driver = _driver.get()
    if driver is None:
        return if_any(flag, lambda: move(state), state)
    is_due = np.asarray(flag).any() if driver.ahead is None else not rare
    return move(state) if is_due else state


def repeat(is_busy: Callable[[Value], Flag], move: Callable[[Value], Value], state: Value) -> Value:
    """Make a move while any seed is busy. It must leave the others as they are."""
    if not is_driven():
        return repeat_while(is_busy, move, state)
    while np.asarray(is_busy(state)).any():
        state = move(state)
    return state
