"""The engine and the paper's algorithms, against their pseudo-code on the same noise."""

import functools

import numpy as np
import pytest
import reference
from common import problem

import jaxlqr
from jaxlqr import controllers, hints

PLANT, K0 = problem("not_controllable")
PLANT = PLANT.replace(
    noise_cov=[[1.0, 0.3, 0.0], [0.3, 0.8, 0.1], [0.0, 0.1, 1.3]], x1=[1.0, -2.0, 0.5]
)
SEEDS, LONGEST = 6, 700
HINT = hints.geometric(0.25, noise=0.7)
ALGORITHMS = {
    "B": functools.partial(controllers.hint_b, hint=HINT),
    "A": functools.partial(controllers.hint_a, hint=HINT, mu=0.5),
    "given": functools.partial(controllers.given_estimate, hint=HINT, estimate=hints.nearby(0.2)),
    "none": controllers.certainty_equivalent,
}


@functools.cache
def draws(index):
    return reference.Noise(PLANT, LONGEST, index)


def agree(algorithm, horizon, k=np.inf, x_b=np.inf, r=2, recover=False):
    controller = ALGORITHMS[algorithm](K0, warmup=20, r=r, ridge=0.5, gain_bound=k, state_bound=x_b)
    controller = controller.replace(recover=recover)
    times = np.unique(
        np.r_[np.linspace(1, horizon, 40).astype(int), np.clip([19, 20, 79, 80, 81], 1, horizon)]
    )
    runs, expected = jaxlqr.simulate(PLANT, controller, horizon, 65, times=times), []
    for index in range(SEEDS):
        settings = {
            "warmup": 20,
            "ridge": 0.5,
            "k": k,
            "x_b": x_b,
            "r": r,
            "hint_noise": 0.7,
            "mu": 0.5,
            "epsilon": 0.2,
            "recover": recover,
        }
        plain = reference.run(PLANT, K0, draws(index), horizon, algorithm, **settings)
        run = runs.sel(seed=index)
        for name in ("regret", "pseudo_regret", "suboptimality", "model_error"):
            np.testing.assert_allclose(
                run[name], plain[name][times - 1], rtol=1e-9, atol=1e-9, err_msg=name
            )
        assert (run.abort_time, run.n_s) == (plain["abort_time"], plain["n_s"])
        assert run.status == ("aborted" if plain["abort_time"] else "ok")
        assert run.abort_reason == (plain["cause"] if plain["abort_time"] else "")
        assert run.trips == plain["trips"]
        assert run.peak_state == pytest.approx(plain["peak_state"], rel=1e-9)
        expected.append(plain)
    return expected


@pytest.mark.parametrize("algorithm", ALGORITHMS)
class TestAgainstPseudoCode:
    @pytest.mark.parametrize("horizon", [1, 12, 19, 20, 79, 80, 320, LONGEST])
    def test_inside_the_warmup_on_boundaries_and_beyond(self, algorithm, horizon):
        assert not any(run["abort_time"] for run in agree(algorithm, horizon))

    def test_with_aborts_on_the_state(self, algorithm):
        runs = agree(algorithm, LONGEST, x_b=16.0)
        assert {run["cause"] for run in runs} >= {"state"}
        assert len({run["abort_time"] for run in runs}) > 2

    def test_with_aborts_on_the_gain(self, algorithm):
        assert "gain" in {run["cause"] for run in agree(algorithm, LONGEST, k=2.0)}

    def test_through_trips_and_returns(self, algorithm):
        runs = agree(algorithm, LONGEST, k=2.0, x_b=16.0, recover=True)
        assert max(run["trips"] for run in runs) > 1

    def test_with_an_epoch_ratio_that_is_not_whole(self, algorithm):
        for run in agree(algorithm, 300, r=1.5):
            updates = 2 + np.flatnonzero(np.diff(run["model_error"]))
            assert updates.tolist() == [20, 45, 102, 228]  # ⌈20 · 2.25^i⌉


def test_algorithm_2_prolongs_its_warmup():
    assert max(run["n_s"] for run in agree("A", LONGEST)) > 1
