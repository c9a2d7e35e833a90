"""Writing to the terminal. Whatever users named is printed as plain text."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxlqr.core.errors import printable


def _plain(text: Any) -> Text:
    lines = "\n".join(map(printable, str(text).split("\n")))
    encoding = sys.stdout.encoding or "utf-8"
    return Text(lines.encode(encoding, "replace").decode(encoding))


def say(text: str) -> None:
    """Print a line."""
    Console().print(_plain(text), soft_wrap=True)


def complain(kind: str, text: str) -> None:
    """Print a warning or an error."""
    Console(stderr=True).print(Text(f"{kind}: ", "bold") + _plain(text), soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, numbers: bool = True) -> None:
    """Print a table. Long cells wrap, so that no digit is ever cut off."""
    shown = Table(
        box=box.SIMPLE_HEAD, show_header=any(header), pad_edge=False, collapse_padding=True
    )
    for place, name in enumerate(header):
        shown.add_column(
            _plain(name), justify="right" if numbers and place else "left", overflow="fold"
        )
    for row in rows:
        shown.add_row(*map(_plain, row))
    console = Console()
    (console if console.is_terminal else Console(width=120)).print(shown)


def number(value: float) -> str:
    """Write a number to about five digits."""
    if math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def with_error(value: float, error: float) -> str:
    """Write a number and its uncertainty."""
    if not math.isfinite(error):
        return number(value)
    return f"{number(value)} ± {number(error) if error >= 100 else f'{error:.2g}'}"


def with_interval(value: float, low: float, high: float) -> str:
    """Write a number and its interval, by its ends if it is lopsided."""
    if high - value > 1.1 * (value - low) or value - low > 1.1 * (high - value):
        return f"{number(value)}\n{low:.3g} to {high:.3g}"
    return with_error(value, high - value)


def share(value: float) -> str:
    """Write a share as a percentage that is never rounded to 0% or 100%."""
    text = f"{100 * value:.3g}"
    return ">99.9%" if text == "100" and value < 1 else f"{text}%"
