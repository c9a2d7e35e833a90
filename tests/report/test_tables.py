"""Tables and figures for a paper."""

import csv
import io
import shutil
import subprocess

import matplotlib
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure
from test_summary import TIMES, noisy, result, several

import jaxlqr
from jaxlqr.report.statistics import robust
from jaxlqr.report.tables import _number

NAMES = ["50% _a_ & $b$", "[red]x", "=1+1"]
RUNS = several(**{name: result(noisy(TIMES**0.5, seed=k)) for k, name in enumerate(NAMES)})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (24_312.7, 23.4, "24313 ± 23"),
        (24_312.7, 996.0, "24300 ± 1000"),
        (0.50123, 0.0021, "0.5012 ± 0.0021"),
        (1.05712e8, 1.234e5, "(1.0571 ± 0.0012)e8"),
        (np.inf, np.nan, "∞"),
    ],
)
def test_digits_match_the_error(value, error, text):
    assert _number(value, error, False) == text


def test_names_stay_text_in_every_format():
    rows = list(csv.DictReader(io.StringIO(jaxlqr.table(RUNS, "csv"))))
    assert [row["controller"].removeprefix("'") for row in rows] == NAMES
    assert rows[2]["controller"] == "'=1+1"
    assert float(rows[0]["mean"]) == pytest.approx(RUNS.pseudo_regret[0, :, -1].mean(), abs=5)
    assert r"| 50% \_a\_ \& \$b\$ |" in jaxlqr.table(RUNS, "markdown")
    assert r"50\% \_a\_ \& \$b\$ & " in jaxlqr.table(RUNS, "latex")


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no TeX")
def test_the_latex_compiles(tmp_path):
    body = jaxlqr.table(RUNS, "latex")
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    text = subprocess.check_output(["pdftotext", "-layout", "t.pdf", "-"], cwd=tmp_path, text=True)
    assert all(part in text for part in ("50%", "& $b$", "[red]x", "=1+1"))


@pytest.mark.parametrize("statistic", ["mean", "median", "iqm"])
def test_a_plot_goes_on_ones_own_axes_and_leaves_the_settings_alone(statistic):
    before, figure = dict(matplotlib.rcParams.copy()), Figure()
    left, right = figure.subplots(1, 2)
    assert jaxlqr.plot(RUNS, ax=right, statistic=statistic) is figure and not left.lines
    values = RUNS.pseudo_regret.values[0, :, -1]
    expected = {
        "mean": values.mean(),
        "median": np.median(values),
        "iqm": scipy.stats.trim_mean(values, 0.25),
    }
    assert right.lines[0].get_ydata()[-1] == pytest.approx(expected[statistic])
    assert [t.get_text().replace(r"\$", "$") for t in right.get_legend().get_texts()] == NAMES
    assert dict(matplotlib.rcParams.copy()) == before


@pytest.mark.parametrize("statistic", ["median", "iqm"])
def test_a_robust_interval_covers_its_truth(statistic):
    _, low, high = robust(np.random.default_rng(0).standard_cauchy((200, 2000)), statistic)
    assert abs(np.mean((low < 0) & (high > 0)) - 0.95) < 4 * (0.95 * 0.05 / 2000) ** 0.5


def test_the_interquartile_mean_of_one_seed_is_that_seed():
    assert robust(np.array([[2.0]]), "iqm").tolist() == [[2.0]] * 3


def test_a_pdf_is_as_wide_as_a_column(tmp_path):
    assert jaxlqr.plot(RUNS, tmp_path / "regret.pdf").get_figwidth() == 3.4
    assert (tmp_path / "regret.pdf").read_bytes().startswith(b"%PDF")


def test_mathematics_is_kept_and_the_rest_of_a_name_is_escaped():
    runs = RUNS.assign_coords(controller=[r"a_b $\|x_1\|<|λ|$ 5$", r"\$1 & $ y^2 $", "$z$"])
    latex, markdown = (jaxlqr.table(runs, kind, math=True) for kind in ("latex", "markdown"))
    assert r"a\_b $\|x_1\|<|\lambda |$ 5\$ & " in latex and r"\$1 \& $ y^2 $ & " in latex
    assert r"| a\_b $\Vert{}x_1\Vert{}\lt{}\vert{}λ\vert{}$ 5\$ |" in markdown
    assert r"| \$1 \& $y^2$ |" in markdown
    assert jaxlqr.table(runs, "csv", math=True) == jaxlqr.table(runs, "csv")
    with pytest.raises(jaxlqr.InputError, match=r"name '\$x\^\$'"):
        jaxlqr.table(RUNS.assign_coords(controller=["a", "b", "$x^$"]), math=True)
