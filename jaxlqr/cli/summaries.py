"""A result's tables, on the terminal and as CSV."""

from pathlib import Path

import pandas as pd
import xarray as xr

from jaxlqr._base.errors import printable
from jaxlqr.cli import output
from jaxlqr.loop.state import STATUSES
from jaxlqr.plants.optimum import NO_NEED_TO_EXPLORE
from jaxlqr.report import cells
from jaxlqr.report.comparison import compare
from jaxlqr.report.summary import summarize
from jaxlqr.report.tables import as_csv
from jaxlqr.results.files import atomic
from jaxlqr.simulation import tails


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table with its index, atomically."""
    with atomic(path) as scratch:
        scratch.write_text(as_csv(table), "utf-8")


def _ranking(runs: xr.Dataset) -> None:
    pairs = compare(runs)
    swept = cells.swept_dims(runs)
    rows = [
        (
            f"{row['rank']}. " + cells.label({dim: row[dim] for dim in ("controller", *swept)}),
            f"{row['rival_rank']}. {printable(row['rival'])}",
            output.with_interval(row["difference"], row["ci_low"], row["ci_high"]),
            row["verdict"],
        )
        for row in pairs[pairs.rival_rank == pairs["rank"] + 1].to_dict("records")
    ]
    output.say("Ranking, with paired 95% intervals, by mean pseudo-regret")
    output.table(["controller", "next", "lead", "verdict"], rows, numbers=False)


def _risks(runs: xr.Dataset) -> None:
    rows = [
        (
            cells.label(cell.point),
            *(
                f"{cell.data[name].values.flat[-1]:.2g}"
                if cell.risk_kind == "estimate"
                else f"under {cell.data[name + '_high'].values.flat[-1]:.1g}"
                for name in ("risk_probability", "risk_regret")
            ),
            cell.data.risk_update.item() or "",
            cell.data.risk_reason.item(),
        )
        for cell in cells.each_cell(runs)
        if cell.risk_kind
    ]
    output.say("The means include the risk of rare aborts")
    output.table(["controller", "chance", "adds", "at update", "reason"], rows)


def _against_the_least(every: list[cells.CellResult], summary: pd.DataFrame) -> None:
    least = summary["least"]
    rows = [
        (cells.label(cell.point), output.number(line), f"{ratio:.3g}".replace("nan", "n/a"))
        for cell, line, ratio in zip(every, least, summary["over_least"], strict=True)
    ]
    if (least > 0).any():
        output.say("Against c √T, the least regret of a long run without a hint")
        output.table(["controller", "least", "mean over least"], rows)
    if (least == 0).any():
        output.say(f"{'Where the least is 0: ' if (least > 0).any() else ''}{NO_NEED_TO_EXPLORE}\n")


def show(runs: xr.Dataset) -> pd.DataFrame:
    """Print the summary and the ranking. Return the summary."""
    summary = summarize(runs)
    every = cells.each_cell(runs)
    rows = []
    for cell, row in zip(every, summary.to_dict("records"), strict=True):
        growth = (
            "n/a"
            if pd.isna(row["exponent"])
            else f"{row['exponent']:.2f} ± {row['exponent_stderr']:.2f}".removesuffix(" ± nan")
        )
        rows.append(
            (
                cells.label(cell.point),
                output.with_interval(row["mean"], row["ci_low"], row["ci_high"]),
                output.number(row.get("median", float("nan"))),
                output.number(row["after_warmup"]),
                growth,
                "\n".join(
                    f"{output.share(row[status])} {status}" for status in STATUSES if row[status]
                ),
            )
        )
    output.say(
        f"Pseudo-regret at T = {row['time']:,}, over {row['seeds']:,} seeds (method: "
        f"{runs.attrs.get('method')})"
    )
    output.table(["controller", "mean, 95%", "median", "after\nwarm-up", "exponent", "seeds"], rows)
    output.say("The exponent, ± its standard error, is 0 for log T and 0.5 for √T.\n")
    if any(cell.is_heavy for cell in every):
        output.say(f"{tails.NO_INTERVAL}\n")  # a file of this output lacks the warnings
    if "least" in summary:
        _against_the_least(every, summary)
    if "risk_kind" in runs:
        _risks(runs)
    if runs.sizes.get("controller", 1) > 1 and "seed" in runs.dims:
        _ranking(runs)
    return summary
