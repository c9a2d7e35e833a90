"""A plant from a log: against NumPy's least squares, real logs, and its own stated errors."""

import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from common import cli
from conftest import SHARED

import jaxlqr
from jaxlqr import InputError, ResultWarning, identify, read_log

A, B = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0], [0.5]])
# The fits that the source of the real logs states, as (A B), and their whole steps.
STATED = {
    "tclab_sine": ([[1.000663, -0.012260, 0.004325], [0.002613, 0.991456, -0.000015]], 900),
    "tclab_sine_with_gaps": (
        [[1.000144, -0.010762, 0.003902], [0.002444, 0.991712, 0.000046]],
        978,
    ),
}


def many(count, steps=400, gain=None):
    generator = np.random.default_rng(0)
    x, u = np.zeros((steps, count, 2)), generator.normal(size=(steps, count, 1))
    for t in range(steps - 1):
        u[t] = u[t] if gain is None else x[t] @ gain.T
        x[t + 1] = x[t] @ A.T + u[t] @ B.T + 0.1 * generator.normal(size=(count, 2))
    return [(x[:, k] + [20, 35], u[:, k] + 50) for k in range(count)]


def real(name):
    return read_log(SHARED / "files" / f"{name}.csv", ["T1", "T2"], ["Q1", "Q2"], "Time")


@pytest.mark.parametrize("name", STATED)
def test_a_real_log_gives_its_stated_fit_and_its_doubts(name, shared):
    with pytest.warns(ResultWarning):
        plant = identify(real(name))
    model, steps = STATED[name]
    np.testing.assert_allclose(np.c_[plant.A, plant.B[:, 0]], model, rtol=0, atol=1e-6)
    assert (len(plant.fit.log), plant.fit.log.gaps) == (steps, 11 * name.endswith("gaps"))
    assert "Q2 never moved" in str(plant.fit) and "noise in the sensor" in str(plant.fit)


def test_a_step_that_never_moved_cannot_tell_B(shared):
    with pytest.warns(ResultWarning):
        report = str(identify(real("tclab_step")).fit)
    assert all(s in report for s in ("B cannot be told", "Q2 never moved", "noise in the sensor"))


def test_it_is_least_squares_about_a_steady_state():
    ((x, u),) = many(1)
    plant = identify((x, u), Q=2, R=3)
    z = np.c_[x, u, np.ones(len(x))][:-1]
    theta = np.linalg.lstsq(z, x[1:])[0].T
    np.testing.assert_allclose(np.c_[plant.A, plant.B], theta[:, :3], atol=1e-10)
    residuals = x[1:] - z @ theta.T
    np.testing.assert_allclose(plant.noise_cov, residuals.T @ residuals / (399 - 4), rtol=1e-8)
    point = plant.fit.operating_point
    np.testing.assert_allclose(theta @ np.r_[point.x, point.u, 1], point.x, rtol=1e-10)
    drawn = plant.fit.draw(200)
    np.testing.assert_allclose(drawn.B.std(0), plant.fit.B_stderr, rtol=4 / 400**0.5)


def test_intervals_cover_at_their_rate_and_false_alarms_are_rare():
    with warnings.catch_warnings(action="ignore"):
        fits = [identify(pair).fit for pair in many(600)]
    ends = np.array([fit.interval() for fit in fits])
    covered = ((ends[:, 0] < np.c_[A, B]) & (np.c_[A, B] < ends[:, 1])).mean(0)
    np.testing.assert_array_less(np.abs(covered - 0.95), 4 * (0.95 * 0.05 / 600) ** 0.5)
    assert np.mean([not fit.white for fit in fits]) <= 0.05


def test_what_a_log_cannot_tell_is_said():
    ((x, u),) = many(1, gain=np.array([[-0.2, -0.5]]))
    with pytest.warns(ResultWarning) as caught:
        assert identify((x, u[:-1])).fit.unknown_inputs == ("u1",)
    assert "only with the state" in str(caught[0].message)
    with pytest.raises(InputError, match="too few whole steps"):
        identify((x[:5], u[:5]))
    with pytest.raises(InputError, match="x2 never moved"):
        identify((x * [1, 0], u))


def test_the_command_writes_a_study_in_which_names_stay_text(tmp_path):
    ((x, u),) = many(1)
    names = ["$\\frac{", '"\n[plant]', "=cmd()"]
    pd.DataFrame(np.c_[x, u], columns=[name.replace("\n", "\x1b") for name in names]).to_csv(
        tmp_path / "rig.csv", index=False
    )
    done = cli("identify", "rig.csv", "--states", "0,1", "--inputs", "=cmd()", cwd=tmp_path)
    assert done.returncode == 0 and "\x1b" not in done.stdout, done.stderr
    assert tomllib.loads((tmp_path / "rig.toml").read_text())["learners"] == {"start": "safe"}
    study = jaxlqr.read_study(tmp_path / "rig.toml")
    np.testing.assert_allclose(study.plant.B, identify((x, u)).B, rtol=1e-9)
    assert (tmp_path / "rig.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in cli("identify", "rig.csv", cwd=tmp_path).stderr
