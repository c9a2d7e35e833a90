"""The runs whose numbers commit 074e1ca left in tests/data/numbers_v1.json."""

import numpy as np

import jaxlqr
from jaxlqr import controllers, hints, schedules

PLANT = jaxlqr.plants.load("laplacian").replace(sigma=0.7, x1=[1.0, -2.0, 0.5])
K0 = -0.3 * np.eye(3)
RUN = {"horizon": 1500, "seeds": 4, "seed": 5, "times": [7, 59, 60, 500, 1500]}
VARIABLES = "regret", "pseudo_regret", "suboptimality", "model_error", "abort_time", "n_s"
KINDS = (
    *("hint_b", "hint_a", "given_estimate", "known_b", "known_a", "certainty_equivalent"),
    *("greedy", "explore_then_commit", "thompson", "ofu", "laglq", "irlqr"),
)
DOUBLING = {"schedule": schedules.every(1), "trigger": "det"}
PRIOR = {"prior": (0.9 * PLANT.A, 1.1 * PLANT.B), "ridge": 30.0, "warmup": 1}
CONTROLLERS = {kind: getattr(controllers, kind)(K0, warmup=60) for kind in KINDS} | {
    "fixed": controllers.fixed(K0),
    "optimal": controllers.optimal(),
    "aborts": controllers.hint_b(K0, warmup=60, state_bound=7.0, hint=hints.geometric(0.25, 1.0)),
    "doubling": controllers.thompson(K0, warmup=60, explore_until=100, **DOUBLING),
    "doubling from a prior": controllers.greedy(K0, **PRIOR, **DOUBLING),
    "doubling, sparse": controllers.hint_a(
        K0, warmup=20, schedule=schedules.linear(3), trigger="det"
    ),
    "every step": controllers.certainty_equivalent(K0, warmup=60, schedule=schedules.every(1)),
}


def numbers(name):
    runs = jaxlqr.simulate(PLANT, CONTROLLERS[name], **RUN)
    return {variable: runs[variable].values.tolist() for variable in VARIABLES}
