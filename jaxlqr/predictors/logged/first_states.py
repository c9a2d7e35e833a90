"""The unknown state in which each stretch of a log began.

With few stretches each state is simply fitted. But a state that is fitted to later steps lets a
slow predictor see ahead, and with many stretches that bias would outgrow the errors. Their states
then count as drawn from one Gaussian, whose mean follows the stretch's first row. It is fitted too.
"""

from typing import NamedTuple

import numpy as np

from jaxlqr.predictors.logged.filtering import Filter

_CONDITIONED = 1e-3  # a ratio of eigenvalues, down to which normal equations will do
_UNSEEN = 1e-9  # the effect of a first state, below which a stretch does not show it
_DIFFUSE = 1e-12  # what is known of a first state beforehand
_OUTLASTING = 10.0  # the loss for a pole that outlasts the log, which cannot tell how long it lasts
_ROUNDS = 20
_RIDGE = 1e-10  # of a matrix's diagonal


class Shown(NamedTuple):
    """What stretches of one length show. A first state x adds basis·root·x to their errors."""

    basis: np.ndarray  # orthonormal, with a column of zeros for each state that does not show
    root: np.ndarray
    inverse: np.ndarray  # of the root, where it has one
    along: np.ndarray  # each stretch's errors from rest, in that basis
    first_row: np.ndarray  # each one's (y, u, 1)


def shown_by(seen: np.ndarray, errors: np.ndarray, first_row: np.ndarray) -> Shown:
    """Return that, given C, CF, … and the errors from rest of some stretches."""
    X = seen[: errors.shape[1]].reshape(-1, seen.shape[2])
    squares, axes = np.linalg.eigh(X.T @ X)
    if squares[0] > _CONDITIONED * squares[-1] > 0:
        sizes = np.sqrt(squares)
        basis = X @ (axes / sizes)
    else:
        basis, sizes, axes = np.linalg.svd(np.pad(X, ((0, len(axes)), (0, 0))), full_matrices=False)
        sizes, axes = sizes * (sizes > _UNSEEN), axes.T
        basis = basis[: len(X)] * (sizes > 0)
    along = errors.reshape(len(errors), -1)[:, : len(basis)] @ basis
    inverse = axes / np.where(sizes > 0, sizes, np.inf)
    return Shown(basis, (axes * sizes).T, inverse, along, np.c_[first_row, np.ones(len(errors))])


def are_many(stretches: int, signals: int) -> bool:
    """Say whether there are enough stretches to fit a Gaussian to their first states."""
    return stretches > 2 * signals + 6


class Posterior(NamedTuple):
    """The first states, by the groups of `Shown`, and what they add to the loss."""

    states: list[np.ndarray]
    kept: np.ndarray  # of the errors in each basis, the share that no first state takes up
    covariances: np.ndarray
    penalty: float  # the χ² of the states themselves
    log_det: float
    causes: list[np.ndarray] | None = None  # of each state: its first row, and its standard draw
    of_slopes: np.ndarray | None = None  # the information about how states follow from those
    prior: np.ndarray | None = None  # the Gaussian's covariance
    moves: np.ndarray | None = None  # each state, less its mean


def _of_slopes(told: np.ndarray, squares: np.ndarray) -> np.ndarray:
    found = np.einsum("gij,gab->iajb", told, squares).reshape(told.shape[1] * squares.shape[1], -1)
    return found + np.diag(_RIDGE * np.diag(found) + 1e-30)


def each_fitted(groups: list[Shown]) -> Posterior:
    """Fit each state by itself."""
    none = np.zeros((len(groups), *groups[0].root.shape))
    return Posterior([one.along @ one.inverse.T for one in groups], none, none, 0.0, 0.0)


def as_drawn(groups: list[Shown]) -> Posterior:
    """Fit the Gaussian by maximum likelihood, with the steps of Zhou, Hu, Zhou and Lange."""
    counts = np.array([len(one.along) for one in groups])
    which = np.repeat(np.arange(len(groups)), counts)
    R = np.stack([one.root for one in groups])
    eye = np.eye(R.shape[1])
    along, rows = (np.vstack(part) for part in zip(*(one[3:] for one in groups), strict=True))
    squares = np.stack([one.first_row.T @ one.first_row for one in groups])
    cross = np.stack([one.along.T @ one.first_row for one in groups])
    spread = np.sqrt(1 + np.square(along).sum(1).mean()) * eye  # a root of the covariance
    for turn in range(_ROUNDS + 1):
        # With little noise the covariance spans many decades, so only roots are factored.
        axes, sizes, inner = np.linalg.svd(R @ spread)
        scaled = axes.swapaxes(1, 2) / np.sqrt(1 + sizes**2)[..., None]
        seen = scaled @ R
        told = seen.swapaxes(1, 2) @ seen
        slopes = np.linalg.solve(
            _of_slopes(told, squares), (seen.swapaxes(1, 2) @ scaled @ cross).sum(0).ravel()
        )
        means = rows @ slopes.reshape(len(eye), -1).T
        left = along - np.einsum("kij,kj->ki", R[which], means)
        gain = inner.swapaxes(1, 2) * (sizes / (1 + sizes**2))[:, None] @ axes.swapaxes(1, 2)
        standard = np.einsum("kij,kj->ki", gain[which], left)
        if turn < _ROUNDS:
            shares = inner.swapaxes(1, 2) * (sizes**2 / (1 + sizes**2))[:, None] @ inner
            half = np.linalg.cholesky(np.tensordot(counts, shares, 1) + _RIDGE * eye)
            _, values, turned = np.linalg.svd(np.vstack([standard @ half, _RIDGE * eye]), False)
            spread = spread @ np.linalg.solve(half.T, turned.T * np.sqrt(values))
    moves = standard @ spread.T
    causes = np.split(np.hstack([rows, standard]), counts.cumsum()[:-1])
    doubt = spread @ inner.swapaxes(1, 2) / np.sqrt(1 + sizes**2)[:, None]
    return Posterior(
        states=np.split(means + moves, counts.cumsum()[:-1]),
        kept=scaled.swapaxes(1, 2) @ scaled,
        covariances=doubt @ doubt.swapaxes(1, 2),
        penalty=float(np.square(standard).sum()),
        log_det=float(counts @ np.log1p(sizes**2).sum(1)),
        causes=causes,
        of_slopes=_of_slopes(told, np.stack([one.T @ one for one in causes])),
        prior=spread @ spread.T,
        moves=moves,
    )


def unforeseen(
    errors: np.ndarray, starts: np.ndarray, lengths: np.ndarray, seen: np.ndarray, first: Posterior
) -> np.ndarray:
    """Return the errors of a Kalman filter that learns each first state, scaled to be standard.

    Unlike those of the fitted states, they are white. The stretches are in the groups' order.
    """
    assert first.prior is not None and first.moves is not None
    found, wrong, P = errors.copy(), first.moves.copy(), first.prior
    for t, C in enumerate(seen[: np.sort(lengths)[-len(lengths) // 20]]):
        alive = lengths > t
        rows = starts[alive] + t
        scale = np.linalg.inv(np.linalg.cholesky(np.eye(len(C)) + C @ P @ C.T))
        gain = scale @ C @ P
        found[rows] = (errors[rows] + wrong[alive] @ C.T) @ scale.T
        wrong[alive] -= found[rows] @ gain
        P = P - gain.T @ gain
    return found


def log_det_slopes(
    F: np.ndarray, seen: np.ndarray, shapes: list[tuple[int, ...]], first: Posterior
) -> np.ndarray:
    """Return the derivative of `log_det` by (F; C), given each group's count and length."""
    pulls = np.zeros_like(seen)
    for (count, length), covariance in zip(shapes, first.covariances, strict=True):
        pulls[:length] += 2 * count * seen[:length] @ covariance
    later = Filter(F, np.eye(len(F)))(pulls[::-1].swapaxes(0, 1)).swapaxes(0, 1)[::-1]
    return np.vstack([np.tensordot(seen[:-1], later[1:], ((0, 1), (0, 1))), later[0]])


def for_slow_poles(F: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """Return a loss that keeps spare poles from the unit circle, and its derivative by F.

    Many poles there could see far enough ahead to explain noise, even with one first state. So they
    pay what the likelihood of the steps after the first n would: log det of what all steps tell of
    that state, less that of the first n.
    """
    n = len(F)
    value, slope = 0.0, np.zeros((n, n))
    for count, sign, price in (steps, 1, _OUTLASTING), (n, -1, 0):
        power = np.linalg.matrix_power(F, count)
        told = (1 + _DIFFUSE) * np.eye(n) - power.T @ power
        value += sign * np.linalg.slogdet(told)[1] + price * np.square(power).sum()
        both = np.kron(np.eye(2), F.T)  # whose power passes a derivative back through F's
        both[:n, n:] = 2 * (price * power - sign * np.linalg.solve(told, power.T).T)
        slope += np.linalg.matrix_power(both, count)[:n, n:]
    return value, slope
