"""The layouts of a plot: two panels, one, a journal's column, and heat maps."""

import dataclasses
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D

from jaxlqr.report import cells
from jaxlqr.report.curves import band
from jaxlqr.report.figures import new_figure, new_grid
from jaxlqr.report.panels import Subject, draw_panel
from jaxlqr.report.scales import spans_decades

_BELOW = "outside lower center"


def _legend(holder: Axes | FigureBase, entries: list[Line2D], room: int, **options: Any) -> None:
    """Add a legend, in as many columns as fit into `room` characters."""
    labels = [str(entry.get_label()) for entry in entries]
    columns = max(1, min(len(entries), room // max(map(len, labels)), 4))
    # Labels are set afterwards, since matplotlib hides one that starts with an underscore.
    legend = holder.legend(
        entries, ["-"] * len(entries), ncols=columns, frameon=False, handlelength=3.5, **options
    )
    for text, name in zip(legend.get_texts(), labels, strict=True):
        text.set_text(name)


def _at_the_end(subject: Subject) -> str:
    return f" at t = {subject.runs.time.values[-1]:.3g}"


def two_panels(subject: Subject) -> Figure:
    """Draw all pseudo-regret beside that which is added after the warm-up."""
    figure = new_figure(11, 4.6)
    left, right = figure.subplots(1, 2)
    added = dataclasses.replace(subject.quantity, after_warmup=True)
    for axes, title in (left, "Pseudo-regret"), (right, "Pseudo-regret added after warm-up"):
        if subject.swept:
            axes.set_title(title + _at_the_end(subject))
        else:
            axes.set(title=title, xscale="log")
    entries = draw_panel(left, subject)
    draw_panel(right, dataclasses.replace(subject, quantity=added))
    is_heavy = all(cell.is_heavy for cell in cells.each_cell(subject.runs))
    has_interval = not (is_heavy or subject.quantity.quantiles)
    left.set_ylabel(subject.axis_label() + ", with 95% band" * has_interval)
    _legend(figure, entries, room=100, loc=_BELOW)
    return figure


def one_panel(subject: Subject, axes: Axes | None) -> Figure:
    """Draw one panel with its legend inside, on the user's axes or on a new figure."""
    axes = new_figure(7, 4.6).subplots() if axes is None else axes
    _legend(axes, draw_panel(axes, subject), room=1, fontsize="small")
    axes.set_ylabel(subject.axis_label())
    return axes.figure.figure


def column(subject: Subject) -> Figure:
    """Return a figure as wide as a journal's column, whose legend has room below it."""
    figure = new_figure(3.4, 2.4)
    axes = figure.subplots()
    entries = draw_panel(axes, subject, linewidth=1)
    figure.set_figheight(2.4 + 0.09 * len(entries))
    _legend(figure, entries, room=44, fontsize=7, loc=_BELOW)
    # The longest name of a statistic leaves no room for the variable's on its line.
    axes.set_ylabel(subject.axis_label().replace("interquartile mean ", "interquartile mean\n"))
    axes.tick_params(which="both", labelsize=7)
    for label in axes.xaxis.label, axes.yaxis.label, axes.yaxis.offsetText:
        label.set_fontsize(8)
    return figure


def heat_maps(subject: Subject) -> Figure:
    """Draw the last checkpoint over two swept parameters, in a panel for each controller."""
    runs = subject.runs
    rows, columns = subject.swept
    groups = cells.groups(runs, subject.swept)
    figure, panels = new_grid(len(groups), 5.5, 4.4)
    for axes, (point, group) in zip(panels, groups, strict=True):
        finals = np.array([band(cell, subject.quantity)[0, -1] for cell in group])
        image = axes.imshow(
            finals.reshape(runs.sizes[rows], -1),
            origin="lower",
            aspect="auto",
            cmap="cividis",
            norm=LogNorm() if spans_decades(finals) else None,
        )
        for axis, dim in (axes.xaxis, columns), (axes.yaxis, rows):
            values = runs[dim].values.tolist()
            names = [f"{v:.3g}" if isinstance(v, float) else subject.text(v) for v in values]
            every = math.ceil(len(names) / 10)
            axis.set_ticks(range(0, len(names), every), names[::every])
            axis.set_label_text(subject.text(dim))
        axes.set_title(subject.label(point, group, finals))
        figure.colorbar(image, label=subject.axis_label() + _at_the_end(subject))
    return figure
