"""`plot`: regret against time, or against swept parameters."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, FigureBase

from jaxlqr._base.errors import InputError, unknown, warn
from jaxlqr.loop.state import STATUSES
from jaxlqr.report import cells
from jaxlqr.report.cells import CellResult
from jaxlqr.report.figures import new_figure, new_grid, plain, styles, write_figure
from jaxlqr.report.means import mean_of
from jaxlqr.report.statistics import STATISTICS, robust
from jaxlqr.simulation import tails

_CONFIDENCE = 0.95
_TITLES = {"pseudo_regret": "Pseudo-regret", "added_regret": "Pseudo-regret added after warm-up"}


def _band(cell: CellResult, series: str = "pseudo_regret", statistic: str = "mean") -> np.ndarray:
    """Return a statistic and its interval, by checkpoint. What is not finite is left blank."""
    if statistic == "mean":
        mean, _, low, high = mean_of(cell, series, _CONFIDENCE)
    else:
        mean, low, high = robust(cell.data[series].transpose("seed", "time").values, statistic)
    return np.where(np.isfinite([mean, low, high]), [mean, low, high], np.nan)


def _curve(
    group: list[CellResult], swept: list[str], series: str, statistic: str = "mean"
) -> tuple[Any, np.ndarray]:
    """Return an axis and a band over it: over the swept parameter, or else one cell's over time."""
    if not swept:
        (cell,) = group
        times = cell.data.time.values
        shown = times >= (cell.data.first_update.item() if series == "added_regret" else 0)
        return times[shown], _band(cell, series, statistic)[:, shown]
    x = np.array([cell.data[swept[0]].values for cell in group])
    band = np.array([_band(cell, series, statistic)[:, -1] for cell in group]).T
    order = np.argsort(x) if x.dtype.kind in "fi" else np.arange(len(x))
    is_numeric = x.dtype.kind in "fi" and np.isfinite(x).all()
    return x[order] if is_numeric else [plain(v) for v in x[order]], band[:, order]


def _label(point: cells.Point, group: list[CellResult], statistic: str = "mean") -> str:
    """Name a group of cells, with what befell its seeds."""
    counts = {status: sum(cell.counts[status] for cell in group) for status in STATUSES}
    seeds = sum(counts.values())
    notes = [f"{100 * counts[s] / seeds:.3g}% {s}" for s in STATUSES[1:] if counts[s]]
    if any(cell.risk_kind == "estimate" and cell.data.risk_regret[-1] > 0 for cell in group):
        notes.append("with rare aborts")
    if statistic == "mean" and any(cell.is_heavy for cell in group):
        notes.append("heavy tails: no interval holds")
    name = plain(cells.label(point) or STATISTICS[statistic])
    return f"{name} ({', '.join(notes)})" if notes else name


def _draw(axes: Axes, x: Any, band: np.ndarray, style: dict[str, Any]) -> Any:
    middle, low, high = band
    axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    axes.grid(alpha=0.3)
    options: dict[str, Any] = {"markevery": max(len(x) // 12, 1)} | style
    (line,) = axes.plot(x, middle, **options)
    return line


def _spans_decades(values: Any, ratio: float = 30) -> bool:
    values = np.asarray(values)
    values = values[np.isfinite(values)] if values.dtype.kind in "fi" else np.zeros(0)
    return bool(values.size and values.min() > 0 and values.max() > ratio * values.min())


def _scale_regret(axes: Axes, finals: list[float], room_below: float, runs: xr.Dataset) -> None:
    """Use a log axis for curves that end decades apart, with room for regret below zero."""
    sizes = [abs(value) for value in finals if abs(value) > 0]
    if not _spans_decades(sizes, 10):
        return
    floor = min(sizes) / room_below
    can_be_beaten = any(str(name).startswith("reference_lost") for name in runs.data_vars)
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    lowest = np.nanmin(drawn if can_be_beaten else finals)
    if lowest < -floor:
        axes.set_yscale("symlog", linthresh=floor)
        axes.set_ylim(2 * lowest, 2 * max(np.nanmax(drawn), floor))
    else:
        axes.set(yscale="log", ylim=(floor, 2 * max(sizes)))


def _mark_switches(axes: Axes, runs: xr.Dataset) -> None:
    for step in np.ravel(runs.attrs.get("switches", [])):
        axes.axvline(step, color="0.4", linestyle=":", linewidth=1, gid="switch")


def _legend(
    holder: Axes | FigureBase, lines: list[Any], labels: list[str], room: int = 100, **place: Any
) -> None:
    # Labels are set afterwards, since matplotlib hides one that starts with an underscore.
    columns = max(1, min(len(lines), room // max(map(len, labels)), 4))
    legend = holder.legend(
        lines,
        ["-"] * len(lines),
        ncols=columns,
        frameon=False,
        handlelength=3.5,
        **(place or {"loc": "outside lower center"}),
    )
    for text, name in zip(legend.get_texts(), labels, strict=True):
        text.set_text(name)


def _two_panels(runs: xr.Dataset, swept: list[str]) -> Figure:
    """Draw all regret beside that after the warm-up, against one swept parameter or else time."""
    figure = new_figure(11, 4.6)
    groups = cells.groups(runs, swept)
    for axes, (series, title) in zip(figure.subplots(1, 2), _TITLES.items(), strict=True):
        curves = [_curve(group, swept, series) for _, group in groups]
        lines = [_draw(axes, *curve, style) for curve, style in zip(curves, styles(), strict=False)]
        if swept:
            axes.set(xlabel=plain(swept[0]), title=f"{title} at t = {runs.time.values[-1]:.3g}")
            axes.set_yscale("log" if _spans_decades([band[0] for _, band in curves]) else "linear")
            if _spans_decades(curves[0][0]):
                axes.set_xscale("log")
        else:
            axes.set(xscale="log", xlabel="step t", title=title)
            finals = [band[0, -1] for times, band in curves if len(times)]
            _scale_regret(axes, finals, room_below=100, runs=runs)
            _mark_switches(axes, runs)
    has_band = not all(cell.is_heavy for cell in cells.each_cell(runs))
    figure.axes[0].set_ylabel("mean pseudo-regret" + ", with 95% band" * has_band)
    _legend(figure, lines, [_label(point, group) for point, group in groups])
    return figure


def _heat_maps(runs: xr.Dataset, rows: str, columns: str) -> Figure:
    groups = cells.groups(runs, [rows, columns])
    figure, panels = new_grid(len(groups), 5.5, 4.4)
    for axes, (point, group) in zip(panels, groups, strict=True):
        means = np.reshape([_band(cell)[0, -1] for cell in group], (runs.sizes[rows], -1))
        image = axes.imshow(
            means,
            origin="lower",
            aspect="auto",
            cmap="cividis",
            norm=LogNorm() if _spans_decades(means) else None,
        )
        for axis, dim in (axes.xaxis, columns), (axes.yaxis, rows):
            names = [
                f"{v:.3g}" if isinstance(v, float) else plain(v) for v in runs[dim].values.tolist()
            ]
            every = math.ceil(len(names) / 10)
            axis.set_ticks(range(0, len(names), every), names[::every])
            axis.set_label_text(plain(dim))
        axes.set_title(_label(point, group))
        figure.colorbar(image, label=f"mean pseudo-regret at t = {runs.time.values[-1]:.3g}")
    return figure


def _on_axes(runs: xr.Dataset, ax: Axes, statistic: str, swept: list[str], *, narrow: bool) -> None:
    """Draw one panel: against the one swept parameter if there is one, and otherwise time."""
    groups = cells.groups(runs, swept)
    curves = [_curve(group, swept, "pseudo_regret", statistic) for _, group in groups]
    labels = [_label(point, group, statistic) for point, group in groups]
    lines = []
    for k, ((x, band), style) in enumerate(zip(curves, styles(), strict=False)):
        # Markers are staggered, so that those of lines which run together stay apart.
        spacing = {"markevery": (k % 6 / 36, 1 / 6)} if len(x) > 12 else {"markevery": 1}
        lines.append(_draw(ax, x, band, style | spacing | ({"linewidth": 1} if narrow else {})))
        lines[-1].set_label(labels[k])
    ax.set(
        xlabel=plain(swept[0]) if swept else "step t",
        ylabel=f"{STATISTICS[statistic]} pseudo-regret",
    )
    if _spans_decades(curves[0][0], 30 if swept else 1029):
        ax.set_xscale("log")
    finals = [value for _, band in curves for value in band[0, 0 if swept else -1 :]]
    _scale_regret(ax, finals, room_below=2 if swept else 100, runs=runs)
    if not swept:
        _mark_switches(ax, runs)
    if narrow:
        _legend(ax.figure, lines, labels, room=44, fontsize=7, loc="outside lower center")
    else:
        _legend(ax, lines, labels, room=1, fontsize="small")


def _column(runs: xr.Dataset, statistic: str, swept: list[str]) -> Figure:
    """Return a figure as wide as a journal's column, whose legend has room below it."""
    count = math.prod(size for dim, size in runs.first_update.sizes.items() if dim not in swept)
    figure = new_figure(3.4, 2.4 + 0.09 * count)
    ax = figure.subplots()
    _on_axes(runs, ax, statistic, swept, narrow=True)
    ax.tick_params(labelsize=7)
    for label in ax.xaxis.label, ax.yaxis.label, ax.yaxis.offsetText:
        label.set_fontsize(8)
    return figure


def plot(
    runs: xr.Dataset,
    path: str | os.PathLike[str] | None = None,
    *,
    against_time: bool = False,
    ax: Axes | None = None,
    statistic: str = "mean",
) -> Figure:
    """Draw pseudo-regret with its 95% band.

    One swept parameter is drawn as lines, and two as a heat map. A mean that is not finite is left
    blank, and the legend says which seeds made it so. Dotted lines mark the switches of a plant.
    A mean for which no interval holds has no band, and the legend says so.

    Args:
        runs: A result of `simulate` or `load`.
        path: A file to save to; None. A PDF or an SVG is one panel, as wide as a journal's column.
        against_time: Draw a sweep as curves over time; False.
        ax: Your own matplotlib axes, to draw one panel on; None.
        statistic: "mean", the default, "median", or "iqm" for the interquartile mean.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If too many parameters are swept to draw, or the file's format is unknown.

    Example:
        >>> plant, learner = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        >>> named = {"hint": learner, "none": controllers.certainty_equivalent(-0.4)}
        >>> runs = jaxlqr.simulate(plant, named, 1e5, 64)
        >>> len(jaxlqr.plot(runs, "regret.png").axes)
        2
    """
    swept = cells.swept_dims(runs)
    if statistic not in STATISTICS:
        raise unknown("statistic", statistic, STATISTICS)
    if statistic != "mean" and "seed" not in runs.dims:
        raise InputError(f"The {statistic} needs every seed. Run again without summary_only.")
    if statistic == "mean" and any(cell.is_heavy for cell in cells.each_cell(runs)):
        warn(tails.NO_INTERVAL)
    swept = [] if against_time else swept
    is_vector = Path(path or "").suffix.lower() in (".pdf", ".svg", ".eps")
    if (ax is not None or statistic != "mean") and len(swept) > 1:
        raise InputError("One panel takes one swept parameter. Fix the others with runs.sel.")
    if ax is None and is_vector and len(swept) < 2:
        figure = _column(runs, statistic, swept)
    elif ax is not None or statistic != "mean":
        ax = new_figure(7, 4.6).subplots() if ax is None else ax
        _on_axes(runs, ax, statistic, swept, narrow=False)
        figure = ax.figure.figure
    elif len(swept) < 2:
        figure = _two_panels(runs, swept)
    elif len(swept) == 2:
        figure = _heat_maps(runs, *swept)
    else:
        raise InputError(
            f"plot draws up to two swept parameters, and there are {len(swept)}. Fix the others "
            "with runs.sel."
        )
    if path is not None:
        write_figure(figure, path)
    return figure
