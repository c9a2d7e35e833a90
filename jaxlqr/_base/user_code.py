"""Running a user's code as it stands.

JAX keeps a trace under the types and shapes of its arguments. That is sound for the library's own
code, which never changes. A user's code may read a global, an array or a jitted helper that has
been edited since, and nothing about the code tells that. So a public call that is given such code
opens a `Scope`. No trace that was made outside a scope is served within it, and none that was made
within it is served again.
"""

import contextvars
import functools
import inspect
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ParamSpec, TypeVar

import jax

from jaxlqr._base.node import Node, fields

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# JAX makes this part of the key of every trace. It holds a scope's name, and not the scope, so
# that JAX's caches keep no scope alive.
_name = jax.make_user_context(default_value=None)
_scopes: weakref.WeakValueDictionary[str, "Scope"] = weakref.WeakValueDictionary()


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("jaxlqr.")


def is_foreign(value: object) -> bool:
    """Say whether a value's class is a user's."""
    return not _is_ours(type(value))


def overrides(value: object, *methods: str) -> bool:
    """Say whether a user's subclass has one of these methods of its own."""
    own = (base for base in type(value).__mro__ if not _is_ours(base))
    return any(name in vars(base) for base in own for name in methods)


def holds_user_code(value: Any) -> bool:
    """Say whether a value is, or has within it, a user's function or a user's subclass of ours."""
    if isinstance(value, Node):
        return is_foreign(value) or holds_user_code([getattr(value, k) for k in fields(value)])
    if inspect.isfunction(value):  # its __module__ may be that of a function which it wraps
        home = value.__globals__.get("__name__", "")
        return bool(value.__closure__) or not home.startswith("jaxlqr.")
    if callable(value) or (is_foreign(value) and any(map(_is_ours, type(value).__mro__))):
        return True
    if isinstance(value, Mapping):
        return any(map(holds_user_code, value.values()))
    is_listed = isinstance(value, Sequence) and not isinstance(value, str | bytes | range)
    return is_listed and any(map(holds_user_code, value))


class Scope:
    """One public call's use of a user's code. What was traced for that call ends with it."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name or uuid.uuid4().hex
        self.kept: dict[Any, Any] = {}
        self.errors: list[Exception] = []  # that the user's code raised within a program
        _scopes[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.name,)


@functools.lru_cache(4)
def _received(name: str) -> Scope:
    """Return a call's scope on a Dask worker, where all its chunks share one."""
    return _scopes.get(name) or Scope(name)


def current() -> Scope | None:
    """Return the scope that this thread is in."""
    return _scopes.get(_name.value or "")


def within(scope: Scope | None) -> AbstractContextManager[Any]:
    """Enter a scope. With None, leave it, for code that is all the library's."""
    return _name(scope and scope.name)


def afresh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give each call of a function a new scope, if its arguments hold a user's code."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        scope = Scope() if holds_user_code((args, kwargs)) else None
        with within(scope) if scope else nullcontext():
            return function(*args, **kwargs)

    return call


def in_scope(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Tie a function to this thread's scope, or to a new one, whenever and wherever it is run."""
    name = _name.value or uuid.uuid4().hex

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _name(name):
            return function(*args, **kwargs)

    return call


def as_callback(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Tie a function that a program calls to this thread's scope and precision.

    The scope notes what it raises. It sees nothing else of the thread that happens to run it.
    """

    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    @in_scope
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            with jax.enable_x64(x64):
                return contextvars.Context().run(function, *args, **kwargs)
        except Exception as error:
            if scope := current():
                scope.errors.append(error)
            raise

    return call


@contextmanager
def own_errors() -> Iterator[None]:
    """Raise the error of a callback as it was, where JAX would wrap it in one of its own."""
    try:
        yield
    except Exception:
        scope = current()
        if scope and scope.errors:
            raise scope.errors.pop() from None
        raise


def library(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep the traces of a function that is never given a user's code, whoever calls it."""

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with within(None):
            return function(*args, **kwargs)

    return call
