"""A column of a log as numbers."""

import re

import numpy as np
import pandas as pd

from jaxlqr._base.errors import InputError, naming
from jaxlqr.readers.delimited import decimal_mark, parse_number
from jaxlqr.readers.text import tidy

_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
# To take such a cell as missing would drop a whole class of readings, such as the negative ones.
_MEANT_AS_NUMBER = re.compile(r"[(<>]?\s*[+-]?[.,]?\d")
# A crash leaves a number cut short, or run into the next, and only here and there.
_CUT = re.compile(r'[\d.,eE+"-]*([\d.,eE]|[eE][+-])')
_RARE = 0.01


def as_numbers(name: str, column: pd.Series) -> np.ndarray:
    """Return a column's numbers. A cell such as "NaN" or "Bad" is missing, and becomes NaN."""
    if len(column) and column.isna().all():
        raise InputError(f"The column {name} is empty. Fill it, or leave it out of those you name.")
    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "cmM":
        raise InputError(f"The column {name} holds {column.dtype} values, not real numbers.")
    codes, distinct = pd.factorize(column)
    cells = [tidy(str(cell)).strip().strip("'\"") for cell in distinct]
    with naming(f"The column {name}"):
        mark = decimal_mark([cell for cell in cells if re.match(r"[+-]?[.,]?\d", cell)], ";")
    numbers = [_SWITCH.get(cell.lower(), parse_number(cell, mark)) for cell in cells]
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    unread = [k for k, v in enumerate(numbers) if v is None and _MEANT_AS_NUMBER.match(cells[k])]
    is_rare = counts[unread].sum() <= max(_RARE * len(column), 1)
    for cell in (cells[k] for k in unread):
        if not (is_rare and _CUT.fullmatch(cell)):
            raise InputError(
                f"The column {name} holds {cell[:40]!r}, which is no plain number. Write a minus "
                "sign in front, and no brackets, unit or other text beside the number."
            )
    if cells and all(number is None for number in numbers):
        raise InputError(
            f"The column {name} holds no numbers: its first cell is {cells[0][:40]!r}."
        )
    return np.array([*numbers, None], float)[codes]
