"""What a plot draws and writes, on made-up results whose answers are known."""

import io
import re

import matplotlib
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from test_summary import noisy, result, several
from typer.testing import CliRunner

import jaxlqr
from jaxlqr import InputError
from jaxlqr.cli.commands import app
from jaxlqr.report import cells
from jaxlqr.results import files

TIMES = 10 ** np.arange(1, 7)
SEEDS = 40
REGRET = noisy(TIMES**0.5, SEEDS)
NOISE = np.random.default_rng(1).normal(size=REGRET.shape)
CURVES = {
    "pseudo_regret": REGRET,
    "regret": REGRET + 10 * NOISE,
    "suboptimality": np.exp(NOISE / 4) / TIMES,
    "model_error": np.exp(NOISE / 8) / TIMES**0.5,
}


def holding(runs, **curves):
    return runs.assign({name: (("seed", "time"), values) for name, values in curves.items()})


def swept(runs, dim, values):
    """Return a sweep whose curves are those of `runs`, times the parameter."""
    parts = [runs.assign({k: value * runs[k] for k in CURVES}) for value in values]
    return xr.concat(parts, xr.DataArray(values, dims=dim), data_vars="all")


def summary_only(runs):
    return cells.each_cell(runs)[0].summary.assign(first_update=200, epoch_ratio=4.0)


def drawn(runs, **options):
    axes = Figure().subplots()
    jaxlqr.plot(runs, ax=axes, **options)
    return axes


def last_band(axes):
    x, y = axes.collections[0].get_paths()[-1].vertices.T
    return y[x == x.max()].min(), y[x == x.max()].max()


def students(values):
    return pytest.approx(scipy.stats.ttest_1samp(values, 0).confidence_interval())


def legend(axes):
    return [text.get_text() for text in (axes.get_legend() or axes.figure.legends[0]).get_texts()]


def least_lines(axes):
    return [line for line in axes.lines if line.get_gid() == "least_regret"]


ONE = holding(result(REGRET, TIMES), **CURVES)
GRID = swept(swept(ONE, "q", [1.0, 2.0]), "p", [1.0, 3.0])
NAMED = several(**{r"$\gamma_1$ at 5$": ONE, "a_b": ONE})


@pytest.mark.parametrize(("kind", "truetype"), [("pdf", b"/FontFile2"), ("eps", b"/FontType 42")])
def test_fonts_are_truetype_and_the_settings_are_left_alone(kind, truetype, tmp_path):
    before, path, again = dict(matplotlib.rcParams.copy()), tmp_path / f"a.{kind}", io.BytesIO()
    jaxlqr.plot(NAMED, path, ax=Figure().subplots(), math=True)
    figure = jaxlqr.plot(NAMED, variable="model_error", math=True)
    colour = figure.axes[0].collections[0].get_facecolor().copy()
    figure.savefig(again, format=kind)
    for written in path.read_bytes(), again.getvalue():
        assert truetype in written and not re.search(rb"/Type3|TrueType to Type 3", written)
        assert kind == "pdf" or b"0.8 0.889 0.94 setrgbcolor" in written  # a fifth of #0072B2
    assert dict(matplotlib.rcParams.copy()) == before
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_facecolor(), colour)


def test_a_page_of_the_users_own_pdf_is_encoded_for_its_fonts():
    figure, written = jaxlqr.plot(ONE, statistic="median"), io.BytesIO()
    with matplotlib.rc_context({"pdf.compression": 0}), PdfPages(written) as pages:
        pages.savefig(figure)
    assert b"/Type3" in written.getvalue() and b"(\0" not in written.getvalue()  # 2-byte codes


@pytest.mark.parametrize(
    ("variable", "name"),
    [("regret", "realised regret"), ("suboptimality",) * 2, ("model_error", "model error")],
)
def test_each_variable_has_its_mean_and_interval_from_seeds_or_a_summary(variable, name):
    for runs in ONE, summary_only(ONE):
        (axes,) = jaxlqr.plot(runs, variable=variable).axes
        np.testing.assert_allclose(axes.lines[0].get_ydata(), CURVES[variable].mean(0))
        assert last_band(axes) == students(CURVES[variable][:, -1])
        assert axes.get_ylabel() == f"mean {name}"


def test_a_users_variable_is_drawn_in_every_layout():
    runs = GRID.assign(scaled=GRID.pseudo_regret / np.sqrt(GRID.time))
    median, options = np.median(REGRET[:, -1]) / 1000, {"variable": "scaled", "statistic": "median"}
    heat, bar = jaxlqr.plot(runs, **options).axes
    np.testing.assert_allclose(heat.images[0].get_array(), median * np.outer([1, 3], [1, 2]))
    assert bar.get_ylabel() == "median scaled at t = 1e+06"
    runs.scaled.attrs["long_name"] = "R/√t"
    axes = drawn(runs.sel(q=1), **options)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, median], [3, 3 * median]])
    assert axes.get_ylabel() == "median R/√t"


def test_a_falling_curve_is_shown_whole_beside_inf_and_rounding():
    gap = CURVES["suboptimality"].copy()
    gap[0, 1] = np.inf
    runs = several(a=holding(ONE, suboptimality=gap), b=holding(ONE, suboptimality=1e-30 * NOISE))
    axes = drawn(runs, variable="suboptimality")
    bottom, top = axes.get_ylim()
    assert axes.get_yscale() == "log" and 1e-7 < bottom < 1e-6 and 0.1 < top < 1
    assert np.isnan(axes.lines[0].get_ydata()[1]) and "not finite" in legend(axes)[0]


def test_a_curve_with_no_point_to_draw_leaves_an_empty_panel():
    lost = result(np.full((2, 20), np.inf), np.arange(1, 21))  # and ends before its first update
    figure = jaxlqr.plot(lost)
    figure.draw_without_rendering()
    assert "100% diverged" in legend(figure.axes[0])[0]


def test_the_risk_is_added_only_to_regrets():
    risk = {f"risk_regret{end}": ("time", np.full(6, 50.0)) for end in ("", "_low", "_high")}
    runs = holding(ONE, mine=REGRET).assign(risk | {"risk_kind": "estimate"})
    for variable, added in ("regret", 50), ("suboptimality", 0), ("mine", 0):
        axes = drawn(runs, variable=variable)
        np.testing.assert_allclose(axes.lines[0].get_ydata(), runs[variable].mean("seed") + added)
        assert ("rare aborts" in legend(axes)[0]) == bool(added)


def test_a_band_of_quantiles_counts_a_lost_seed_as_the_worst():
    regret = REGRET.copy()
    regret[0, -1] = np.nan
    runs = holding(ONE, pseudo_regret=regret).assign(warmup_regret=ONE.warmup_regret + 1000)
    expected = np.quantile([*REGRET[1:, -1], np.inf], [0.1, 0.9], method="inverted_cdf")
    total, added = jaxlqr.plot(runs, quantiles=(0.1, 0.9)).axes
    np.testing.assert_allclose([last_band(total), last_band(added)], [expected, expected - 1000])
    assert "10% to 90% quantiles" in total.get_ylabel() and "95%" not in total.get_ylabel()
    axes = drawn(runs, quantiles=(0, 1), statistic="median")
    assert last_band(axes) == (REGRET[1:, -1].min(), axes.get_ylim()[1])


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (ONE, {"variable": "regrets"}, "choices are: regret, pseudo_regret, suboptimality, model_"),
        (ONE, {"variable": "status"}, "'status' is no curve"),
        (ONE, {"variable": ONE.regret}, "must be a name"),
        (summary_only(ONE), {"variable": "mine"}, "summary_only"),
        (summary_only(ONE), {"quantiles": (0.1, 0.9)}, "quantiles.*summary_only"),
        (GRID, {"quantiles": (0.1, 0.9)}, "heat map"),
        *((ONE, {"quantiles": q}, "quantiles") for q in (0.9, (5, 95), (0.9, 0.1), (0, np.nan))),
        (ONE, {"least_regret": 0.5}, "least_regret must be True or False"),
        (several(**{r"a $\frac{$": ONE}), {"math": True}, r"name 'a \$\\frac\{\$'"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_a_file_is_touched(runs, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        jaxlqr.plot(runs, tmp_path / "a.png", **options)
    assert not list(tmp_path.iterdir())


def aborting(count):
    """Return a result in which so many seeds abort, and bear all of the regret."""
    aborted = np.arange(SEEDS) < count
    regret = np.outer(aborted, TIMES).astype(float)
    status = np.where(aborted, "aborted", "ok")
    return result(regret, TIMES).assign(status=("seed", status), abort_time=("seed", 1 * aborted))


@pytest.mark.filterwarnings("ignore::jaxlqr.ResultWarning")
@pytest.mark.parametrize("count", [1, 4])
def test_a_few_aborts_give_the_band_a_gamma_lower_end(count):
    runs = aborting(count)
    finals = runs.pseudo_regret.values[:, -1]
    mean, error = finals.mean(), scipy.stats.sem(finals)
    low = scipy.stats.gamma.ppf(0.025, (mean / error) ** 2, scale=error**2 / mean)
    assert count > 1 or low / mean == pytest.approx(0.025, abs=1e-3)
    row = jaxlqr.summarize(runs).iloc[0]
    assert (row.ci_low, row.ci_high) == students(finals)
    for kept in runs, summary_only(runs):
        for variable in "pseudo_regret", "regret", "suboptimality":
            assert last_band(drawn(kept, variable=variable)) == pytest.approx((low, row.ci_high))
    axes = drawn(swept(runs, "p", [1.0, 100.0]))
    assert axes.get_yscale() == "log" and axes.get_ylim()[0] < low


def test_the_band_stays_students_where_the_mean_may_be_below_zero():
    runs = aborting(1)
    loud = runs.regret.values + 1e6 * (NOISE - NOISE.mean(0))
    for variable, other in (
        ("regret", holding(runs, regret=loud)),
        ("mine", holding(runs, mine=loud)),
        ("pseudo_regret", runs.assign(reference_lost=runs.abort_time < 0)),
        ("pseudo_regret", result(runs.regret.values, TIMES)),  # in which no seed tripped
    ):
        assert last_band(drawn(other, variable=variable)) == students(other[variable][:, -1])


def test_mathematics_is_set_only_on_request_and_within_one_name():
    assert legend(drawn(NAMED)) == [r"\$\gamma_1\$ at 5\$", "a_b"]
    assert legend(drawn(NAMED, math=True)) == [r"$\gamma_1$ at 5\$", "a_b"]
    runs = several("price", **{"$1": NAMED, "$x^2$": NAMED})
    labels = legend(drawn(runs, math=True, against_time=True))
    assert labels[0] == r"price = \$1, $\gamma_1$ at 5\$"
    ticks = drawn(runs, math=True).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == [r"\$1", "$x^2$"]


def test_the_least_regret_follows_the_curves_in_a_panel_of_total_regret():
    runs = NAMED.assign(least_regret=("controller", [0.02, 0.02 + 1e-11]))
    total, added = jaxlqr.plot(runs).axes
    assert least_lines(total) == [total.lines[2]] and not least_lines(added)
    np.testing.assert_allclose(total.lines[2].get_ydata(), 0.02 * np.sqrt(TIMES))
    assert legend(total)[2:] == ["least mean without a hint"]
    assert total.get_yscale() == "log" and total.get_ylim()[0] < 20
    assert least_lines(drawn(runs, variable="regret"))


@pytest.mark.parametrize(
    ("c", "options", "entries"),
    [
        ([1, 1], {"least_regret": False}, []),
        ([1, 1], {"variable": "suboptimality"}, []),
        ([1, 1.01], {}, []),
        ([1, np.nan], {}, []),
        ([np.nan, np.nan], {}, []),
        ([0, 0], {}, ["no exploration is needed"]),
    ],
)
def test_the_least_regret_is_left_out_where_it_does_not_hold(c, options, entries):
    axes = drawn(NAMED.assign(least_regret=("controller", c)), **options)
    assert not least_lines(axes) and legend(axes)[2:] == entries


def test_the_least_regret_follows_a_swept_parameter():
    axes = drawn(swept(ONE, "p", [3.0, 1.0, 2.0]).assign(least_regret=("p", [5.0, 0.0, 4.0])))
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [[1, np.nan], [2, 4000], [3, 5000]])
    assert "no exploration is needed" in legend(axes)[1]


def test_the_commands_pass_their_options_on(tmp_path):
    runs = NAMED.assign(least_regret=("controller", [1, 1])).assign_attrs(files.stamp("runs"))
    jaxlqr.save(runs, tmp_path / "runs.nc")
    options = ["--variable=regret", "--quantiles", "0.1", "0.9", "--math", "--no-least-regret"]
    done = CliRunner().invoke(app, ["plot", str(tmp_path), f"--out={tmp_path}/a.svg", *options])
    assert done.exit_code == 0, done.exception
    words = (tmp_path / "a.svg").read_text("utf-8")
    assert all(part in words for part in ("realised regret", "10% to 90%", r"<!-- $\gamma_1$"))
    assert "least_regret" not in words
    done = CliRunner().invoke(app, ["summary", str(tmp_path), "--format=latex", "--math"])
    assert r"$\gamma_1$ at 5\$ & " in done.stdout
