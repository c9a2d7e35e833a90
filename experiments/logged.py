"""Logs of inputs and outputs whose plants are known, and those of two real rigs."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal

import jaxlqr

FILES = Path(__file__).parents[2] / "shared" / "data" / "files"

# The first example of the PBSID toolbox, by van Wingerden and others.
A = scipy.linalg.block_diag([[0.67, 0.67], [-0.67, 0.67]], [[-0.67, -0.67], [0.67, -0.67]])
B = np.array([[0.6598, -0.5256], [1.9698, 0.4845], [4.3171, -0.4879], [-2.6436, -0.3416]])
L = np.array([[-0.6968, -0.1474], [0.1722, 0.5646], [0.6484, -0.4660], [-0.9400, 0.1032]])
C = np.array([[-0.3749, 0.0751, -0.5225, 0.5830], [-0.8977, 0.7543, 0.1159, 0.0982]])


def looped(
    plant: tuple[Any, ...], gain: Any, r: np.ndarray, e: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return y and u of x' = A x + B u + L e and y = C x + e, under u = r + gain·y."""
    A, B, C, L = map(np.atleast_2d, plant)
    gain = gain * np.eye(B.shape[1], len(C)) if np.ndim(gain) == 0 else np.atleast_2d(gain)
    F, pushes = A + B @ gain @ C, r @ B.T + e @ (L + B @ gain).T
    x = np.zeros((len(r), len(A)))
    for t in range(len(r) - 1):
        x[t + 1] = F @ x[t] + pushes[t]
    y = x @ C.T + e
    return y, r + y @ gain.T


def closed_loop(seed: int, rows: int = 4000) -> tuple[np.ndarray, np.ndarray]:
    """Return y and u of that example."""
    r, e = np.random.default_rng(seed).normal(size=(2, rows, 2))
    return looped((A, B, C, L), -0.25, r, 0.7 * e)


def step_response(A: Any, B: Any, C: Any, steps: int) -> np.ndarray:
    """Return y at 1, 2, … steps after each input rose by one."""
    return np.cumsum([C @ np.linalg.matrix_power(A, k) @ B for k in range(steps)], axis=0)


def fitted(source: Any, order: int | None = None) -> Any:
    """Return the fit of some outputs and inputs, without its warnings."""
    with warnings.catch_warnings(action="ignore", category=jaxlqr.ResultWarning):
        return jaxlqr.identify(jaxlqr.read_log(source, outputs=True), order=order).fit


def real(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return y and u of the "motor" or the "mirror"."""
    if name == "motor":
        _, u, y = np.loadtxt(FILES / "dcmotor_prbs.csv", delimiter=",", skiprows=1).T
        return y[:, None], u[:, None]
    with np.load(FILES / "mirror_100mV.npz") as file:
        return file["y"].astype(float), file["u"].astype(float)


def free_run(system: tuple[Any, ...], point: Any, y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Run (A, B, C, D) from rest on a whole log's inputs, and score it on the last third."""
    first = 2 * len(y) // 3
    with np.errstate(all="ignore"):
        missed = y - point[0] - scipy.signal.dlsim((*system, 1), u - point[1])[1]
        sizes = (np.linalg.norm(v, axis=0) for v in (missed[first:], y[first:] - y[first:].mean(0)))
        return 100 * (1 - next(sizes) / next(sizes))
