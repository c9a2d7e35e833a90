"""The accelerators' path, forced onto a CPU, against the CPU's own."""

import contextlib
from unittest import mock

import jax
import numpy as np
import pytest
import xarray as xr
from common import GAIN_LEARNERS, companion, mostly_slow, problem
from laws import Restless

import jaxlqr
from jaxlqr import controllers, simulate

PLANT, K0 = problem()
SLOW = pytest.mark.slow
TIMES = [1, 2, 59, 60, 61, 187, 188, 700, 1500]  # segments short and long, odd and even


@contextlib.contextmanager
def as_on_a_gpu():
    with mock.patch("jax.default_backend", lambda: "gpu"):
        yield


def on_both(compute):
    with as_on_a_gpu():
        wide = compute()
    return wide, compute()


@pytest.mark.parametrize("kind", mostly_slow(GAIN_LEARNERS, "hint_b"))
@pytest.mark.exhaustive(but=["certainty_equivalent", "ofu", "thompson"])
def test_every_learner_with_aborts_inside_blocks(kind):
    controller = GAIN_LEARNERS[kind](K0, start="fixed", warmup=60, state_bound=20.0)
    wide, narrow = on_both(lambda: simulate(PLANT, controller, 1500, 40, times=TIMES))
    xr.testing.assert_allclose(wide, narrow, rtol=1e-9, atol=1e-9)
    assert len(np.unique(narrow.abort_time)) > 3
    assert not np.array_equal(wide.regret, narrow.regret)  # they did take different paths


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.slow
def test_powers_that_overflow_spoil_no_earlier_step_and_no_quiet_mode():
    quiet = jaxlqr.Plant(0.5 * np.eye(3), np.eye(3), 1, 1, noise_cov=[1, 1, 0])
    named = {
        "loud": controllers.fixed(1e4 * np.eye(3)),
        "quiet": controllers.fixed(np.diag([0, 0, 1e4])),
    }
    wide, narrow = on_both(lambda: simulate(quiet, named, 1500, 40, times=TIMES))
    xr.testing.assert_allclose(wide, narrow, rtol=1e-9, atol=1e-9)
    assert wide.status[:, 0].values.tolist() == ["diverged", "ok"]


@SLOW
def test_a_loop_whose_powers_swell_keeps_its_digits_beside_one_whose_powers_do_not():
    both = jaxlqr.plants.Plants([companion(0.3), companion(0.9)])
    law = controllers.fixed(np.zeros((1, 6)))
    wide, narrow = on_both(lambda: simulate(both, law, 1500, 2, times=TIMES))
    np.testing.assert_allclose(wide.pseudo_regret, narrow.pseudo_regret, rtol=1e-7)

    def slope():
        return jaxlqr.sensitivity(companion(0.9), law, 1500, 2, parameters=["controller.K0"])

    np.testing.assert_allclose(*(s.gradient["controller.K0"] for s in on_both(slope)), rtol=1e-6)


@SLOW
@pytest.mark.exhaustive
def test_the_leap_and_float32():
    controller = controllers.hint_b(K0)
    xr.testing.assert_allclose(
        *on_both(lambda: simulate(PLANT, controller, 1e9, 40, method="leap").pseudo_regret),
        rtol=1e-9,
    )
    with as_on_a_gpu():
        single = simulate(PLANT, controller, 1e5, 32, times=[1e5], precision="float32")
    np.testing.assert_allclose(
        single.pseudo_regret,
        simulate(PLANT, controller, 1e5, 32, times=[1e5]).pseudo_regret,
        rtol=1e-4,
    )


@SLOW
@pytest.mark.exhaustive
def test_gradients_through_aborts(x64):
    plant, gain = problem("wang_janson")
    controller = controllers.certainty_equivalent(gain, warmup=60, state_bound=25.0)

    def gradient():
        jax.clear_caches()
        found = jaxlqr.sensitivity(plant, controller, 1001, 8)
        assert 0 < found.status["aborted"] < 1
        return found.table.gradient.sort_index()

    with pytest.warns(jaxlqr.ResultWarning):
        np.testing.assert_allclose(*on_both(gradient), rtol=1e-9, atol=1e-9)


@SLOW
@pytest.mark.exhaustive
def test_batches_beyond_16384_are_not_miscompiled(x64):
    """jax-ml/jax#39103: on a CPU, 0.10.2 can sum a vmapped product wrongly from that size on."""
    controller, seeds = controllers.hint_b(K0, warmup=20), 16_400
    expected = simulate(PLANT, controller, 300, seeds, times=[300])
    whole = simulate(PLANT, controller, 300, seeds, times=[300], chunk_size=seeds)
    xr.testing.assert_allclose(whole, expected, rtol=1e-9, atol=1e-9)
    keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(0), i))(np.arange(seeds))
    traced = jax.vmap(lambda key: jaxlqr.rollout(PLANT, controller, key, 300, times=[300]))(keys)
    for name in "regret", "pseudo_regret", "suboptimality", "model_error":
        np.testing.assert_allclose(getattr(traced, name), expected[name], rtol=1e-9, atol=1e-9)


@SLOW
@pytest.mark.parametrize("kind", ["law", "learner"])
def test_blocks_played_without_tests_give_the_steps_of_the_plain_engine(kind):
    """A run this long plays its blocks on the chance that no seed trips or ends within them."""
    world = jaxlqr.plants.saturating(jaxlqr.plants.tracking(PLANT, [1, 0, 2]), low=-2, high=3)
    controller = {
        "law": Restless(K0, state_bound=45.0),
        "learner": controllers.hint_b(K0, warmup=60, state_bound=22.0, recover=True),
    }[kind]
    options = {"horizon": 10_001, "seeds": 300, "times": [*TIMES, 10_001], "chunk_size": 300}
    wide, narrow = on_both(lambda: simulate(world, controller, **options))
    plain = simulate(world, controller, **options, method="scan")
    xr.testing.assert_allclose(narrow, plain, rtol=1e-9, atol=1e-9)
    xr.testing.assert_allclose(wide, plain, rtol=1e-9, atol=1e-9)
    assert len(np.unique(narrow.abort_time if kind == "law" else narrow.trips)) > 3
