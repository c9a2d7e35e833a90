"""`table`: a result as LaTeX, Markdown or CSV, with digits that match its errors."""

import functools
import math
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxlqr._base import checks
from jaxlqr._base.errors import printable, unknown
from jaxlqr.loop.state import STATUSES
from jaxlqr.report import cells
from jaxlqr.report.names import check_mathematics, names_in, with_mathematics
from jaxlqr.report.summary import summarize

_FORMATS = "latex", "markdown", "csv"
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ it would be read as a length
    "*": "{*}",
    "-": "{-}",
    "√": r"\(\surd\)",
}
_GREEK = {c: unicodedata.name(c).split()[-1].lower() for c in "αβγδεθμρστ"} | {"λ": "lambda"}
# Within mathematics, the signs that would end a cell, start a comment or a tag, or need a package.
_IN_LATEX_FORMULA = {c: "\\" + c for c in "&%#"} | {c: rf"\{name} " for c, name in _GREEK.items()}
_IN_MARKDOWN_FORMULA = {"|": r"\vert{}", r"\|": r"\Vert{}", "<": r"\lt{}", ">": r"\gt{}"}
# The marks that a mean may bear: each one's LaTeX, and its note.
_MARKS = {
    "†": (r"$^\dagger$", "includes aborts too rare for the seeds to show"),
    "‡": (r"$^\ddagger$", "no interval or standard error holds: the cost has no variance"),
}


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_csv(frame: pd.DataFrame) -> str:
    """Write a table with its index, and with the regret that it is of, if it names one."""
    if frame.columns.name in cells.REGRETS:
        frame = frame.assign(variable=frame.columns.name)
    flat = frame.reset_index(drop=frame.index.names == [None]).map(_inert).rename(columns=_inert)
    return flat.to_csv(index=False, na_rep="nan", lineterminator="\n")


def _place(value: float, error: float) -> int:
    """Return the power of ten of the last digit: the error's second, or the value's fourth."""
    size = error if 0 < error < math.inf else abs(value) / 100
    return int(f"{size:.1e}".partition("e")[2]) - 1 if 0 < size < math.inf else 0


def _number(value: float, error: float, latex: bool, *, with_error: bool = True) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else r"$\infty$" if latex else "∞"
    place = _place(value, error)
    shown = [value, error] if with_error and math.isfinite(error) else [value]
    top = int(f"{max(map(abs, shown)):e}".partition("e")[2])
    power = top if top > 5 or top < -3 else 0
    parts = (f"{round(x, -place) / 10.0**power:.{max(power - place, 0)}f}" for x in shown)
    text = (r" \pm " if latex else " ± ").join(parts)
    if power:
        text = f"({text})" if len(shown) > 1 else text
        text += rf" \times 10^{{{power}}}" if latex else f"e{power}"
    return f"${text}$" if latex else text


def _text(name: str, latex: bool) -> str:
    if latex:
        return "".join(rf"\(\{_GREEK[c]}\)" if c in _GREEK else _LATEX.get(c, c) for c in name)
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", name)


def _formula(formula: str, latex: bool) -> str:
    signs = _IN_LATEX_FORMULA if latex else _IN_MARKDOWN_FORMULA
    written = re.sub(r"\\?.", lambda sign: signs.get(sign[0], sign[0]), formula)
    # Markdown takes a dollar sign beside a space for money.
    return written if latex else re.sub(r"^ +|(?<!\\) +$", "", written) or "{}"


def _name(point: cells.Point, latex: bool, has_math: bool) -> str:
    """Write each name alone, so that the dollar signs of two never make a pair."""
    text = functools.partial(_text, latex=latex)
    formula = functools.partial(_formula, latex=latex)
    names = (cells.label({dim: value}) for dim, value in point.items())
    return ", ".join(with_mathematics(n, text, formula) if has_math else text(n) for n in names)


def _marks(cell: cells.CellResult) -> str:
    is_counted = cell.risk_kind in ("estimate", "stuck")
    return "†" * bool(is_counted and cell.data.risk_regret[-1] != 0) + "‡" * cell.is_heavy


def _row(cell: cells.CellResult, row: dict[Any, Any], latex: bool, has_math: bool) -> list[str]:
    """Write one cell's row of the summary."""
    lost = (f"{100 * row[s]:.2g}% {s}".replace("1e+02", "100") for s in STATUSES[1:] if row[s])
    marks = "".join(_MARKS[mark][0] if latex else f" {mark}" for mark in _marks(cell))
    return [
        _name(cell.point, latex, has_math),
        _number(row["mean"], row["stderr"], latex) + marks,
        _number(row.get("median", math.nan), row["median_error"], latex, with_error=False),
        _number(row["exponent"], row["exponent_stderr"], latex),
        _text(", ".join(lost) or "none", latex),
    ]


def table(
    runs: xr.Dataset,
    format: str = "markdown",
    *,
    variable: str = "pseudo_regret",
    math: bool = False,
) -> str:
    """Return a table of regret at the last checkpoint, as "latex", "markdown" or "csv".

    Means and exponents come with one standard error, and end at its second digit. Lost seeds are
    counted. † marks a mean that includes the risk of rare aborts, and ‡ one for which no error
    holds. The heading, or the CSV's column `variable`, says which regret the mean and the median
    are of. The LaTeX needs no package.

    Args:
        runs: A result of `simulate` or `load`.
        format: "markdown", the default, "latex" or "csv".
        variable: "pseudo_regret", the default, which has the mean of regret with far less noise, or
            "regret".
        math: In LaTeX and Markdown, set what stands between a pair of dollar signs in a name as
            mathematics; False.

    Returns:
        The table, as text.

    Raises:
        InputError: If the format is unknown, or a name's mathematics cannot be parsed.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> named = {"hint": learner, "none": controllers.certainty_equivalent(-0.4)}
        >>> runs = jaxlqr.simulate(plant, named, 1e5, 64)
        >>> "tabular" in jaxlqr.table(runs, "latex")
        True
    """
    if format not in _FORMATS:
        raise unknown("format", format, _FORMATS)
    if checks.flag("math", math) and format != "csv":
        check_mathematics(names_in(runs))
    summary = summarize(runs, variable=variable)
    spread = summary.get("q75", np.nan) - summary.get("q25", np.nan)
    summary["median_error"] = 0.93 * spread / summary.seeds**0.5  # as if it were Gaussian
    if format == "csv":
        for value, error in (
            ("mean", "stderr"),
            ("exponent", "exponent_stderr"),
            ("median", "median_error"),
        ):
            places = list(map(_place, summary.get(value, summary[error]), summary[error]))
            for name in {value, error} & set(summary):
                summary[name] = [round(x, -p) for x, p in zip(summary[name], places, strict=True)]
        shown = ("time", "seeds", "mean", "stderr", "median", "exponent", "exponent_stderr")
        rest = (*STATUSES[1:], "risk_probability", "risk_regret", "risk_kind")
        return as_csv(summary[[name for name in (*shown, *rest) if name in summary]])
    every = cells.each_cell(runs)
    records = summary.to_dict("records")
    head = ["controller", cells.REGRETS[variable], "median", "exponent", "lost seeds"]
    latex = format == "latex"
    body = [_row(cell, row, latex, math) for cell, row in zip(every, records, strict=True)]
    used = {mark: texts for mark, texts in _MARKS.items() if mark in "".join(map(_marks, every))}
    if format == "markdown":
        lines = [f"| {' | '.join(row)} |" for row in (head, ["---", *["---:"] * 4], *body)]
        return "\n".join(lines + [f"\n{mark} {note}" for mark, (_, note) in used.items()]) + "\n"
    lines = [" & ".join(row) + r" \\" for row in (head, *body)]
    notes = [
        rf"\multicolumn{{5}}{{l}}{{\footnotesize {mark} {note}}} \\" for mark, note in used.values()
    ]
    rules = r"\begin{tabular}{lrrrr}", r"\hline", lines[0], r"\hline", *lines[1:], r"\hline"
    return "\n".join([*rules, *notes, r"\end{tabular}"]) + "\n"
