"""Mathematics in a user's names: what stands between a pair of dollar signs."""

import re
from collections.abc import Callable, Iterable

import xarray as xr

from jaxlqr._base.errors import InputError, printable
from jaxlqr.report import cells

# As in TeX, a dollar sign after a backslash neither opens nor closes.
_FORMULA = re.compile(r"(?<!\\)\$((?:\\.|[^$\\])+)\$")


def names_in(runs: xr.Dataset) -> list[str]:
    """Return the names of a result's controllers, of its swept parameters and of their values."""
    return [str(name) for dim in cells.cell_dims(runs) for name in (dim, *runs[dim].values)]


def check_mathematics(names: Iterable[str]) -> None:
    """Refuse a name whose mathematics matplotlib cannot parse."""
    from matplotlib.mathtext import MathTextParser  # slow to import, and few tables need it

    parser = MathTextParser("path")
    for name in map(printable, names):
        try:
            for formula in _FORMULA.findall(name):
                parser.parse(f"${formula}$")
        except (ValueError, RecursionError) as error:
            cause = re.sub(r"^\w+Exception: |\s*\(at char.*", "", str(error).splitlines()[-1])
            raise InputError(
                f"The mathematics in the name '{name}' cannot be parsed: {cause}. Mend it, write "
                r"\$ for a dollar sign, or leave out math=True (--math)."
            ) from None


def with_mathematics(name: str, text: Callable[[str], str], formula: Callable[[str], str]) -> str:
    """Write a name's mathematics by `formula`, between dollar signs, and the rest by `text`."""
    return "".join(
        f"${formula(part)}$" if k % 2 else text(part.replace(r"\$", "$"))
        for k, part in enumerate(_FORMULA.split(printable(name)))
    )
