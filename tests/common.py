"""Problems that many tests share, so that they share compiled programs too."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxlqr import Plant, controllers, plants
from jaxlqr.results.description import kinds


def _hinting_B(K0, **options):
    m, n = np.shape(K0)
    return controllers.hint_entries(K0, np.tile(np.arange(n + m) >= n, (n, 1)), **options)


def _unstructured(K0, **options):
    m, n = np.shape(K0)
    basis = np.eye(n * (n + m)).reshape(-1, n, n + m)
    return controllers.structured(K0, 0 * basis[0], basis, exploration=1.0, **options)


ON_OUTPUTS = {
    name: kind for name, kind in kinds(controllers).items() if "state" not in kind.run_measures
}
# Each kind for a measured state, as a function of K0 and of other arguments.
KINDS = {name: kind for name, kind in kinds(controllers).items() if name not in ON_OUTPUTS}
KINDS |= {"hint_entries": _hinting_B, "structured": _unstructured}
LAWS = "self_tuning", "gpc", "lspi", "mpc"  # which act at each step, and cannot leap
LEARNERS = {
    name: KINDS[name]
    for name, kind in kinds(controllers).items()
    if issubclass(kind, controllers.Learner)
}
GAIN_LEARNERS = {name: kind for name, kind in LEARNERS.items() if name not in LAWS}
DATA = Path(__file__).parent / "data"


def mostly_slow(cases, *quick):
    """Return parameters, of which all but a few are left to `make test-slow`."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]


@functools.cache
def _rough():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:  # this XLA has no such choice
        options.popitem()
    return options


def quickly(function):
    """Jit without optimising, for a program that runs for milliseconds."""
    return jax.jit(function, compiler_options=_rough())


def lqr(A, B, Q, R, S=None):
    """Return scipy's P, and the gain of u = K x."""
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
    return P, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + (0 if S is None else S.T))


def problem(name="laplacian"):
    """Return a catalogue plant, and its timid gain by scipy."""
    plant = plants.load(name)
    return plant, lqr(plant.A, plant.B, plant.Q, 100 * plant.R)[1]


def assert_mean_near(samples, expected, expected_error=0.0):
    """Assert that a mean is within four standard errors."""
    samples = np.asarray(samples)
    error = np.hypot(samples.std(0, ddof=1) / np.sqrt(len(samples)), expected_error)
    np.testing.assert_array_less(np.abs(samples.mean(0) - expected), 4 * error)


def command(*args):
    return [sys.executable, "-m", "jaxlqr", *map(str, args)]


def cli(*args, cwd=None, **environment):
    return subprocess.run(
        command(*args),
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )


def companion(pole):
    """Return 1/(z − pole)⁶ in companion form. Near the unit circle, its powers swell."""
    A = np.eye(6, k=-1)
    A[0] = -np.poly([pole] * 6)[1:]
    return Plant(A, np.eye(6, 1), 1, 1)
