"""Known entries, structure, a sensor and an old log."""

import jax
import numpy as np
import pytest
import scipy.io
from common import assert_mean_near, problem

import jaxlqr
from jaxlqr import InputError, ResultWarning, controllers, hints, simulate
from jaxlqr.hints import Query

PLANT, K0 = problem()
TRUTH, EYE, ALL = np.hstack([PLANT.A, PLANT.B]), np.eye(3, dtype=bool), np.ones((3, 3), bool)
MASK = np.hstack([~EYE, EYE])
COLOURED = PLANT.replace(noise_cov=[[1.0, 0.6, 0.0], [0.6, 0.8, 0.1], [0.0, 0.1, 0.3]])
RUN = {"horizon": 3500, "seeds": 70, "times": [3500]}


def unit_basis(mask):
    return np.eye(mask.size).reshape(-1, *mask.shape)[~mask.ravel()]


def weighted_fit(plant, x, u, offset, basis):
    white, z = np.linalg.inv(np.linalg.cholesky(plant.covariance)), np.hstack([x[:-1], u])
    design = np.stack([(z @ (white @ matrix).T).ravel() for matrix in basis], axis=1)
    theta = np.linalg.lstsq(design, ((x[1:] - z @ offset.T) @ white.T).ravel())[0]
    return offset + np.tensordot(theta, basis, 1)


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.parametrize(("n", "units"), [(3, "given"), (3, "natural"), (6, "given")])
def test_the_fit_is_weighted_least_squares_on_the_trajectory(n, units):
    generator = np.random.default_rng(0)
    root, mask = generator.normal(size=(n, n)), generator.random((n, 2 * n)) < 0.4
    plant = jaxlqr.Plant(
        0.5 * np.eye(n), root, 1, np.arange(1, n + 1), noise_cov=root @ root.T + np.eye(n)
    )
    truth = np.hstack([plant.A, plant.B])
    x, u = np.zeros((61, n)), generator.normal(size=(60, n))
    for t in range(60):
        x[t + 1] = plant.A @ x[t] + plant.B @ u[t] + root @ generator.normal(size=n)
    controller = controllers.hint_entries(
        np.zeros((n, n)), mask, ridge=0.0, warmup=1, data=(x, u), units=units
    )
    online = jaxlqr.Online(controller, plant.Q, plant.R, noise_cov=plant.noise_cov)
    online.step(np.zeros(n), truth * mask)
    expected = weighted_fit(plant, x, u, truth * mask, unit_basis(mask))
    np.testing.assert_allclose(np.hstack(online.model), expected, atol=1e-10)


@pytest.mark.slow
def test_masks_of_a_block_are_the_papers_algorithms_and_a_basis_is_a_mask():
    hint = hints.geometric()
    named = {
        "B": controllers.hint_entries(K0, np.hstack([~ALL, ALL]), hint=hint),
        "hint_b": controllers.hint_b(K0),
        "A": controllers.hint_entries(K0, np.hstack([ALL, ~ALL]), hint=hint),
        "hint_a": controllers.hint_a(K0),
        "mask": controllers.hint_entries(K0, MASK),
        "basis": controllers.structured(K0, TRUTH * MASK, unit_basis(MASK)),
        "nothing": controllers.hint_entries(K0, MASK & False),
        "greedy": controllers.greedy(K0),
    }
    with pytest.warns(ResultWarning, match="does not identify"):
        regret = simulate(COLOURED, named, **RUN).pseudo_regret.values
    np.testing.assert_allclose(regret[::2], regret[1::2], rtol=1e-9)
    assert (
        simulate(COLOURED, controllers.hint_entries(K0, MASK | True), **RUN).model_error.max() == 0
    )


def test_a_log_of_the_warmup_gives_its_first_gain(tmp_path):
    controller = controllers.hint_b(K0, warmup=300, units="natural")
    run = jaxlqr.trajectory(COLOURED, controller, 300)
    x, u = run.x.values, run.u.values
    for data in (x, u), (x, u[:-1]):
        logged = jaxlqr.trajectory(COLOURED, controller.replace(data=data, warmup=1), 300)
        np.testing.assert_allclose(logged.K[0], run.K[-1], rtol=1e-10)
    online = jaxlqr.Online(
        controller.replace(data=data, warmup=1), PLANT.Q, PLANT.R, noise_cov=COLOURED.noise_cov
    )
    online.save(tmp_path / "state")
    online = jaxlqr.Online.load(tmp_path / "state")
    online.step(x[0], PLANT.B)
    np.testing.assert_allclose(
        online.model[0],
        np.linalg.solve(x[:-1].T @ x[:-1], x[:-1].T @ (x[1:] - u[:-1])).T,
        atol=0.02,
    )


@pytest.mark.filterwarnings("ignore:The first column")
def test_a_study_reads_a_log_and_a_mask(tmp_path):
    x, u = np.random.default_rng(0).normal(size=(2, 1000, 3))
    scipy.io.savemat(tmp_path / "log.mat", {"X": x, "U": u})
    table = np.c_[0.1 * np.arange(1000), x, u]
    for name, rows in {"log": table, "gap": np.delete(table, 7, 0), "x": x, "u": u}.items():
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header="logged", comments="")
    np.savetxt(tmp_path / "mask.csv", MASK, "%d")

    def read(data):
        text = 'plant = "laplacian"\n[controllers.a]\nkind = "hint_entries"\n'
        text += f'entries = "mask.csv"\ndata = {data}'
        (tmp_path / "s.toml").write_text(text)
        return jaxlqr.read_study(tmp_path / "s.toml").controllers["a"]

    for data in '"log.mat"', '"log.csv"', '{ x = "x.csv", u = "u.csv" }':
        np.testing.assert_allclose(read(data).data.next_z, x[1:].T @ np.c_[x, u][:-1])
    np.testing.assert_array_equal(read('"log.mat"').entries, MASK)
    assert read('"gap.csv"').data.steps == 997


def test_a_measured_hint_is_a_running_mean(x64):
    zero, times = np.zeros((100, 100)), np.array([3.0, 200, 801, 1e14])
    sums = [
        4 * t * hints.measured(0.5, 4)(Query(zero, zero, 1, t, 1, jax.random.key(0))).ravel()
        for t in times
    ]
    steps = (
        np.diff(sums, axis=0, prepend=0) / (0.5 * np.sqrt(4 * np.diff(times, prepend=0)))[:, None]
    )
    assert_mean_near((steps[:, None] * steps).reshape(16, -1).T, np.eye(4).ravel())


@pytest.mark.slow
def test_a_run_keeps_its_readings():
    controller = controllers.hint_b(K0, hint=hints.measured(), r=1.01**0.5)
    errors = jaxlqr.trajectory(PLANT, controller, 300).B.values[[199, 202]] - PLANT.B
    assert 0 < np.linalg.norm(errors[1] - errors[0]) < 0.3 * np.linalg.norm(errors[0])


X = np.ones((10, 3))
REFUSED = {
    r"entries has shape \(3, 3\)": lambda: controllers.hint_entries(K0, EYE),
    "entries must hold True": lambda: controllers.hint_entries(K0, TRUTH),
    r"dependent: basis\[1\]": lambda: controllers.structured(K0, TRUTH, [TRUTH, 2 * TRUTH]),
    "basis has shape": lambda: controllers.structured(K0, TRUTH, [PLANT.A]),
    "x has 10 rows and u has 7": lambda: controllers.greedy(K0, data=(X, X[:7])),
    "must have 3.*transposed": lambda: controllers.greedy(K0, data=(X.T, X.T)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        REFUSED[message]()
