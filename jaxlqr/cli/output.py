"""Writing to the terminal. Whatever users named is printed as plain text."""

import codecs
import io
import math
import os
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxlqr._base.errors import printable

_COLUMNS = 80  # of output that goes to a file or a pipe
_ASCII = {
    "√": "sqrt ",
    "−": "-",
    "≤": "<=",
    "≥": ">=",
    "‖": "|",
    "ᵀ": "'",
    "∞": "inf",
    "±": "+/-",
    "·": "*",
    "×": "x",
    "ℓ": "l",
}


def _spelled_out(error: Any) -> tuple[str, int]:
    """Write what an encoding lacks in ASCII: μ as mu, and ₀ as 0."""
    letter = error.object[error.start]
    plain = _ASCII.get(letter) or unicodedata.normalize("NFKD", letter).replace("−", "-")
    if not plain.isascii():
        name = unicodedata.name(plain[0], "")
        greek = name.split()[-1].lower().replace("lamda", "lambda") if name[:5] == "GREEK" else ""
        plain = greek or (plain[0] if plain[0].isascii() else ascii(letter)[1:-1])
    return plain, error.start + 1


codecs.register_error("jaxlqr", _spelled_out)


def prepare_streams() -> None:
    """Let every write succeed, whatever the terminal's encoding."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxlqr")


def _plain(text: Any) -> str:
    lines = "\n".join(map(printable, str(text).split("\n")))
    encoding = sys.stdout.encoding or "utf-8"
    return lines.encode(encoding, "jaxlqr").decode(encoding)


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr)
    return console if console.is_terminal else Console(stderr=stderr, width=_COLUMNS)


def _wrapped(text: str, width: int) -> str:
    """Break lines between words only, so that a path can still be copied."""
    options: Any = {"break_long_words": False, "break_on_hyphens": False}
    return "\n".join(textwrap.fill(line, width, **options) for line in _plain(text).split("\n"))


def say(text: str) -> None:
    """Print a paragraph."""
    console = _console()
    console.print(Text(_wrapped(text, console.width)), soft_wrap=True)


def complain(kind: str, text: str) -> None:
    """Print a warning or an error. In a log it stays one line, where it can be searched for."""
    console = _console(stderr=True)
    is_seen = console.is_terminal or "COLUMNS" in os.environ
    shown = Text(_wrapped(f"{kind}: {text}", console.width if is_seen else 10**6))
    shown.stylize("bold", 0, len(kind) + 1)
    console.print(shown, soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, numbers: bool = True) -> None:
    """Print a table. Long cells wrap, so that no digit is ever cut off."""
    shown = Table(
        box=box.SIMPLE_HEAD, show_header=any(header), pad_edge=False, collapse_padding=True
    )
    for place, name in enumerate(header):
        shown.add_column(
            Text(_plain(name)), justify="right" if numbers and place else "left", overflow="fold"
        )
    for row in rows:
        shown.add_row(*(Text(_plain(cell)) for cell in row))
    _console().print(shown)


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
