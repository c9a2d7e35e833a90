"""The radius of the confidence ellipsoid, against its formula."""

import numpy as np
import pytest
import reference
import released

import jaxlqr
from jaxlqr import controllers


@pytest.mark.parametrize("norm_bound", [0.0, 3.0, 10.0, None])
def test_the_optimists_model_lies_as_far_from_the_fit_as_the_norm_bound_allows(norm_bound):
    """The cost keeps falling beyond so small an ellipsoid, so the best model is on its edge."""
    plant, sigma, ridge, steps = released.STABLE, 0.8, 4.0, 60
    learner = controllers.ofu(released.GAIN, warmup=steps, ridge=ridge, norm_bound=norm_bound)
    online = jaxlqr.Online(learner, plant.Q, plant.R, sigma=sigma)
    x, u = [np.zeros(2)], []
    for w in sigma * np.random.default_rng(0).normal(size=(steps, 2)):
        u.append(online.step(x[-1]))
        x.append(plant.A @ x[-1] + plant.B @ u[-1] + w)

    Z = np.hstack([x[:-2], u[:-1]])
    fit, W = reference.ridge_fit(Z, np.array(x[1:-1]), ridge), Z.T @ Z + ridge * np.eye(3)
    spread = sigma * np.sqrt(2 * np.log(np.linalg.det(W / ridge)) + 4 * np.log(2 / 0.05))
    norm = np.linalg.norm(fit) if norm_bound is None else norm_bound
    distance = np.linalg.norm((np.hstack(online.model) - fit) @ np.linalg.cholesky(W))
    assert distance == pytest.approx(0.05 * (spread + np.sqrt(ridge) * norm), rel=1e-9)
