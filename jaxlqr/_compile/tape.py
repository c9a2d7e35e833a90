"""Reverse mode across the programs that the host calls, so that none holds a whole run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlqr._base.types import SameTree, Tree

Pullback = Callable[[list[Any]], list[Array]]  # from the weights of the results to the arguments'


_REAL = {np.dtype(np.float32), np.dtype(np.float64)}


def reals(tree: Tree) -> list[Any]:
    """Return the leaves that have a derivative."""
    return [leaf for leaf in jax.tree.leaves(tree) if leaf.dtype in _REAL]


def with_pullback(function: Callable[..., SameTree], *args: Tree) -> tuple[SameTree, Any]:
    """Return a function's result, and JAX's pullback from its `reals` to those of the arguments."""
    leaves, tree = jax.tree.flatten(args)

    def of_reals(values: list[Array]) -> tuple[list[Array], SameTree]:
        moved = iter(values)
        every = [next(moved) if reals(v) else v for v in leaves]
        result = function(*jax.tree.unflatten(tree, every))
        return reals(result), result

    _, pullback, result = jax.vjp(of_reals, reals(args), has_aux=True)
    return result, pullback


class _Call(NamedTuple):
    arguments: list[Array]
    results: list[Array]
    pull_back: Pullback


class Tape:
    """The calls of a run, in order. An array is known by its identity, which passing on keeps."""

    def __init__(self) -> None:
        self._calls: list[_Call] = []

    def note(self, args: Tree, result: Tree, pull_back: Pullback) -> None:
        """Add a call."""
        self._calls.append(_Call(reals(args), reals(result), pull_back))

    @np.errstate(invalid="ignore")
    def gradient(self, total: Array, sources: Tree) -> list[np.ndarray]:
        """Return the gradient of the sum of a result, for the `reals` of some earlier arrays."""
        weights = {id(total): np.ones(total.shape, total.dtype)}

        def take(value: Array) -> np.ndarray:
            found = weights.pop(id(value), None)
            return np.zeros(value.shape, value.dtype) if found is None else found

        for arguments, results, pull_back in reversed(self._calls):
            if any(id(result) in weights for result in results):
                pulled = pull_back([*map(take, results)])
                for value, weight in zip(arguments, map(np.asarray, pulled), strict=True):
                    earlier = weights.get(id(value))
                    weights[id(value)] = weight if earlier is None else earlier + weight
        return [*map(take, reals(sources))]
