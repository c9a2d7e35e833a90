"""The look that all pictures share."""

import io
import itertools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from jaxlqr._base.errors import InputError, printable
from jaxlqr.results.files import atomic

# Okabe and Ito's colours. Dashes and markers differ too, so that grey print stays readable.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"
_DASHES = "-", "--", "-.", ":"
_MARKERS = "osD^vP*X<>hp"
_FORMATS = sorted(FigureCanvasBase.get_supported_filetypes())
# Publishers' checks reject matplotlib's default of Type 3 fonts, and fonts that are not embedded.
_TRUETYPE: dict[Any, Any] = {
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "pdf.use14corefonts": False,
    "ps.useafm": False,
}


@contextmanager
def _for_print(figure: Figure, kind: str) -> Iterator[None]:
    """Within this, a figure is saved with TrueType fonts.

    PostScript has no transparency, so there each band is given the tint that it has on white.
    """
    shapes = figure.findobj(PolyCollection) if kind in ("eps", "ps") else []
    bands = {s: np.ravel(np.array(s.get_facecolor())) for s in shapes if s.get_gid() == "band"}
    for band, colour in bands.items():
        band.set(facecolor=1 - colour[3] * (1 - colour[:3]), alpha=1)
    try:
        with matplotlib.rc_context(_TRUETYPE):
            yield
    finally:
        for band, colour in bands.items():
            band.set(facecolor=colour[:3], alpha=colour[3])


class Picture(Figure):
    """A figure outside pyplot's global state, which a notebook still shows."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save it as any figure is saved, but with TrueType fonts."""
        kind = options.get("format") or Path(str(fname)).suffix[1:]
        # PdfPages writes its fonts when it is closed, and a page must be encoded for those.
        is_page = isinstance(fname, PdfPages)
        with nullcontext() if is_page else _for_print(self, kind.lower()):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    return Picture((width, height), layout="constrained")


def new_grid(count: int, width: float, height: float) -> tuple[Figure, Iterator[Axes]]:
    """Return a figure, and panels of this size that join it as they are taken, three to a row."""
    across = min(count, 3)
    down = math.ceil(count / across)
    figure = new_figure(width * across, height * down)
    return figure, (figure.add_subplot(down, across, place + 1) for place in range(count))


def write_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Save a figure atomically, in the format of its suffix, or as PNG if it has none.

    The ".1" of "sigma_0.1" is part of the name, and no suffix.
    """
    suffix = Path(path).suffix[1:].lower()
    kind = suffix if suffix.isalpha() else "png"
    if kind not in _FORMATS:
        raise InputError(f"Cannot draw to {path}. End its name in one of: .{', .'.join(_FORMATS)}.")
    with atomic(Path(path)) as scratch:
        image = io.BytesIO()  # matplotlib's PDF writer would hide a full disk behind its own error
        with _for_print(figure, kind):  # the figure may be the user's own
            figure.savefig(image, format=kind, dpi=130)
        scratch.write_bytes(image.getbuffer())


def styles() -> Iterator[dict[str, Any]]:
    """Yield line styles that differ in colour, dash and marker."""
    for colour, dash, marker in zip(
        *map(itertools.cycle, (_COLOURS, _DASHES, _MARKERS)), strict=False
    ):
        yield {"color": colour, "linestyle": dash, "marker": marker, "markersize": 4}


def shade(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: Any) -> None:
    """Draw a band."""
    axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0, gid="band")


def plain(text: Any) -> str:
    """Keep a user's text out of matplotlib's mathematics."""
    return printable(str(text)).replace("$", r"\$")
