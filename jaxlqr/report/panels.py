"""One panel of a plot: its lines and bands, and the words that go with them."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxlqr.loop.state import STATUSES
from jaxlqr.report import cells, scales
from jaxlqr.report.cells import CellResult
from jaxlqr.report.curves import Curve, Quantity, curve, least_curve
from jaxlqr.report.figures import plain, shade, styles
from jaxlqr.report.names import with_mathematics
from jaxlqr.report.statistics import STATISTICS


@dataclasses.dataclass(frozen=True)
class Subject:
    """What a plot is of.

    Attributes:
        runs: The result.
        swept: The parameters to draw against. With none, it is time.
        quantity: What is drawn of each cell.
        math: Whether names hold mathematics.
        least_regret: Whether a panel of total regret gets the line c·√t.
    """

    runs: xr.Dataset
    swept: list[str]
    quantity: Quantity
    math: bool
    least_regret: bool

    def text(self, name: object) -> str:
        """Write a user's name for matplotlib."""
        return with_mathematics(str(name), plain, str) if self.math else plain(name)

    def axis_label(self) -> str:
        """Say what the lines are, and what the band is if it is no confidence interval."""
        quantity = self.quantity
        label = f"{STATISTICS[quantity.statistic]} {self.text(quantity.name)}"
        if quantity.quantiles:
            low, high = quantity.quantiles
            label += f"\nband: {100 * low:g}% to {100 * high:g}% quantiles"
        return label

    def label(self, point: cells.Point, group: list[CellResult], drawn: np.ndarray) -> str:
        """Name a group of cells, with what befell its seeds and why any of `drawn` is blank."""
        quantity = self.quantity
        counts = {status: sum(cell.counts[status] for cell in group) for status in STATUSES}
        seeds = sum(counts.values())
        notes = [f"{100 * counts[s] / seeds:.3g}% {s}" for s in STATUSES[1:] if counts[s]]
        if np.isnan(drawn).any() and counts["ok"] + counts["aborted"] == seeds:
            notes.append("blank where not finite")
        if quantity.statistic == "mean":
            if quantity.is_regret and any(map(_has_rare_aborts, group)):
                notes.append("with rare aborts")
            if any(cell.is_heavy for cell in group):
                notes.append("heavy tails" + ": no interval holds" * (not quantity.quantiles))
        # Each name is written alone, so that the dollar signs of two never make a pair.
        name = ", ".join(self.text(cells.label({dim: value})) for dim, value in point.items())
        name = name or STATISTICS[quantity.statistic]
        return f"{name} ({', '.join(notes)})" if notes else name

    def least(self) -> np.ndarray | None:
        """Return the least regret at the points of the curves, if it belongs beside them."""
        quantity = self.quantity
        is_wanted = self.least_regret and quantity.is_regret and not quantity.after_warmup
        return least_curve(self.runs, self.swept) if is_wanted else None


def _has_rare_aborts(cell: CellResult) -> bool:
    return cell.risk_kind == "estimate" and bool(cell.data.risk_regret[-1] > 0)


def _placed(found: Curve, subject: Subject) -> Curve:
    """Turn swept values that have no place on a number line into words."""
    if found.x.dtype.kind in "fi" and np.isfinite(found.x).all():
        return found
    return found._replace(x=np.array([subject.text(value) for value in found.x]))


def _draw_least(axes: Axes, x: np.ndarray, least: np.ndarray, is_swept: bool) -> Line2D:
    """Draw the least regret where it is above zero, and return its entry in the legend."""
    needless = "no exploration is needed"
    if not (least > 0).any():
        return Line2D([], [], linestyle="none", label=needless)
    (line,) = axes.plot(
        x,
        np.where(least > 0, least, np.nan),
        color="0.5",
        linestyle="-",
        linewidth=0.8,
        marker="_" if is_swept else "",  # a point between two blanks has no line
        zorder=1.9,
        gid="least_regret",
        label="least mean without a hint" + f" (0 where {needless})" * bool((least == 0).any()),
    )
    return line


def _scale(axes: Axes, subject: Subject, curves: list[Curve]) -> None:
    quantity = subject.quantity
    is_swept = bool(subject.swept)
    if not quantity.is_regret:
        scales.scale_by_range(axes, curves, is_swept=is_swept)
        return
    can_be_beaten = any(str(name).startswith("reference_lost") for name in subject.runs.data_vars)
    is_signed = can_be_beaten or quantity.variable == "regret" or bool(quantity.quantiles)
    scales.scale_by_ends(axes, curves, is_swept=is_swept, is_signed=is_signed)


def _draw_bands(axes: Axes, curves: list[Curve], lines: list[Line2D]) -> None:
    """Shade the bands, once the scale is set. One with no upper end runs to the top of the axis."""
    for found, line in zip(curves, lines, strict=True):
        for end in found.low, found.high:
            axes.update_datalim(np.column_stack([line.get_xdata(orig=False), end]))
    axes.autoscale_view()
    top = axes.get_ylim()[1]
    if any(np.isposinf(found.high).any() for found in curves):
        axes.set_ylim(top=top)
    for found, line in zip(curves, lines, strict=True):
        high = np.where(np.isposinf(found.high), top, found.high)
        shade(axes, found.x, found.low, high, line.get_color())


def draw_panel(axes: Axes, subject: Subject, **style: Any) -> list[Line2D]:
    """Draw against the one swept parameter, or else time, and return the entries of the legend."""
    runs, swept = subject.runs, subject.swept
    curves, lines = [], []
    for k, ((point, group), look) in enumerate(
        zip(cells.groups(runs, swept), styles(), strict=False)
    ):
        found = _placed(curve(group, swept, subject.quantity), subject)
        # Markers are staggered, so that those of lines which run together stay apart.
        look["markevery"] = (k % 6 / 36, 1 / 6) if np.isfinite(found.middle).sum() > 12 else 1
        look["label"] = subject.label(point, group, found.middle)
        curves.append(found)
        lines += axes.plot(found.x, found.middle, **(look | style))
    x = curves[0].x
    entries, shown = list(lines), list(curves)
    if (least := subject.least()) is not None:
        entries.append(_draw_least(axes, x, least, bool(swept)))
        shown.append(Curve(x, least, least, least))
    if scales.spans_decades(x, 30 if swept else 1029):
        axes.set_xscale("log")
    _scale(axes, subject, shown)
    _draw_bands(axes, curves, lines)
    if not swept:
        for step in np.ravel(runs.attrs.get("switches", [])):
            axes.axvline(step, color="0.4", linestyle=":", linewidth=1, gid="switch")
    axes.grid(color="0.9")  # opaque, as PostScript needs
    axes.set_axisbelow(True)
    axes.set_xlabel(subject.text(swept[0]) if swept else "step t")
    return entries
