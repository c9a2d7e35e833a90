"""The window in which jumps are looked for: how far each entry moves, and each seed's direction."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr._base.node import Node, Range, fields
from jaxlqr._base.types import Tree, Vector
from jaxlqr.gradients.samples import Sample

Arrays = dict[Any, Any]  # by parameter

_WIDEST = 0.3  # of its scale, an entry's move
_WITHIN_ONE = 0.6  # the norm of one parameter's moves, with which a weight stays definite
_ALL_TOGETHER = 0.4  # of their reaches, the norm of all moves. A stable loop then stays so.
_SLIGHT = 100  # times its size: the reach of a value that hardly moves the regret
_SEEDS = 4096  # beyond which the window narrows, so that its bias stays below the error


class Parameter(NamedTuple):
    """What is declared of a value: the name of its field, and its range."""

    name: str
    allowed: Range


def parameters_of(tree: Tree, parameter: Parameter | None = None) -> list[Parameter]:
    """Return what is declared of each leaf."""
    found = []
    for path, part in jax.tree.leaves_with_path(tree, lambda part: part is not tree):
        if isinstance(tree, Node) and path[0].name in fields(tree):
            allowed = fields(tree)[path[0].name].metadata.get("range", Range())
            parameter = Parameter(path[0].name, allowed)
        found += parameters_of(part, parameter) if path else [parameter or Parameter("", Range())]
    return found


class Window(NamedTuple):
    """For each parameter, arrays in its shape. Directions have a first axis of seeds."""

    values: Arrays
    scales: Arrays  # a move of this size changes a run by about as much as another seed does
    steps: Arrays  # zero for an entry that cannot move
    directions: Arrays  # ±1
    shares: Arrays  # of an entry in its move: ½ where its mirror image moves with it

    def moved(self, radius: Vector | float, seeds: Any = slice(None)) -> Arrays:
        """Return the values of each of these seeds, at so many steps along its direction."""
        return {
            key: (value + (radius * (self.steps[key] * self.directions[key][seeds]).T).T).astype(
                value.dtype
            )
            for key, value in self.values.items()
        }

    def along(self, gradients: Arrays) -> np.ndarray:
        """Return each seed's change over one step, as its own gradient foretells it."""
        changes = (gradients[k] * step * self.directions[k] for k, step in self.steps.items())
        return _for_each_seed(changes)

    def slope(self, gradients: Arrays) -> np.ndarray:
        """Likewise, but as the root of its mean square over all directions."""
        squares = ((gradients[k] * step) ** 2 / self.shares[k] for k, step in self.steps.items())
        return np.sqrt(_for_each_seed(squares))

    def per_unit(self) -> Arrays:
        """Return what turns a change over one step into each entry's slope, but for the sign."""
        return {
            key: np.where(step > 0, self.shares[key], 0) / np.where(step > 0, step, 1)
            for key, step in self.steps.items()
        }

    def halved(self) -> "Window":
        """Return it with steps of half the size."""
        return self._replace(steps={key: step / 2 for key, step in self.steps.items()})


def _for_each_seed(terms: Iterable[np.ndarray]) -> np.ndarray:
    return np.sum([term.reshape(len(term), -1).sum(1) for term in terms], 0)


def _mirrored(X: np.ndarray) -> np.ndarray:
    return np.swapaxes(X, -1, -2)


def _is_weight(value: np.ndarray, slopes: np.ndarray) -> bool:
    """Say whether a matrix is symmetric, and the run takes it for that."""
    if value.ndim < 2 or value.shape[-1] != value.shape[-2] or not slopes.any():
        return False
    return all(np.abs(X - _mirrored(X)).max() <= 1e-4 * np.abs(X).max() for X in (value, slopes))


def _size(value: np.ndarray, parameter: Parameter, is_weight: bool) -> np.ndarray:
    """Return how far each entry can move before the value is another thing, or is not allowed."""
    is_finite = np.isfinite(value)
    size = np.abs(value[is_finite]).max(initial=0) or 1.0
    if is_weight:
        root = np.sqrt(np.abs(np.diagonal(value, 0, -2, -1)))
        sizes = root[..., None] * root[..., None, :]
        correlations = np.where(sizes > 0, value / np.where(sizes > 0, sizes, 1), 0)
        if parameter.name == "Q":  # a run takes one that is a little indefinite
            return np.where(sizes > 0, sizes, size)
        correlations += (root == 0)[..., None] * np.eye(root.shape[-1])
        room = np.abs(np.linalg.eigvalsh(correlations)).min()
        if parameter.name == "noise_cov":  # which must stay a covariance
            return sizes * room * (room > 1e-8)
        return np.where(sizes > 0, sizes, size) * (room if room > 1e-8 else 1)
    low, high = parameter.allowed[:2]
    if value.ndim == 0 and low < value < high:  # at an end of its range, the formulas go on
        size = min(size, float(value - low), float(high - value))
    return np.where(is_finite, size, 0)


def _reach(regrets: Vector, slopes: np.ndarray) -> np.ndarray:
    """Return the move of each entry that changes a typical regret by its size, or by its spread."""

    def size_and_spread(values: Any) -> np.ndarray:
        return np.median(np.abs([values, values - np.median(values, 0)]), 1)

    changes = size_and_spread(slopes)
    with np.errstate(divide="ignore", invalid="ignore"):
        reaches = (size_and_spread(regrets) / changes.T).T
    return np.where(reaches > 0, reaches, np.inf).min(0)


def windows_of(
    values: Arrays, parameters: Mapping[Any, Parameter], centre: Sample, draw: Any
) -> tuple[list[Window], Window | None]:
    """Return the windows to try in turn around the values of a sample, and maybe a long one.

    A small value of any sign that hardly moves the regret may stand for zero, and so give no scale.
    In a second window its size counts as 1. The long one is as wide as the sizes allow, however
    much that changes a typical regret. `draw` seeds the directions.
    """
    generator = np.random.default_rng(draw)
    finite = np.isfinite(centre.regret)
    narrowing = min(_SEEDS / len(finite), 1) ** (1 / 9)
    sizes, wider, reaches, directions, shares = {}, {}, {}, {}, {}
    for key, value in values.items():
        slopes = np.asarray(centre.gradients[key])[finite]
        is_weight = _is_weight(value, slopes)
        signs = generator.choice(np.array([-1, 1], np.int8), (len(finite), *value.shape))
        directions[key] = np.tril(signs) + _mirrored(np.tril(signs, -1)) if is_weight else signs
        shares[key] = (1 + np.eye(value.shape[-1])) / 2 if is_weight else np.ones(value.shape)
        sizes[key] = _size(value, parameters[key], is_weight)
        reach = shares[key] * _reach(centre.regret[finite], slopes)
        reaches[key] = np.minimum(reach, _mirrored(reach)) if is_weight else reach
        if parameters[key].allowed == Range() and not is_weight:
            is_slight = (reach > _SLIGHT * sizes[key]) & (sizes[key] > 0)
            wider[key] = np.maximum(sizes[key], is_slight)

    def width(norm: float, *entries: np.ndarray) -> float:
        return narrowing * min(_WIDEST, norm / math.sqrt(sum(each.sum() for each in entries) or 1))

    def window(sizes: Arrays, of_reach: float) -> Window:
        steps = {
            key: np.minimum(width(_WITHIN_ONE, shares[key]) * sizes[key], of_reach * reaches[key])
            for key in values
        }
        scales = {key: np.minimum(sizes[key], reaches[key]) for key in values}
        return Window(values, scales, steps, directions, shares)

    common = width(_ALL_TOGETHER, *shares.values())
    first, second = window(sizes, common), window(sizes | wider, common)
    long = window(sizes, math.inf)

    def is_wider(other: Window, factor: float) -> bool:
        return any(np.any(other.steps[key] > factor * first.steps[key]) for key in values)

    return [first, second] if is_wider(second, 1) else [first], long if is_wider(long, 2) else None
