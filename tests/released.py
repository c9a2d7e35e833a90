"""The runs whose numbers and files commits 074e1ca (v1) and 6df2369 (v3) left in tests/data."""

import numpy as np
import own_rule

import jaxlqr
from jaxlqr import controllers, hints, plants, schedules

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


# Version 3. PLANT is unstable, and STABLE has fewer inputs than states.

STABLE = jaxlqr.Plant(own_rule.A, own_rule.B, [1, 2], 0.5)
OTHER = STABLE.replace(A=[[0.6, -0.3], [0.1, 0.9]], B=[[0.3], [0.8]], R=1.0, sigma=1.2)
CROSSED = STABLE.replace(S=[[0.3], [-0.5]])
SWITCHING = plants.switching([STABLE, OTHER], [301])
VARYING = plants.varying(own_rule.cooling, every=50)
GAIN = np.array([[-0.05, -0.1]])
HINTED = controllers.hint_b(GAIN, warmup=30)
BLIND = controllers.certainty_equivalent(GAIN, warmup=30)
SAFE = controllers.hint_b(GAIN, start="safe")
TRIPPING = controllers.known_b(GAIN, warmup=30, state_bound=28.0, recover=True)
MASK = np.hstack([~np.eye(3, dtype=bool), np.eye(3, dtype=bool)])
POLES = np.hstack([PLANT.A - np.diag(np.diag(PLANT.A)), PLANT.B]), [np.eye(3, 6)]


def clean_log(steps=120):
    """Return (x, u) of STABLE. NumPy promises that RandomState's draws never change."""
    noise = np.random.RandomState(0).normal(size=(steps, 3))
    x, u = np.zeros((steps, 2)), noise[:, 2:]
    for t in range(steps - 1):
        x[t + 1] = STABLE.A @ x[t] + STABLE.B @ u[t] + noise[t, :2]
    return x, u


RUNS_V3 = {
    kind: (PLANT, getattr(controllers, kind)(K0, warmup=60))
    for kind in ("oslo", "robust", "med", "arbmle", "deepo")
} | {
    "hint_entries": (PLANT, controllers.hint_entries(K0, MASK, warmup=60)),
    "structured": (PLANT, controllers.structured(K0, *POLES, warmup=60)),
    "safe": (STABLE, SAFE),
    "safe, no hint": (STABLE, BLIND.replace(start="safe")),
    "safe, thompson": (STABLE, controllers.thompson(GAIN, start="safe")),
    "safe, a user's rule": (STABLE, own_rule.Averaging(GAIN, start="safe")),
    "safe, doubling": (STABLE, controllers.greedy(GAIN, start="safe", **DOUBLING)),
    "safe, with trips": (STABLE, SAFE.replace(state_bound=28.0, warmup=80, r=1.3)),
    "safe, from a good gain": (STABLE, SAFE.replace(K0=[[-0.37, -0.7]])),
    "safe, a weak input": (STABLE.replace(B=0.01 * STABLE.B, sigma=0.1), SAFE),
    "safe, unstable": (PLANT, controllers.hint_b(K0 / 6, start="safe")),
    "safe, unstable, hint_a": (PLANT, controllers.hint_a(K0 / 6, start="safe")),
    "doubt, kept": (STABLE, HINTED.replace(doubt=0.25, hint=hints.biased(0.0))),
    "doubt, rejected": (STABLE, HINTED.replace(doubt=0.25, hint=hints.biased(0.5))),
    "doubt of a sensor": (STABLE, HINTED.replace(doubt=0.4, hint=hints.measured(noise=2.0))),
    "memory": (SWITCHING, BLIND.replace(memory=200)),
    "safe, doubt and memory": (SWITCHING, SAFE.replace(doubt=0.25, memory=400)),
    "cross term": (CROSSED, HINTED),
    "natural units": (STABLE.replace(noise_cov=[2, 0.5]), TRIPPING.replace(units="natural")),
    "free warm-up": (STABLE, BLIND.replace(free_warmup=50, warmup=1)),
    "data": (STABLE, HINTED.replace(data=clean_log(), warmup=1)),
    "data, safe": (STABLE, SAFE.replace(data=clean_log())),
    "uniform noise": (STABLE.replace(noise="uniform"), HINTED),
    "laplace noise": (STABLE.replace(noise="laplace"), HINTED),
    "student noise": (STABLE.replace(noise="student", noise_freedom=5), HINTED),
    "a user's noise": (STABLE.replace(noise=own_rule.skewed), HINTED),
    "saturating": (plants.saturating(STABLE, 0.8), TRIPPING),
    "nonlinear": (plants.nonlinear(own_rule.soft, STABLE), TRIPPING),
    "switching": (SWITCHING, TRIPPING),
    "varying": (VARYING, TRIPPING),
    "a user's wrapper": (own_rule.DeadZone(STABLE), TRIPPING),
    "population": (plants.Plants((STABLE, OTHER, CROSSED, STABLE.replace(R=2))), TRIPPING),
    "nonlinear within a limit": (
        plants.saturating(plants.nonlinear(own_rule.reaching, STABLE, params={"reach": 3.0}), 0.8),
        TRIPPING,
    ),
    "switching within a limit": (
        plants.saturating(plants.switching([CROSSED, OTHER], [120]), 1.5),
        TRIPPING,
    ),
    "limits that switch": (
        plants.switching([plants.saturating(STABLE, 0.8), plants.saturating(OTHER, 2.0)], [301]),
        TRIPPING,
    ),
}


def run_v3(name):
    return jaxlqr.simulate(*RUNS_V3[name], **RUN)


# Each folder's plant, controllers and other arguments.
FOLDERS_V3 = {
    "sweep": (STABLE, {"safe": SAFE, "blind": BLIND}, {"sweep": {"plant.sigma": [0.5, 1.0]}}),
    "summary": (SWITCHING, SAFE.replace(doubt=0.25, memory=400), {"summary_only": True}),
    "varying": (VARYING, TRIPPING, {}),
    "nonlinear": (*RUNS_V3["nonlinear"], {}),
    "rule": (*RUNS_V3["safe, a user's rule"], {}),
    "hint": (STABLE, HINTED.replace(hint=own_rule.calibrated), {}),
    "schedule": (STABLE, BLIND.replace(schedule=own_rule.Squares()), {}),
}


def folder_v3(name, **options):
    plant, controller, own = FOLDERS_V3[name]
    return jaxlqr.simulate(plant, controller, **RUN | own | options)


# Each live loop's controller, and the steps that it had taken when it was saved.
LIVE_STEPS = 600
DOUBTING = SAFE.replace(doubt=0.25, memory=400, hint=hints.exact())
LOOPS_V3 = {
    "opening": (DOUBTING, 40),
    "safe": (DOUBTING, 330),
    "rule": (own_rule.Averaging(GAIN, warmup=30), 130),
    "host": (own_rule.WithScipy(GAIN, warmup=30), 130),
}


def drive(online, x, until):
    """Run a live loop on STABLE, with a wrong hint. Return its inputs, and the last state."""
    noise, inputs = np.random.RandomState(1).normal(size=(LIVE_STEPS, 2)), []
    for w in noise[online.time - 1 : until]:
        inputs.append(online.step(x, STABLE.B + 0.5 if online.needs_hint else None))
        x = STABLE.A @ x + STABLE.B @ inputs[-1] + w
    return np.ravel(inputs), x
