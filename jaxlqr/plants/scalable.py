"""Plants of any size, made from their physics. Each is held for steps of `dt`."""

import numpy as np

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr._base.types import Real
from jaxlqr._kernels.lanes import namespace
from jaxlqr.plants.problem import Plant


def _second_difference(count: int) -> np.ndarray:
    return np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)


def _placed(count: int, inputs: int, what: str) -> np.ndarray:
    """Return a column for each input, spread evenly from the first place to the last."""
    if checks.whole("inputs", inputs) > count:
        raise InputError(f"There are {inputs} inputs for {count} {what}. Give at most one each.")
    return np.eye(count)[:, np.linspace(0, count - 1, inputs).round().astype(int)]


def mass_chain(
    masses: int = 6,
    inputs: int = 2,
    *,
    stiffness: Real = 1.0,
    damping: Real = 0.2,
    dt: Real = 0.1,
) -> Plant:
    """Return a chain of unit masses, joined by springs to each other and to a wall at each end.

    The state is every position, and then every velocity. Q, R and the noise's covariance are I.

    Args:
        masses: Their number; 6. The plant has twice as many states.
        inputs: The forces, spread evenly from the first mass to the last; 2.
        stiffness: Of each spring; 1.
        damping: The friction of each mass against the ground; 0.2.
        dt: The length of a step; 0.1.

    Returns:
        The plant.

    Raises:
        InputError: If there are more inputs than masses, or n + m exceeds 256.

    Example:
        >>> plants.mass_chain(50).n
        100
    """
    count = checks.whole("masses", masses)
    checks.check_size("A", (2 * count, 2 * count))
    eye = np.eye(count)
    forces = _placed(count, inputs, "masses")
    rows = [[0 * eye, eye], [stiffness * _second_difference(count), -damping * eye]]
    A = namespace(stiffness, damping).block(rows)
    return Plant.from_continuous(A, np.vstack([0 * forces, forces]), 1.0, 1.0, dt)


def heated_rod(
    cells: int = 12, inputs: int = 2, *, conduction: Real = 1.0, loss: Real = 0.01, dt: Real = 0.1
) -> Plant:
    """Return a rod with insulated ends, whose cells exchange heat and lose a little of it.

    The state is each cell's temperature. Q, R and the noise's covariance are I. A long rod has
    slow modes.

    Args:
        cells: Their number; 12.
        inputs: The heaters, spread evenly from the first cell to the last; 2.
        conduction: The rate at which neighbours exchange heat; 1.
        loss: The rate at which each cell loses heat to the room; 0.01.
        dt: The length of a step; 0.1.

    Returns:
        The plant.

    Raises:
        InputError: If there are more inputs than cells, or n + m exceeds 256.

    Example:
        >>> plants.heated_rod(30, inputs=3).B.shape
        (30, 3)
    """
    count = checks.whole("cells", cells)
    checks.check_size("A", (count, count))
    exchange = _second_difference(count)
    exchange -= np.diag(exchange.sum(1))  # no heat passes the ends
    A = conduction * exchange - loss * np.eye(count)
    return Plant.from_continuous(A, _placed(count, inputs, "cells"), 1.0, 1.0, dt)


def vehicle_string(vehicles: int = 6, *, drag: Real = 1.0, dt: Real = 0.1) -> Plant:
    """Return a string of vehicles of unit mass that must keep their gaps.

    The state is each vehicle's speed, and then each gap, measured from their set values. Each
    vehicle has its own force. Q, R and the noise's covariance are I.

    Args:
        vehicles: Their number N; 6. The plant has 2N − 1 states and N inputs.
        drag: The force that slows a vehicle, for each unit of speed; 1.
        dt: The length of a step; 0.1.

    Returns:
        The plant.

    Raises:
        InputError: If n + m exceeds 256.

    Example:
        >>> plants.vehicle_string(10).B.shape
        (19, 10)
    """
    count = checks.whole("vehicles", vehicles)
    n = 2 * count - 1
    checks.check_size("A", (n, n))
    closing = np.zeros((n, n))
    closing[count:, :count] = np.eye(count - 1, count) - np.eye(count - 1, count, k=1)
    A = closing - drag * np.diag(np.arange(n) < count)
    return Plant.from_continuous(A, np.eye(n, count), 1.0, 1.0, dt)
