"""Summaries, rankings and pictures, on made-up results whose answers are known."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import jaxlqr
from jaxlqr import InputError, ResultWarning
from jaxlqr.loop.plan import checkpoints
from jaxlqr.results import tally

TIMES = checkpoints(None, 10**8)
GENERATOR = np.random.default_rng


def result(regret, times=TIMES):
    """Wrap pseudo-regrets of shape (seed, time) as one controller's result."""
    seeds, curve = len(regret), (("seed", "time"), regret)
    per_seed = {"warmup_steps": 0, "warmup_regret": 0.0, "leapt": 0.0, "abort_time": 0, "n_s": 1}
    status = np.where(np.isinf(regret[:, -1]), "diverged", "ok")
    variables = dict.fromkeys(tally.CURVES, curve) | {
        k: ("seed", np.full(seeds, v)) for k, v in per_seed.items()
    }
    scalars = {"status": ("seed", status), "first_update": 200, "epoch_ratio": 4.0}
    return xr.Dataset(variables | scalars, {"seed": np.arange(seeds), "time": times})


def several(dim="controller", **named):
    return xr.concat(list(named.values()), xr.DataArray(list(named), dims=dim), data_vars="all")


def noisy(curve, seeds=400, seed=0):
    steps = np.diff(curve, prepend=0)
    return 1e4 + np.cumsum(steps * GENERATOR(seed).exponential(size=(seeds, len(curve))), axis=1)


@pytest.mark.parametrize(
    "times", [TIMES, np.array([10, 300, 5000, 10**6, 10**8])], ids=["default", "uneven"]
)
@pytest.mark.parametrize("alpha", [0, 0.1, 0.5, 1])
def test_the_exponent_ignores_the_warmups_constant(alpha, times):
    curve = times.astype(float) ** alpha if alpha else np.log(times)
    assert jaxlqr.summarize(
        result(np.tile(1e4 + curve, (2, 1)), times)
    ).exponent.item() == pytest.approx(alpha, abs=1e-7)


def test_the_exponents_error_is_its_spread_over_repeats():
    rows = [jaxlqr.summarize(result(noisy(TIMES**0.5, 100, seed))).iloc[0] for seed in range(100)]
    scores = np.array([(row.exponent - 0.5) / row.exponent_stderr for row in rows])
    assert abs(scores.mean()) < 4 / 10 and abs(scores.std() - 1) < 4 / 200**0.5


def test_a_short_or_flat_run_has_no_exponent():
    assert np.isnan(
        jaxlqr.summarize(result(noisy(TIMES**0.5)).sel(time=slice(1000))).exponent.item()
    )
    assert np.isnan(
        jaxlqr.summarize(result(GENERATOR(0).normal(100, 1, (50, len(TIMES))))).exponent.item()
    )


def test_the_interval_is_students():
    regret = noisy(TIMES**0.5, 21)
    row = jaxlqr.summarize(result(regret), confidence=0.9).iloc[0]
    assert (row.ci_low, row.ci_high) == pytest.approx(
        scipy.stats.ttest_1samp(regret[:, -1], 0).confidence_interval(0.9)
    )
    assert row["median"] == np.median(regret[:, -1])


def test_lost_and_dominant_seeds_are_called_out():
    regret = noisy(np.log(TIMES))
    regret[0] *= 1e3
    with pytest.warns(ResultWarning, match="dominate"):
        jaxlqr.summarize(result(regret))
    regret[0] = np.inf
    with pytest.warns(ResultWarning, match="1 of 400 seeds diverged"):
        row = jaxlqr.summarize(result(regret)).iloc[0]
    assert (row["mean"], row.diverged) == (np.inf, 1 / 400)
    assert row.finite_mean == pytest.approx(regret[1:, -1].mean())
    assert "0.25% diverged" in jaxlqr.plot(result(regret)).legends[0].get_texts()[0].get_text()


def test_merged_moments_keep_a_small_variance_beside_a_huge_mean():
    values = 1e12 + GENERATOR(0).normal(size=3000)
    merged = tally.merge_moments(tally.moments(values[:10]), tally.moments(values[10:]))
    assert tally.statistics(merged)["std"] == pytest.approx(np.std(values - 1e12, ddof=1), rel=1e-5)


def test_pairing_separates_what_the_common_noise_hides():
    shared, own = noisy(TIMES**0.5), GENERATOR(1).normal(size=(2, 400, len(TIMES)))
    late = shared + own[0] + np.where(TIMES > 5000, 1.0, -1.0)
    tie = shared + own[1] - own[1].mean(0) + 0.01
    table = jaxlqr.compare(
        several(late=result(late), tie=result(tie), best=result(shared))
    ).set_index(["controller", "rival"])
    assert table.index.tolist() == [("best", "tie"), ("best", "late"), ("tie", "late")]
    row = table.loc["best", "late"]
    assert (row.ci_low, row.ci_high) == pytest.approx(
        scipy.stats.ttest_rel(late[:, -1], shared[:, -1]).confidence_interval()
    )
    assert row.ahead_from == TIMES[TIMES > 5000][0]
    assert table.verdict["best", "tie"] == "cannot be told apart"
    with pytest.raises(InputError, match="two or more"):
        jaxlqr.compare(result(shared))


def test_names_stay_plain_and_lines_differ_in_grey(tmp_path):
    names = ["_hidden", r"$\frac{$", "[bold]"]
    figure = jaxlqr.plot(
        several(**{name: result(noisy(TIMES**0.5)) for name in names}), tmp_path / "regret.png"
    )
    assert [text.get_text().replace(r"\$", "$") for text in figure.legends[0].get_texts()] == names
    assert len({(line.get_linestyle(), line.get_marker()) for line in figure.axes[0].lines}) == 3
    assert (tmp_path / "regret.png").read_bytes().startswith(b"\x89PNG")


def test_one_swept_parameter_is_a_line_and_two_are_a_heat_map():
    one = result(noisy(TIMES**0.5))
    line = several("a/b", x=one, y=one.assign(pseudo_regret=2 * one.pseudo_regret)).assign_coords(
        {"a/b": [0.1, 0.2]}
    )
    mean = one.pseudo_regret[:, -1].mean().item()
    np.testing.assert_allclose(
        jaxlqr.plot(line).axes[0].lines[0].get_xydata(), [[0.1, mean], [0.2, 2 * mean]]
    )
    image = jaxlqr.plot(several("c", p=line, q=line, r=line)).axes[0].images[0]
    np.testing.assert_allclose(image.get_array(), [[mean, 2 * mean]] * 3)
