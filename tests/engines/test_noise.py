import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from common import assert_mean_near
from jax.extend.random import threefry_2x32

from jaxlqr._kernels.generator import box_muller, threefry
from jaxlqr.engines import noise

pytestmark = pytest.mark.usefixtures("x64")
WORDS = np.random.default_rng(0).integers(2**32, size=(20_000, 2), dtype=np.uint32)


def test_the_generator_is_jaxs_threefry_bit_for_bit():
    ours = threefry(jnp.asarray(WORDS[0]), *jnp.asarray(WORDS.T))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(WORDS[0], WORDS.T.ravel()))


def test_a_seeds_key_is_jaxs_fold_in():
    seed = 2**40 + 7
    expected = jax.random.key_data(jax.random.fold_in(jax.random.key(seed), 123))
    np.testing.assert_array_equal(noise.seed_key(noise.seed_words(seed), 123), expected)


def test_normals_are_box_muller_and_reach_6_76_sigma():
    words = np.vstack([WORDS, [[0, 2**31], [1, 2**31]]]).astype(np.uint32)
    radius, angle = (
        np.sqrt(-2 * np.log((words[:, 0] + 0.5) / 2**32)),
        2 * np.pi * words[:, 1] / 2**32,
    )
    ours = np.reshape(box_muller(jnp.asarray(words), float), (-1, 2))
    np.testing.assert_allclose(
        ours / radius[:, None], np.c_[-np.cos(angle), np.sin(angle)], atol=1e-8
    )
    assert ours[-2, 0] == pytest.approx(6.764, abs=1e-3)


def test_draws_are_standard_normal_and_uncorrelated():
    keys = jnp.asarray(WORDS.T)
    draws = np.asarray(
        noise.block(keys, jnp.zeros(len(WORDS), int), 4, noise.streams(2, 1), float), float
    ).reshape(12, -1)
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert_mean_near((draws[:, None] * draws).reshape(144, -1).T, np.eye(12).ravel())


def test_the_counter_does_not_wrap_before_the_longest_horizon():
    steps = [10, 10 + 2**32, 10 + 2**33, 10 + 2**49, 10**15]
    draws = [
        noise.at_step(jnp.asarray(WORDS[0]), jnp.array(t), noise.streams(2, 2), float)
        for t in steps
    ]
    assert len(np.unique(draws)) == 20
