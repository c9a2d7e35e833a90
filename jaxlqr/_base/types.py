"""What a value is. It stays in NumPy while concrete, to keep float64, and is in JAX when traced.

Code that sees only one of the two says `np.ndarray` or `jax.Array`. Axes are not checked.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Protocol, TypeAlias, TypeVar

import jax
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray
Vector: TypeAlias = Annotated[AnyArray, "... entries"]
Matrix: TypeAlias = Annotated[AnyArray, "... rows columns"]
Real: TypeAlias = Annotated[float | np.floating | np.integer | AnyArray, "no axes"]
Flag: TypeAlias = Annotated[bool | np.bool_ | AnyArray, "no axes"]
SameArray = TypeVar("SameArray", bound=AnyArray)  # in the library that it came in

Tree: TypeAlias = object  # a pytree that is only read through jax.tree
SameTree = TypeVar("SameTree")  # one that comes back with the structure that it had
UserTree: TypeAlias = Any  # one that a user's code makes and reads, as a controller's state


class _Convertible(Protocol):
    def __array__(self) -> np.ndarray: ...


class _Sparse(Protocol):
    def toarray(self) -> np.ndarray: ...


# What a user may pass for an array: a number, nested lists, a data frame, a sparse matrix.
ArrayLike: TypeAlias = Real | _Convertible | _Sparse | Sequence[object]
_Held = TypeVar("_Held")


class Given(Protocol[_Held]):
    """A field that is given as any `ArrayLike`, and is a `_Held` once it has been checked."""

    def __get__(self, instance: object, owner: object) -> _Held: ...
    def __set__(self, instance: object, value: _Held | ArrayLike) -> None: ...


def given(default: ArrayLike | None) -> Any:
    """Return the default of a `Given` field, which a type checker would take for a descriptor."""
    return default
