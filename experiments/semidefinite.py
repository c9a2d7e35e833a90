"""The semidefinite programs of `oslo` and `robust` in cvxpy, for the benchmark and the tests."""

import cvxpy as cp
import numpy as np


def oslo_gain(
    model: np.ndarray, C: np.ndarray, W: np.ndarray, mu: float, **options: float
) -> np.ndarray:
    """Solve OSLO's program for the noise I."""
    n, d = model.shape
    S = cp.Variable((d, d), PSD=True)
    slack = S[:n, :n] - model @ S @ model.T - (1 - mu * cp.trace(np.linalg.inv(W) @ S)) * np.eye(n)
    cp.Problem(cp.Minimize(cp.trace(C @ S)), [slack >> 0]).solve(cp.CLARABEL, **options)
    return S.value[n:, :n] @ np.linalg.inv(S.value[:n, :n])


def robust_gain(
    model: np.ndarray, Q: np.ndarray, R: np.ndarray, errors: np.ndarray, gamma: float = 0.999
) -> np.ndarray | None:
    """Solve the static synthesis problem. Return None if it is infeasible."""
    n, m, a = len(Q), len(R), cp.Variable()
    X, Z = (cp.Variable((k, k), symmetric=True) for k in (n, m))
    L, zeros = cp.Variable((m, n)), np.zeros
    loop = model @ cp.vstack([X, L])
    table = [
        [X - np.eye(n), loop, zeros((n, n)), zeros((n, m))],
        [loop.T, X, errors[0] * X, errors[1] * L.T],
        [zeros((n, n)), errors[0] * X, a * gamma**2 * np.eye(n), zeros((n, m))],
        [zeros((m, n)), errors[1] * L, zeros((m, n)), (1 - a) * gamma**2 * np.eye(m)],
    ]
    constraints = [cp.bmat(table) >> 0, cp.bmat([[Z, L], [L.T, X]]) >> 0]
    cp.Problem(cp.Minimize(cp.trace(Q @ X) + cp.trace(R @ Z)), constraints).solve(cp.CLARABEL)
    return None if X.value is None else L.value @ np.linalg.inv(X.value)
