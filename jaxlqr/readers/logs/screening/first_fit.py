"""A first fit, on which wild steps have no hold."""

from typing import NamedTuple

import numpy as np

from jaxlqr.readers.logs.screening.readings import ROUNDING

_WIDTH = 5.0  # median residuals, at which a step's weight in the first fit has fallen to a quarter
_REWEIGHTINGS = 12
_FLAT = 1e-12  # a direction's variance in the standardised data, which is only rounding


class FirstFit(NamedTuple):
    """Weighted least squares about the weighted mean."""

    centre: np.ndarray
    next_centre: np.ndarray
    model: np.ndarray  # (n + m, n)
    whitening: np.ndarray  # a root of the inverse Gram matrix, over the directions that moved
    unmoved: np.ndarray  # the other directions

    def residuals(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - self.next_centre - (z - self.centre) @ self.model

    def leverage(self, z: np.ndarray) -> np.ndarray:
        """Return a prediction's variance over the noise's. It is inf where the fit is blind."""
        z = z - self.centre
        is_blind = np.abs(z @ self.unmoved).max(1, initial=0) > 1
        return np.where(is_blind, np.inf, np.square(z @ self.whitening).sum(1))


def weighted_fit(z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> FirstFit:
    """FirstFit y to z and a constant."""
    shares = weights / weights.sum()
    first = z[np.argmax(shares)]
    centre = first + shares @ (z - first)  # exact, in a column that never moved
    next_centre = shares @ y
    root = np.sqrt(weights)[:, None]
    scaled = root * (z - centre)
    size = np.linalg.norm(scaled, axis=0)
    size = np.where(size > 0, size, np.finfo(float).eps * np.abs(centre) + 1e-100)
    scaled /= size
    variances, axes = np.linalg.eigh(scaled.T @ scaled)
    axes = axes / size[:, None]
    moved = variances > _FLAT
    whitening = axes[:, moved] / np.sqrt(variances[moved])
    basis = (scaled * size) @ whitening
    target = root * (y - next_centre)
    along = basis.T @ target
    along += basis.T @ (target - basis @ along)  # wins back what the normal equations lost
    unmoved = axes[:, ~moved] / np.sqrt(10 * _FLAT)
    return FirstFit(centre, next_centre, whitening @ along, whitening, unmoved)


def _typical(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each column's median over the entries that count, and inf where none does."""
    middle = (counts.sum(0) - 1).clip(0) // 2
    return np.sort(np.where(counts, sizes, np.inf), axis=0)[middle, np.arange(len(middle))]


def _weights(distances: np.ndarray) -> np.ndarray:
    """No weight is zero, so a few steps still settle a direction in which only they moved."""
    return (1 + np.square(np.minimum(distances / _WIDTH, 1e30))) ** -2


def first_fit(z: np.ndarray, y: np.ndarray, usable: np.ndarray, quantum: np.ndarray) -> np.ndarray:
    """Return the steps that a fit by reweighted least squares explains well: half at least."""
    change = y - z[:, : y.shape[1]]
    # A sensor's steps of zero say nothing of the noise, so only the others give its size.
    counts = (change != 0) & usable[:, None]
    # The start distrusts far states and inputs, which would draw the fit to themselves.
    both = np.hstack([z, change])
    swings = np.abs(both - np.median(both[usable], axis=0))
    far = (swings / _typical(swings, usable[:, None] & (swings > 0))).max(1)
    weights = _weights(2 * far)
    least = quantum / 2 + ROUNDING * np.median(np.abs(y[usable]), axis=0) + 1e-300
    for _ in range(_REWEIGHTINGS):
        sizes = np.abs(weighted_fit(z, y, usable * weights).residuals(z, y))
        distances = (sizes / np.maximum(_typical(sizes, counts), least)).max(1)
        weights = _weights(distances)
    half = min((usable.sum() + z.shape[1] + 2) // 2, usable.sum() - 1)
    return usable & (distances <= max(_WIDTH, np.sort(distances[usable])[half]))
