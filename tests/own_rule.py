"""A user's code, with which commits 41dbe91 and 6df2369 stored files in tests/data.

Those files hold digests of it, so it must stay as it is.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxlqr
from jaxlqr import controllers, schedules
from jaxlqr.plants.world import Wrapper


class Halved(controllers.Learner):
    share: float = 0.5

    def choose(self, fit, view):
        return controllers.Choice(-self.share * fit.model[:, :1], fit.model, fit.ok)


A = np.array([[0.9, 0.2], [0.0, 0.7]])
B = np.array([[0.1], [1.0]])


class Averaging(controllers.Learner):
    """It carries its last gain, and goes part of the way to the new one."""

    pace: float = 0.7

    def init_carry(self, known):
        return jnp.asarray(self.K0)

    def choose(self, fit, view, carry):
        A, B = jnp.split(fit.model, [len(fit.model)], axis=1)
        found = jaxlqr.dare(A, B, view.known.Q, view.known.R)
        gain = carry + self.pace * (found.K - carry)
        return controllers.Choice(gain, fit.model, found.ok, view.time**-0.25), gain


class WithScipy(controllers.Learner):
    on_host = True
    caution: float = 2.0

    def choose(self, fit, view):
        A, B = np.split(fit.model, [len(fit.model)], axis=1)
        R = self.caution * view.known.R
        P = scipy.linalg.solve_discrete_are(A, B, view.known.Q, R)
        gain = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        return controllers.Choice(gain, fit.model, True, 0.3)


class Squares(schedules.Schedule):
    def times(self, first, horizon):
        times = first * np.arange(1, 40) ** 2
        return times[times <= horizon]


class DeadZone(Wrapper):
    width: float = 0.3

    def applied(self, u):
        return self.plant.applied(jnp.where(jnp.abs(u) < self.width, 0, u))


def calibrated(query):
    return query.truth + query.direction() / jnp.sqrt(query.time)


def soft(x, u):
    return A @ (4 * jnp.tanh(x / 4)) + B @ u


def reaching(x, u, params):
    return A @ (params["reach"] * jnp.tanh(x / params["reach"])) + B @ u


def cooling(t):
    return jaxlqr.Plant(A * (1 - t / 5000), B, [1, 2], 0.5)


def skewed(z):
    return (z**2 - 1) / 2**0.5
