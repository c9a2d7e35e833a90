"""The derivatives J of a log's predictions by a model's parameters, summed for a search."""

import numpy as np

from jaxlqr.predictors.logged.filtering import BLOCK, Filter, in_blocks
from jaxlqr.predictors.predictor import Normal


class Slopes:
    """Those of predictions that are multiplied by `weight`. The last parameters are constants."""

    def __init__(self, model: Normal, weight: np.ndarray) -> None:
        F, G, C = map(np.asarray, model.predictor)
        (n, signals), p = G.shape, len(C)
        others = np.asarray(model.frame[:, n:])
        self._weight, self._turns = weight, model.turns
        self._by_G = [Filter(F.T, seen[:, None]) for seen in weight @ C]
        # A turn changes F and C, and so passes x̂ through a filter, whose first state delays it.
        wider = np.pad(F.T, (1, 0))
        self._by_turn = []
        for seen, direct in zip(weight @ C, weight @ others[n:], strict=True):
            wider[1:, 0] = seen
            self._by_turn.append(Filter(wider, np.eye(n + 1, 1), np.c_[direct, others[:n].T]))
        self._rows = rows = np.arange(model.size + p)  # a filter gives its parameters transposed
        rows[: p * n] = rows[: p * n].reshape(n, p).T.ravel()
        rows[p * n : -p] = rows[p * n : -p].reshape(signals, n).T.ravel()

    def sums(
        self, z: np.ndarray, states: np.ndarray, errors: np.ndarray, basis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return J e, J Jᵀ, and each stretch's J in a basis of its first errors."""
        (count, length, p), rows = errors.shape, self._rows
        errors = in_blocks(errors).transpose(3, 2, 0, 1).reshape(p, -1)
        basis = in_blocks(basis.reshape(1, -1, p * basis.shape[1]))[0]
        basis = basis.reshape(len(basis), BLOCK, p, -1).transpose(2, 1, 0, 3)
        J = np.empty((len(rows), BLOCK, count, -(-length // BLOCK)))
        flat = J.reshape(len(J), -1)
        pull, products = np.zeros(len(J)), np.zeros((len(J), len(J)))
        along = np.zeros((len(J), count, basis.shape[-1]))
        for k in range(p):
            self._by_turn[k].write(states.transpose(2, 0, 1), J[: self._turns])
            self._by_G[k].write(z.transpose(2, 0, 1), J[self._turns : -p])
            J[-p:] = self._weight[k, :, None, None, None]
            J[:, length % BLOCK or BLOCK :, :, -1] = 0
            pull += flat @ errors[k]
            products += flat @ flat.T
            along += np.tensordot(J[..., : basis.shape[2]], basis[k], ((1, 3), (0, 1)))
        return pull[rows], products[np.ix_(rows, rows)], along[rows]
