"""Where a figure could be misread, whatever shows it says so."""

import csv
import io
import json

import numpy as np
import pytest
import scipy.stats
from test_summary import GENERATOR, TIMES, noisy, result, several
from typer.testing import CliRunner

import jaxlqr
from jaxlqr import ResultWarning, controllers, plants
from jaxlqr.cli import summaries
from jaxlqr.cli.commands import app

pytestmark = pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
NO_INTERVAL = "no interval or standard error holds"
STUDENT = jaxlqr.Plant(0.9, 1, 1, 1, noise="student", noise_freedom=2.1)
NAMED = {"poor": controllers.fixed(-0.2), "good": controllers.fixed(-0.5)}
SWEEP = {"plant.noise_freedom": [4, 4.5]}


@pytest.fixture(scope="module")
def heavy():
    return jaxlqr.simulate(STUDENT, NAMED, 1000, 64)


def test_heavy_tails_leave_a_mean_with_no_interval(heavy):
    with pytest.warns(ResultWarning, match=NO_INTERVAL):
        summary = jaxlqr.summarize(heavy)
    assert summary[["stderr", "ci_low", "ci_high", "exponent_stderr"]].isna().all(axis=None)
    np.testing.assert_allclose(summary["mean"], heavy.pseudo_regret[..., -1].mean("seed"))
    with pytest.warns(ResultWarning, match=NO_INTERVAL):
        pair = jaxlqr.compare(heavy).iloc[0]
    assert np.isnan([pair.ci_low, pair.ci_high]).all() and not pair.distinguishable
    assert pair.verdict.startswith('"good" is ahead on 64 of 64 seeds, but the mean is not settled')


def test_tables_plots_and_the_terminal_say_that_no_interval_holds(heavy, capsys):
    summaries.show(heavy)
    shown = " ".join(capsys.readouterr().out.split())
    for text in jaxlqr.table(heavy, "markdown"), jaxlqr.table(heavy, "latex"), shown:
        assert NO_INTERVAL in text
        assert "±" not in text.replace("exponent, ±", "") and r"\pm" not in text
    assert next(csv.DictReader(io.StringIO(jaxlqr.table(heavy, "csv"))))["stderr"] == "nan"
    with pytest.warns(ResultWarning, match=NO_INTERVAL):
        figure = jaxlqr.plot(heavy)
    assert "no interval holds" in figure.legends[0].get_texts()[0].get_text()
    assert not any(band.get_paths() for band in figure.axes[0].collections)
    axes = jaxlqr.plot(heavy, statistic="median").axes[0]  # whose interval holds under any law
    assert all(band.get_paths() for band in axes.collections)


def changing(t):
    return STUDENT.replace(A=0.9 - t / 1000)


def student(freedom=3.0):
    return STUDENT.replace(noise_freedom=freedom)


WORLDS = {
    "saturating": lambda: plants.saturating(STUDENT, 5.0),
    "switching": lambda: plants.switching([STUDENT, STUDENT.replace(A=0.8)], [20]),
    "varying": lambda: plants.varying(changing, every=20),
    "many": lambda: plants.Plants((STUDENT,) * 4),
    "function": lambda: student,
}


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
def test_heavy_tails_are_found_in_any_world(world):
    runs = jaxlqr.simulate(WORLDS[world](), NAMED["poor"], 40, 4)
    assert jaxlqr.summarize(runs).stderr.isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("summary_only", [False, True])
def test_only_the_heavy_points_of_a_saved_sweep_lose_their_interval(summary_only, tmp_path):
    runs = jaxlqr.simulate(STUDENT, NAMED["poor"], 40, 4, sweep=SWEEP, summary_only=summary_only)
    jaxlqr.save(runs, tmp_path / "runs.nc")
    assert jaxlqr.summarize(jaxlqr.load(tmp_path)).stderr.isna().tolist() == [True, False]


def test_a_file_from_before_the_flag_is_judged_by_its_record():
    plant = {"class": "Saturating", "plant": {"noise": "student", "noise_freedom": 3.0}}
    one = result(noisy(TIMES**0.5)).assign_attrs(study=json.dumps({"plant": plant, "sweep": {}}))
    assert jaxlqr.summarize(one).stderr.isna().all()
    swept = several("plant.noise_freedom", a=one, b=one).assign_coords(SWEEP)
    assert jaxlqr.summarize(swept).stderr.isna().tolist() == [True, False]


def test_a_target_error_cannot_be_relied_on_under_heavy_tails():
    with pytest.warns(ResultWarning, match=f"target_error cannot be relied on.*{NO_INTERVAL}"):
        jaxlqr.simulate(STUDENT, NAMED, 1000, 64, target_error=10.0, max_seeds=64)


@pytest.mark.slow
def test_gradients_have_no_errors_under_heavy_tails(tmp_path):
    with pytest.warns(ResultWarning, match=NO_INTERVAL):
        found = jaxlqr.sensitivity(STUDENT, NAMED["poor"], 40, 8, parameters="K0", difference=0.01)
    assert found.table.filter(like="stderr").isna().all(axis=None)
    assert np.isnan([found.regret_stderr, found.stderr["controller.K0"].item()]).all()
    with pytest.warns(ResultWarning, match=NO_INTERVAL):
        tuned = jaxlqr.tune(STUDENT, NAMED["poor"], "K0", 40, 8, steps=1)
    assert np.isnan([tuned.before.stderr, tuned.after.stderr, tuned.change.stderr]).all()
    (tmp_path / "s.toml").write_text(
        'horizon = 40\nseeds = 8\n[controllers.a]\nkind = "fixed"\nK0 = -0.2\n[plant]\nA = 0.9\n'
        'B = 1\nQ = 1\nR = 1\nnoise = "student"\nnoise_freedom = 2.1'
    )
    command = ["sensitivity", str(tmp_path / "s.toml"), "-p", "K0", "--out", str(tmp_path)]
    shown = " ".join(CliRunner().invoke(app, command).stdout.split())
    assert NO_INTERVAL in shown and "±" not in shown


def with_wild_seed(regret, size):
    """Return a result whose first seed aborted, or diverged if the size is inf."""
    regret = regret.copy()
    regret[0] = size
    runs = result(regret)
    runs.abort_time[0] = 300 * np.isfinite(size)
    return runs


BASE = noisy(np.log(TIMES), 256)


@pytest.mark.parametrize(
    ("wild", "other", "leader"),
    [(BASE + 50, BASE, "calm"), (BASE, BASE + 50, "wild")],
    ids=["the worse aborts", "the better aborts"],
)
@pytest.mark.parametrize("size", [1e9, np.inf])
def test_one_wild_seed_unsettles_the_mean_and_not_the_seeds(wild, other, leader, size):
    pair = jaxlqr.compare(several(wild=with_wild_seed(wild, size), calm=result(other))).iloc[0]
    assert f'"{leader}" is ahead on {256 - (leader == "wild")} of 256 seeds' in pair.verdict
    assert "the mean is not settled" in pair.verdict and not pair.distinguishable


def test_an_abort_between_equals_is_not_called_a_tie():
    verdict = jaxlqr.compare(several(a=with_wild_seed(BASE, 1e9), b=result(BASE))).verdict.item()
    assert verdict.startswith("neither is clearly ahead on the seeds, and the mean is not settled")


@pytest.mark.parametrize("wins", [143, 144, 145, 146])
def test_a_lead_on_the_seeds_is_the_sign_tests(wins):
    sizes = np.where(np.arange(256) < wins, 1 / wins, -1 / (256 - wins))[:, None]
    verdict = jaxlqr.compare(several(a=result(BASE), b=result(BASE + sizes))).verdict.item()
    assert ('"a" is ahead on' in verdict) == (scipy.stats.binomtest(wins, 256).pvalue < 0.05)


@pytest.mark.parametrize(
    ("variable", "heading"), [("pseudo_regret", "pseudo-regret"), ("regret", "realised regret")]
)
def test_figures_say_which_regret_they_are_of(variable, heading):
    runs = several(a=result(BASE), b=result(BASE + 1))
    runs["regret"] = runs.regret + GENERATOR(0).normal(0, 1e3, runs.regret.shape)
    summary = jaxlqr.summarize(runs, variable=variable)
    expected = np.quantile(runs[variable][0, :, -1], [0.05, 0.95], method="inverted_cdf")
    np.testing.assert_array_equal(summary.loc["a", ["q05", "q95"]].astype(float), expected)
    assert str(summary[["q05", "q95"]]).split()[0] == variable
    assert summary.select_dtypes("number").shape == summary.shape  # programs compute with it whole
    assert jaxlqr.compare(runs, variable=variable).columns.name == variable
    assert f"controller & {heading} & median" in jaxlqr.table(runs, "latex", variable=variable)
    assert f"| controller | {heading} |" in jaxlqr.table(runs, variable=variable)
    rows = csv.DictReader(io.StringIO(jaxlqr.table(runs, "csv", variable=variable)))
    assert [row["variable"] for row in rows] == [variable] * 2


def test_the_summary_file_says_which_regret_its_quantiles_are_of(tmp_path):
    summaries.write_csv(jaxlqr.summarize(result(BASE)), tmp_path / "summary.csv")
    (row,) = csv.DictReader(io.StringIO((tmp_path / "summary.csv").read_text()))
    assert row["variable"] == "pseudo_regret" and float(row["q05"]) < float(row["q95"])
