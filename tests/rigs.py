"""Logs of small plants, as a logger would write them."""

import warnings

import numpy as np
import pandas as pd

import jaxlqr


def driven(A, B, u, noise, start=0.0):
    """Return the states of x' = A x + B u + noise, with a row for each of u's."""
    A, B = np.atleast_2d(A, B)
    x = np.full((len(u), len(A)), start, float)
    pushes = np.reshape(u, (len(u), -1)) @ B.T + noise
    for t in range(len(u) - 1):
        x[t + 1] = A @ x[t] + pushes[t]
    return x


def tank(rows=200, seed=0, delay=0, hold=1):
    """A level near 20 with A = 0.9, B = 0.5 and noise of 0.05, under a valve near 50."""
    generator = np.random.default_rng(seed)
    valve = np.repeat(generator.normal(size=rows), hold)[:rows].round(3)
    acting = np.r_[np.zeros(delay), valve][:rows]
    level = driven(0.9, 0.5, acting, 0.05 * generator.normal(size=(rows, 1)))[:, 0]
    return pd.DataFrame({"time": np.arange(rows), "valve": valve + 50, "level": level + 20}).round(
        3
    )


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jaxlqr.ResultWarning):
        return function(*arguments, **options)


def read(source, states="level", inputs="valve", **options):
    return quietly(jaxlqr.read_log, source, states, inputs, **options)


def fitted(source, states="level", inputs="valve", **options):
    return quietly(jaxlqr.identify, read(source, states, inputs, **options)).fit


def steps_of(table, lost=()):
    """Return (level, valve, next level) of each step, but for those from some rows."""
    steps = np.c_[table.level.values[:-1], table.valve.values[:-1], table.level.values[1:]]
    return np.delete(steps, list(lost), axis=0)


def assert_holds(log, steps):
    np.testing.assert_allclose(np.c_[log.x, log.u, log.next_x], steps, rtol=0, atol=1e-12)
