"""How each input of a log moved: on its own, or with the outputs."""

import math
from typing import NamedTuple

import numpy as np

from jaxlqr.predictors.logged.regressed import summed
from jaxlqr.predictors.logged.stretches import FINEST, Stretches

_LAGS = 12
_RECENT = 5  # lags, for feedback. Over more, outputs also recall what a smooth input did long ago.
_MOST_COLUMNS = 160
_STEPS_FOR_COLUMN = 8
_FOLLOWS = 1e-5  # of what is new in an input, that the rest leave if it has no motion of its own
_ROUNDED = 1e-2  # and the most, if that is only the rounding of its readings
_COARSE = 0.2  # of a signal's spread. A larger last digit is a move, and no rounding.
_NEW = 1e-9  # of its variance. With less, its own past tells it, as a sine's does.
_FEEDBACK = 0.02  # of what is new in it, that past outputs explain beyond chance
_CLEARLY = 30.0  # a χ² that chance does not reach


class Excitation(NamedTuple):
    """For each input, how it moved."""

    follows: np.ndarray  # the outputs and the other inputs leave it nothing of its own
    is_fed_back: np.ndarray  # earlier outputs tell of it
    is_direct: np.ndarray  # only the output of its own row does
    richness: np.ndarray  # how many of its lags are independent, or inf if all are


def excitation(data: Stretches, quanta: np.ndarray) -> Excitation:
    """Regress each input on more and more of the rest. `quanta` are all signals' last digits."""
    p, signals = data.p, data.z.shape[1]
    room = min(_MOST_COLUMNS, len(data.z) // _STEPS_FOR_COLUMN) // signals
    d = max(min(_LAGS, data.typical // 4, room), 1)
    bank = summed(data, np.zeros(d))
    steps = max(float(bank.steps), 1)
    gram = np.asarray(bank.gram) / steps + FINEST * np.eye(len(bank.gram))
    lags = np.arange(signals * d).reshape(signals, d)
    rounding = np.where(quanta < _COARSE, quanta, 0) ** 2 / 12
    richness = np.zeros(signals - p)
    found = np.zeros((3, signals - p), bool)

    def left(k: int, lags: np.ndarray) -> list[float]:
        """Return what is left of an input by its past, the others, past outputs, and those now."""
        others = np.delete(lags[p:, 1:], k - p, axis=0).ravel()
        earlier = lags[p:k, 0][~found[0, : k - p]]
        groups = lags[k, 1:], np.r_[others, earlier], lags[:p, 1:].ravel(), lags[:p, 0]
        order = np.concatenate([*groups, lags[k, :1]])
        parts = np.linalg.cholesky(gram[np.ix_(order, order)])[-1] ** 2
        return [parts[end:].sum() for end in np.cumsum([len(group) for group in groups])]

    def by_chance(count: int) -> float:
        return (count + 4 * math.sqrt(2 * count)) / max(steps - lags.size, 1)

    for k in range(p, signals):
        own, inputs, past, now = left(k, lags)
        rest = np.setdiff1d(lags, lags[k:, 0])
        law = np.linalg.solve(gram[np.ix_(rest, rest)], gram[rest, lags[k, 0]])
        is_rounding = now < min(_ROUNDED * own, 2 * (rounding[k] + law**2 @ rounding[rest // d]))
        rank = (np.linalg.eigvalsh(gram[np.ix_(lags[k], lags[k])]) > _NEW + 4 * rounding[k]).sum()
        richness[k - p] = rank if rank < d else np.inf
        follows = own > _NEW and (now < _FOLLOWS * own or is_rounding)
        is_direct = (steps - lags.size) * math.log(past / now) > _CLEARLY + 2 * p
        is_direct &= 1 - past / inputs < by_chance(p * d)
        _, inputs, past, _ = left(k, lags[:, :_RECENT])
        found[:, k - p] = follows, 1 - past / inputs > by_chance(p * _RECENT) + _FEEDBACK, is_direct
    return Excitation(found[0], found[1], found[2], richness)
