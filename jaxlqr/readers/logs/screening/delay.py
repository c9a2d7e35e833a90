"""Inputs that act some steps late."""

from typing import NamedTuple

import numpy as np

from jaxlqr.readers.logs.steps import Log, behind, only

_LONGEST = 20  # steps of delay that are tried
_LOOKED_AT = 5000  # steps
_CLEARLY = 30.0  # twice the log of a likelihood ratio, which chance does not reach
_LEFT = 0.25  # of a late input's effect: more than this at once is a lag, and no delay
_WHITE = 0.25  # a lag-one correlation of the residuals, above which a state is missing
_RIDGE = 1e-10  # on standardised columns, against those that never moved on their own


class _Lagged(NamedTuple):
    """Standardised columns: the states, each input at each lag, and the next states."""

    values: np.ndarray
    gram: np.ndarray
    n: int
    lags: int

    def columns(self, delays: list[int]) -> list[int]:
        return [*range(self.n), *(self.n + k * self.lags + d for k, d in enumerate(delays))]

    def model(self, columns: list[int]) -> np.ndarray:
        square = self.gram[np.ix_(columns, columns)] + _RIDGE * np.eye(len(columns))
        return np.linalg.solve(square, self.gram[columns, -self.n :])

    def gains(self, delays: list[int], k: int) -> np.ndarray:
        """Return twice the log likelihood that each delay of one input has over the one in use."""
        others = self.columns(delays)
        del others[self.n + k]
        rest = [*range(self.n + k * self.lags, self.n + (k + 1) * self.lags), *range(-self.n, 0)]
        cross = self.gram[np.ix_(others, rest)]
        square = self.gram[np.ix_(others, others)] + _RIDGE * np.eye(len(others))
        left = self.gram[np.ix_(rest, rest)] - cross.T @ np.linalg.solve(square, cross)
        inputs, states = np.split(np.diag(left).clip(0) + _RIDGE, [self.lags])
        squares = states - left[: self.lags, self.lags :] ** 2 / inputs[:, None]
        logs = np.log(squares.clip(100 * _RIDGE)).sum(1)
        return (len(self.values) - len(others) - 2) * (logs[delays[k]] - logs)


def _lagged(log: Log) -> _Lagged | None:
    n = len(log.states)
    m = len(log.inputs)
    past = behind(log)
    longest = int(min(_LONGEST, np.median(past) // 2, 512 // m))
    rows = np.flatnonzero(past >= longest)
    if not longest or len(rows) < 2 * (n + m) + 8:
        return None
    inputs = log.u[rows[:, None] - np.arange(longest + 1)].transpose(0, 2, 1)
    values = np.hstack([log.x[rows], inputs.reshape(len(rows), -1), log.next_x[rows]])
    values -= values[0]  # exact, in a column that never moved
    values -= values.mean(0)
    values /= np.where(values.any(axis=0), np.linalg.norm(values, axis=0), 1)
    return _Lagged(values, values.T @ values, n, longest + 1)


@np.errstate(all="ignore")  # a log that keeps its fillers may overflow, and then shows no delay
def delays(log: Log, kept: np.ndarray) -> dict[str, int]:
    """Return the inputs whose earlier values alone explain the steps, with how many steps late."""
    lagged = _lagged(only(log, kept[:_LOOKED_AT]))
    if lagged is None or not np.isfinite(lagged.gram).all():
        return {}
    found = [0] * len(log.inputs)
    for k in 2 * [*range(len(found))]:  # one input's delay may hide another's
        gains = lagged.gains(found, k)
        found[k] = int(gains.argmax()) if gains.max() > _CLEARLY else found[k]
    if not any(found):
        return {}
    # A missing state also makes earlier inputs tell, but then not one alone.
    columns = lagged.columns(found)
    residuals = lagged.values[:, -lagged.n :] - lagged.values[:, columns] @ lagged.model(columns)
    squares = np.square(residuals).sum(0)
    correlations = (residuals[1:] * residuals[:-1]).sum(0) / squares.clip(100 * _RIDGE)
    if (correlations > _WHITE + 2 / np.sqrt(len(residuals))).any():
        return {}
    late = {}
    for k in np.flatnonzero(found).tolist():
        model = lagged.model([*columns, lagged.n + k * lagged.lags])
        if np.linalg.norm(model[-1]) < _LEFT * np.linalg.norm(model[lagged.n + k]):
            late[log.inputs[k]] = found[k]
    return late
