"""Functions of one seed as the programs of a chunk of seeds.

A run is written once, for one seed. Under a trace, a function that is marked `@program` is an
ordinary one. Within `driving`, the host calls it as a compiled program for all seeds at once, so
it compiles once for every controller that needs it. The code between two such calls must only pass
values on, and branch by `when`.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxlqr._base.checks import Flag
from jaxlqr._compile.programs import Effort, Program
from jaxlqr._kernels.lanes import if_any, precise
from jaxlqr._kernels.tiers import flagging

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class _Driver:
    seeds: jax.Array  # an empty array with a row for each
    effort: Effort  # of the programs that name none
    common: tuple[type, ...]
    pulse: Callable[[], None]
    ahead: bool = False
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
    seeds: int, effort: Effort, common: tuple[type, ...], pulse: Callable[[], None]
) -> contextlib.AbstractContextManager[None]:
    """Run programs from this thread. `pulse` is called before each, and may raise to end them.

    Scalars, and values of the `common` types, are the same for all seeds. Every other array, and
    every result, has a first axis of seeds.
    """
    return _driven_by(_Driver(jax.device_put(np.zeros((seeds, 0), bool)), effort, common, pulse))


def compiling_ahead() -> contextlib.AbstractContextManager[None]:
    """Within this, a program returns zeros, and is compiled unless another thread is at it.

    So threads that make the same calls compile side by side.
    """
    return _driven_by(dataclasses.replace(cast(_Driver, _driver.get()), ahead=True))


def is_driven() -> bool:
    """Say whether the host is running programs, so that values are concrete."""
    return _driver.get() is not None


@functools.lru_cache(1024)
def _for_all_seeds(
    function: Callable[..., Any], effort: Effort, common: tuple[type, ...], flags: bool
) -> Program:
    @precise
    def all_seeds(seeds: np.ndarray, *args: Any) -> Any:
        parts, tree = jax.tree.flatten(args, lambda part: isinstance(part, common))
        axes = [None if isinstance(part, common) or not part.ndim else 0 for part in parts]

        def one_seed(*parts: Any) -> Any:
            compute = functools.partial(function, *tree.unflatten(parts))
            return flagging(compute) if flags else (compute(), None)

        with _driven_by(None):
            return jax.vmap(one_seed, tuple(axes), axis_size=len(seeds))(*parts)

    return Program(all_seeds, effort)


def call(function: Callable[..., Value], *args: Any, effort: Effort | None = None) -> Value:
    """Call a function of one seed: as it is under a trace, and as a program from the host."""
    driver = _driver.get()
    if driver is None:
        return function(*args)
    driver.pulse()
    flags = function not in driver.doubtful
    leaves, tree = jax.tree.flatten((driver.seeds, *args))
    lowered = _for_all_seeds(function, effort or driver.effort, driver.common, flags).lowered(
        leaves, tree
    )
    if driver.ahead:
        lowered.compile(wait=False)
        return lowered.blank()[0]
    result, flag = lowered.run(leaves)
    if flag is None or not np.asarray(flag).any():
        return result
    driver.doubtful.add(function)  # from here on it has the solvers' second tier
    return call(function, *args, effort=effort)


def program(function: Function) -> Function:
    """Mark a function of one seed as a program of a run. See `call`."""

    @functools.wraps(function)
    def marked(*args: Any) -> Any:
        return call(function, *args)

    return cast(Function, marked)


def when(flag: Flag, move: Callable[[Value], Value], state: Value, *, rare: bool = False) -> Value:
    """Make a move if the flag holds for any seed. One that is `rare` is not compiled ahead."""
    driver = _driver.get()
    if driver is None:
        return if_any(flag, lambda: move(state), state)
    is_due = not rare if driver.ahead else np.asarray(flag).any()
    return move(state) if is_due else state
