"""A log of states and inputs, from files."""

import contextvars
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr.core import checks
from jaxlqr.core.errors import InputError, warn
from jaxlqr.readers.formats import open_variables
from jaxlqr.readers.matrices import matrix_value
from jaxlqr.readers.table import Expected
from jaxlqr.readers.text import with_keys
from jaxlqr.readers.variables import UNNAMED


def _without_clock(name: str, rows: Any, width: int) -> Any:
    """Drop a first column of times. Uneven ones show that rows are missing, so they are refused."""
    if np.ndim(rows) != 2 or (rows := np.asarray(rows)).shape[1] != width + 1 or len(rows) < 3:
        return rows
    if (gaps := np.diff(rows[:, 0])).min() <= 0:
        return rows
    for row in np.flatnonzero(np.abs(gaps / np.median(gaps) - 1) > 0.25)[:1]:
        raise InputError(
            f"The times in the first column of {name} jump at row {row + 1} (counting from 0), so "
            "its rows are not consecutive steps. Give a part with no gap."
        )
    warn(f"The first column of {name} rises evenly, so it is taken for the time, and not read.")
    return rows[:, 1:]


def _read(value: Any, folder: Path, n: int, m: int) -> tuple[Any, Any]:
    checks.in_log.set(True)
    if isinstance(value, str):
        with open_variables(folder / value.strip().replace("\\", "/")) as variables:
            is_table = len(variables) == 1 or UNNAMED in variables
        if is_table:
            both = np.atleast_2d(matrix_value("the log", value, folder, Expected()))
            both = _without_clock("the log", both, n + m)
            checks.check_shape("The log", both, (len(both), n + m), "each row is a step's (x, u)")
            return both[:, :n], both[:, n:]
        value = {"x": value, "u": value}
    if not isinstance(value, Mapping) or len(table := with_keys(value, "xu", "data")) < 2:
        raise InputError('data must be a file, or a table such as { x = "x.csv", u = "u.csv" }.')
    x, u = (matrix_value(name, table[name], folder, Expected()) for name in "xu")
    return _without_clock("x", x, n), _without_clock("u", u, m)


def log_value(value: Any, folder: Path, n: int, m: int) -> tuple[Any, Any]:
    """Return (x, u), given a file with both, or a table with a matrix or a file for each."""
    return contextvars.copy_context().run(_read, value, folder, n, m)
