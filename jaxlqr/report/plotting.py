"""`plot`: a curve against time, or against swept parameters."""

import os
from collections.abc import Sequence
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, warn
from jaxlqr.report import cells, layouts
from jaxlqr.report.curves import checked_quantity
from jaxlqr.report.figures import write_figure
from jaxlqr.report.names import check_mathematics, names_in
from jaxlqr.report.panels import Subject
from jaxlqr.simulation import tails


def _check_sweep(subject: Subject, ax: Axes | None) -> None:
    """Refuse more swept parameters than the picture can show."""
    count = len(subject.swept)
    if count > 1 and ax is not None:
        raise InputError("One panel takes one swept parameter. Fix the others with runs.sel.")
    if count > 2:
        raise InputError(
            f"plot draws up to two swept parameters, and there are {count}. Fix the others with "
            "runs.sel."
        )
    if count == 2 and subject.quantity.quantiles:
        raise InputError(
            "Two swept parameters make a heat map, which has no band of quantiles. Fix one with "
            "runs.sel, or pass against_time=True."
        )


def _laid_out(subject: Subject, ax: Axes | None, suffix: str) -> Figure:
    quantity = subject.quantity
    if len(subject.swept) == 2:
        return layouts.heat_maps(subject)
    if ax is None and suffix in (".pdf", ".svg", ".eps"):
        return layouts.column(subject)
    if ax is None and (quantity.variable, quantity.statistic) == ("pseudo_regret", "mean"):
        return layouts.two_panels(subject)
    return layouts.one_panel(subject, ax)


def plot(
    runs: xr.Dataset,
    path: str | os.PathLike[str] | None = None,
    *,
    against_time: bool = False,
    ax: Axes | None = None,
    statistic: str = "mean",
    variable: str = "pseudo_regret",
    quantiles: Sequence[float] | None = None,
    math: bool = False,
    least_regret: bool = True,
) -> Figure:
    """Draw pseudo-regret, or another curve, with its 95% band.

    One swept parameter is drawn as lines, and two as a heat map. A value that is not finite is left
    blank, and the legend says which seeds made it so. Dotted lines mark the switches of a plant.
    A mean for which no interval holds has no band, and the legend says so. Where a few seeds that
    tripped the guard dominate a mean, the band's lower end is that of a gamma interval.

    Args:
        runs: A result of `simulate` or `load`.
        path: A file to save to; None. A PDF, an EPS or an SVG is one panel, as wide as a journal's
            column. Fonts are embedded as TrueType.
        against_time: Draw a sweep as curves over time; False.
        ax: Your own matplotlib axes, to draw one panel on; None.
        statistic: "mean", the default, "median", or "iqm" for the interquartile mean.
        variable: "pseudo_regret", the default, whose mean has a second panel for what is added
            after the warm-up; "regret"; "suboptimality"; "model_error"; or a variable over seed and
            time that you have added to `runs`. The axis bears its `long_name`, if it has one.
        quantiles: A pair such as (0.05, 0.95), to draw the band between those quantiles of the
            seeds. A lost seed counts as the worst. None, the default, is the confidence interval.
        math: Set what stands between a pair of dollar signs in a name as mathematics; False.
        least_regret: Draw c·√t beside a regret, which is the least that a learner with no hint can
            have, if the result has that c; True.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the result does not hold what is asked for, too many parameters are swept to
            draw, a name's mathematics cannot be parsed, or the file's format is unknown.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> named = {"hint": learner, "none": controllers.certainty_equivalent(-0.4)}
        >>> runs = jaxlqr.simulate(plant, named, 1e5, 64)
        >>> len(jaxlqr.plot(runs, "regret.png").axes)
        2
        >>> figure = jaxlqr.plot(runs, "gap.pdf", variable="suboptimality", quantiles=(0.05, 0.95))
    """
    swept = cells.swept_dims(runs)
    quantity = checked_quantity(runs, variable, statistic, quantiles)
    subject = Subject(
        runs,
        [] if against_time else swept,
        quantity,
        checks.flag("math", math),
        checks.flag("least_regret", least_regret),
    )
    _check_sweep(subject, ax)
    if math:
        check_mathematics([quantity.name, *names_in(runs)])
    if statistic == "mean" and any(cell.is_heavy for cell in cells.each_cell(runs)):
        warn(tails.NO_INTERVAL)
    figure = _laid_out(subject, ax, Path(path or "").suffix.lower())
    if path is not None:
        write_figure(figure, path)
    return figure
