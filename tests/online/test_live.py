import control
import numpy as np
import pytest
from common import DATA, problem

import jaxlqr
from jaxlqr import InputError, Online, controllers, hints

PLANT, K0 = problem("wang_janson")
HINTED = controllers.hint_b(K0, warmup=20, hint=hints.geometric(0.25, 1.0), state_bound=30.0)
TIGHT = HINTED.replace(state_bound=18.0)  # so that the replayed run aborts between two saves


def started(steps, controller=HINTED):
    online = Online(controller, PLANT.Q, PLANT.R)
    for x in np.random.default_rng(0).normal(size=(steps, 2)):
        online.step(x, PLANT.B if online.needs_hint else None)
    return online


@pytest.mark.parametrize(
    ("controller", "block"),
    [
        (TIGHT, "B"),
        pytest.param(TIGHT.replace(recover=True, state_bound=9.0), "B", marks=pytest.mark.slow),
        pytest.param(controllers.hint_a(K0, warmup=20), "A", marks=pytest.mark.slow),
        pytest.param(
            controllers.thompson(K0, warmup=20, explore_until=50), None, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.exhaustive(but=["controller2-A"])
def test_fed_a_simulated_run_it_returns_that_runs_inputs(controller, block, tmp_path):
    run = jaxlqr.trajectory(PLANT, controller, 1000, seed=3, index=2)
    online = Online(controller, PLANT.Q, PLANT.R, seed=3, index=2)
    for t, (x, u) in enumerate(zip(run.x.values, run.u.values, strict=True)):
        if t in (10, 50, 900):
            online.save(tmp_path / "state")
            online = Online.load(tmp_path / "state")
        np.testing.assert_allclose(
            online.step(x, run[block][t] if online.needs_hint else None), u, rtol=1e-9, atol=1e-10
        )
    assert online.aborted == (run.status == "aborted") == (controller is TIGHT)


def test_its_gain_is_python_controls_with_the_other_sign():
    online = started(20)
    np.testing.assert_array_equal(online.model[1], PLANT.B)
    np.testing.assert_allclose(
        online.gain, -control.dlqr(*online.model, PLANT.Q, PLANT.R)[0], rtol=1e-9
    )


def test_a_refused_call_changes_nothing():
    online, twin = started(19), started(19)
    for message, arguments in {
        "NaN": ([np.nan, 0], PLANT.B),
        "state has shape": ([1, 2, 3], PLANT.B),
        "needs hint=": ([1, 2],),
        "hint has shape": ([1, 2], PLANT.A),
        "no finite input": ([1e200, 0], PLANT.B),
    }.items():
        with pytest.raises(InputError, match=message):
            online.step(*arguments)
    assert online.time == 20
    np.testing.assert_array_equal(online.step([1, 2], PLANT.B), twin.step([1, 2], PLANT.B))


def test_it_learns_from_the_input_that_was_applied():
    online, x, u, data = Online(HINTED.replace(ridge=0.0), PLANT.Q, PLANT.R), np.ones(2), None, []
    for _ in range(20):
        u = np.clip(online.step(x, PLANT.B, applied=u), -0.3, 0.3)
        x = PLANT.A @ x + PLANT.B @ u
        data.append(u)
    assert np.abs(data).max() == 0.3
    np.testing.assert_allclose(online.model[0], PLANT.A, atol=1e-10)


def test_a_state_of_format_version_1_continues():
    restored = Online.load(DATA / "online_v1.npz")
    np.testing.assert_allclose(restored.step([1, 2]), started(25).step([1, 2]), rtol=1e-5)
    with pytest.raises(InputError, match="different controller"):
        Online.load(DATA / "online_v1.npz", HINTED.replace(warmup=30))


def test_it_warns_when_it_aborts_and_can_recover_instead():
    for recover in False, True:
        online = started(25, HINTED.replace(recover=recover))
        with pytest.warns(jaxlqr.ResultWarning, match="step 26 the state exceeded state_bound"):
            online.step([10.0, 0.0])
        np.testing.assert_array_equal(online.gain, K0)
        for x in np.random.default_rng(1).normal(size=(60, 2)):
            online.step(x, PLANT.B)
        assert (online.trips, online.abort_reason) == (1, "" if recover else "state")
        assert np.array_equal(online.gain, K0) == online.aborted != recover
